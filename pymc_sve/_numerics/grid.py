"""The time grid, and a kernel's weights on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .kernels import Kernel
from .parameters import Parameters
from .state import MODES, STRIDE


@dataclass(frozen=True)
class Grid:
    """The time grid and the kernel's family: all of a scheme that the parameters do not change.

    A row of the data is one period, unless there are `edges`. Those are the times, in periods, at
    which uneven rows start and end, and each goes to its nearest grid point.
    """

    periods: int
    level: int
    kernel: Kernel
    edges: tuple[float, ...] = ()

    @property
    def steps_per_period(self) -> int:
        return 1 << self.level

    @property
    def steps(self) -> int:
        return self.periods << self.level

    @property
    def rows(self) -> int:
        return len(self.edges) - 1 if self.edges else self.periods

    @cached_property
    def counts(self) -> np.ndarray:
        """Of the steps in each uneven row. Rows that share a grid point have none."""
        return step_counts(self.edges, self.level)

    @cached_property
    def width(self) -> int:
        """The increments of each motion in a row. An uneven row uses only the first of them."""
        if not self.edges:
            return self.steps_per_period
        # Their pairs must also serve the level below.
        pairs = (self.counts.max() + 1) // 2, step_counts(self.edges, self.level - 1).max()
        return 2 * int(max(*pairs, 1))

    @cached_property
    def decays(self) -> np.ndarray:
        return self.kernel.decays(self.steps)

    @property
    def state_rows(self) -> int:
        return MODES + len(self.decays)

    def coarser(self) -> "Grid":
        return replace(self, level=self.level - 1)

    def part(self, start: int, stop: int) -> "Grid":
        """For these rows, with the whole grid's modes."""
        return replace(self, edges=self.edges[start : stop + 1]) if self.edges else self

    def continued(self, rows: int, lengths: np.ndarray | None) -> "Grid":
        """With so many more rows, which are whole periods unless they have `lengths`."""
        if lengths is None and not self.edges:
            return self.ahead(rows)
        before = self.edges or tuple(range(self.periods + 1))
        later = before[-1] + np.cumsum(np.ones(rows) if lengths is None else lengths)
        return replace(self, periods=math.ceil(later[-1]), edges=(*before, *later.tolist()))

    def ahead(self, periods: int) -> "Grid":
        """For so many whole periods after this one's end, with modes that span both."""
        return Grid(self.periods + periods, self.level, self.kernel)

    def weights(self, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """At each of the first STRIDE lags: each mode's weight, and their sum, the kernel."""
        values = (p[name] for name in self.kernel.parameters)
        return _weights(self.kernel, self.steps, self.steps_per_period, *values)

    def mismatch(self, p: Parameters) -> float:
        return self.kernel.mismatch(p, self.steps, self.steps_per_period)


def step_counts(edges: Any, level: int) -> np.ndarray:
    return np.diff(np.rint(np.multiply(edges, 2.0**level))).astype(np.int64)


@lru_cache(maxsize=64)
def _powers(kernel: Kernel, steps: int) -> np.ndarray:
    return kernel.decays(steps) ** np.arange(STRIDE)[:, None]


@lru_cache(maxsize=64)
def _weights(
    kernel: Kernel, steps: int, steps_per_period: int, *values: Any
) -> tuple[np.ndarray, np.ndarray]:
    p = dict(zip(kernel.parameters, values, strict=True))
    weights = kernel.weights(p, steps, steps_per_period) * _powers(kernel, steps)
    return weights, weights.sum(axis=1)
