"""Euler's steps for rows that lie unevenly in time. Each row takes its own number of them."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..dynamics import Dynamics, drift_and_diffusion
from ..grid import Grid
from ..parameters import Parameters
from ..simd.lanes import broadcast, fabs, fma, load, store
from ..simd.pointers import row_of
from ..state import MODES, VARIANCE, V, X


class Uneven(NamedTuple):
    """For a dynamics that has `drift_and_diffusion`, and whose state is V itself."""

    steps: int
    dynamics: Any
    decays: np.ndarray
    weights: np.ndarray
    kernel: np.ndarray
    counts: np.ndarray
    width: int

    @classmethod
    def of(cls, grid: Grid, dynamics: type[Dynamics], p: Parameters) -> Self:
        steps, rows = grid.steps_per_period, (grid.counts, grid.width)
        return cls(steps, dynamics.of(p, steps), grid.decays, *grid.weights(p), *rows)

    @staticmethod
    def motions() -> int:
        return 1

    def advance(self, period: int, state: np.ndarray, increments: np.ndarray) -> None:
        count, x = self.counts[row_of(self.counts, period)], load(state, X)
        sizes = broadcast(0.0)
        for step in range(count):
            drift, diffusion = drift_and_diffusion(self.dynamics, period, x)
            z, sizes = fma(diffusion, load(increments, step), drift), sizes + fabs(x)
            x = broadcast(self.dynamics.start)
            for mode in range(len(self.decays)):
                u = fma(self.decays[mode], load(state, MODES + mode), z)
                store(state, MODES + mode, u)
                x = fma(self.weights[0, mode], u, x)
        store(state, X, x)
        store(state, V, x)
        store(state, VARIANCE, sizes * (1 / count) if count else fabs(x))
