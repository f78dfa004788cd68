"""Many paths from one run of a coupled filter, read off its record rather than replayed."""

import math
from typing import NamedTuple

import numpy as np

from ..cloud import COARSE_SHARE, FINE_SHARE, STATE
from ..grid import Grid
from ..simd.lanes import WIDTH
from ..state import MODES, UNSEEN, VARIANCE, V
from .run import FilterRun
from .sweep import LARGEST_RECORDED


class Lineages(NamedTuple):
    """One level of some particles' histories, a particle to a row. Paths are single precision."""

    V: np.ndarray
    variance: np.ndarray
    memory: np.ndarray
    unseen: np.ndarray  # the state's rows of that name, at the end
    log_weight: np.ndarray  # this level's likelihood, over the mixture's


def rows_to_record(grid: Grid) -> np.ndarray:
    coarse = STATE + grid.state_rows
    return np.array([STATE + V, STATE + VARIANCE, coarse + V, coarse + VARIANCE])


def lineages(run: FilterRun, particles: np.ndarray) -> tuple[Lineages, Lineages]:
    """The fine and the coarse level of these final particles, from a mixture-coupled run."""
    record = run.record
    history = np.empty((*record.clouds.shape[:2], len(particles)), dtype=np.float32)
    ancestors, end = particles, len(history)
    # A period is recorded before it is resampled.
    for period in np.flatnonzero(record.resampled)[::-1]:
        history[period + 1 : end] = record.clouds[period + 1 : end, :, ancestors]
        ancestors, end = record.ancestors[record.starts[period] + ancestors], period + 1
    history[:end] = record.clouds[:end, :, ancestors]

    final = run.cloud[particles // WIDTH, :, particles % WIDTH]
    states = np.split(final[:, STATE:], [MODES + len(run.system.fine.decays)], axis=1)
    paths = history.transpose(1, 2, 0)
    return (
        _level(paths[:2], states[0], final[:, FINE_SHARE]),
        _level(paths[2:], states[1], final[:, COARSE_SHARE]),
    )


def _level(paths: np.ndarray, states: np.ndarray, log_shares: np.ndarray) -> Lineages:
    exploded = np.logical_or.accumulate((np.abs(paths) >= LARGEST_RECORDED).any(axis=0), axis=1)
    paths[:, exploded] = np.inf
    memory = np.where(exploded[:, -1:], np.inf, states[:, MODES:])
    log_weights = np.where(exploded[:, -1], -np.inf, log_shares + math.log(2))
    return Lineages(paths[0], paths[1], memory, states[:, UNSEEN], log_weights)
