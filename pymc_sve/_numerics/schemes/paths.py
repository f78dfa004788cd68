"""Paths from any scheme, outside the filter."""

import numpy as np

from ..noise import INDEPENDENT, draw_keys, fill_normals
from ..simd.jit import compiled
from ..simd.lanes import WIDTH, aligned_zeros, load, store
from ..state import EXPLODED, LEVERAGE, MODES, VARIANCE, Path, V, X
from . import Scheme, advance, coherence_of, normals_of
from .coarsening import NO_MIRROR, coarsen

_REPORTED_ROWS = V + 1  # of a state: LEVERAGE, VARIANCE and V


def starting_states(
    scheme: Scheme, blocks: int = 1, memory: np.ndarray | None = None
) -> np.ndarray:
    """Blocks of states at time zero, or after the modes `memory`: one row, or one for each."""
    states = aligned_zeros(blocks, MODES + len(scheme.decays))
    states[:, X:MODES] = scheme.dynamics.start
    if memory is not None:
        is_shared = memory.ndim == 1
        modes = memory[:, None] if is_shared else memory.reshape(blocks, WIDTH, -1).mT
        states[:, MODES:] = modes
        states[:, X:MODES] += scheme.weights @ modes
    return states


def solve(scheme: Scheme, increments: np.ndarray, memory: np.ndarray | None = None) -> Path:
    """The path that `increments` drive, from time zero or onwards from the modes `memory`.

    They are a vector, or have a row for each period.
    """
    (state,) = starting_states(scheme, 1, memory)
    by_period = np.array(increments, dtype=np.float64)
    by_period = by_period.reshape(-1, normals_of(scheme)) if by_period.ndim < 2 else by_period
    rows = np.empty((by_period.shape[1], WIDTH))
    sums = np.full((_REPORTED_ROWS, len(by_period)), np.inf)
    compiled(_solve, type(scheme), scheme.dynamics.__class__)(scheme, by_period, state, rows, sums)
    return Path(
        sums[V], sums[LEVERAGE], sums[VARIANCE], state[MODES:, 0].copy(), coherence_of(scheme)
    )


def _solve(
    scheme: Scheme, increments: np.ndarray, state: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    # One path fills every lane, so that it rounds exactly as it does in the filter.
    for period in range(len(increments)):
        for row in range(len(rows)):
            store(rows, row, increments[period, row])
        advance(scheme, period, state, rows)
        if not abs(state[V, 0]) + state[VARIANCE, 0] < EXPLODED:
            return
        for row in range(_REPORTED_ROWS):
            sums[row, period] = state[row, 0]


def step_ahead(
    scheme: Scheme,
    states: np.ndarray,
    periods: int,
    rng: np.random.Generator,
    first: int = 0,
    mirror: np.ndarray | None = None,
) -> Path:
    """Move blocks of states on from period `first`, in place. It gives (periods, particles).

    With the `mirror` of the level above, they follow the increments that that level would draw.
    """
    sums = np.empty((_REPORTED_ROWS, periods, len(states), WIDTH))
    noise = aligned_zeros(normals_of(scheme) * (1 if mirror is None else 2))
    coarsening = (NO_MIRROR, 0) if mirror is None else (mirror, scheme.motions())
    compiled(_step_ahead, type(scheme), scheme.dynamics.__class__)(
        scheme, first, states, draw_keys(1, rng)[0], INDEPENDENT, *coarsening, noise, sums
    )
    rows = sums.reshape(_REPORTED_ROWS, periods, -1)
    return Path(rows[V], rows[LEVERAGE], rows[VARIANCE], np.empty(0), coherence_of(scheme))


def _step_ahead(
    scheme: Scheme,
    first: int,
    states: np.ndarray,
    key: np.uint64,
    strides: np.ndarray,
    mirror: np.ndarray,
    coarsened_motions: int,
    noise: np.ndarray,
    sums: np.ndarray,
) -> None:
    steps = 2 * scheme.steps if coarsened_motions else scheme.steps
    for block in range(len(states)):
        for period in range(sums.shape[1]):
            fill_normals(noise, steps, key, period, block * WIDTH, strides)
            if coarsened_motions:
                coarsen(noise, mirror, coarsened_motions)
            advance(scheme, first + period, states[block], noise)
            for row in range(_REPORTED_ROWS):
                store(sums[row, period], block, load(states[block], row))
