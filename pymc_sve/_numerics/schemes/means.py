"""The scheme of step means, for a log variance with linear drift. See docs/methods.md.

A step's variance follows from the mean of the state over that step, which the step's own noise
moves. So a single step has the skew of the continuous model's return. The state x is the log of the
coming step's variance, had that step an increment of zero.

With a kernel that is averaged only once, nothing happens within a step, and this is Euler's scheme.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..grid import Grid
from ..kernels import TWICE_AVERAGED
from ..parameters import Parameters
from ..simd.jit import inlined
from ..simd.lanes import Lanes, fma
from .convolution import make_advance
from .euler import Step, as_given, forcing, size_and_root

# The state's variance within a step grows without bound as H falls to zero, and V's median would
# underflow. It gets here only below about H = 0.0002.
MOST_UNSEEN = 400.0


class WithinStep(NamedTuple):
    first: float = 0.0  # the kernel at a lag of zero
    damping: float = 1.0  # The drift acts on the step's own mean, and so shrinks all its causes.
    unseen: float = 0.0  # the variance of the state about that mean

    @classmethod
    def of(cls, grid: Grid, p: Parameters) -> Self:
        if grid.kernel.averaged != TWICE_AVERAGED:
            return cls()
        steps = grid.steps_per_period
        first, left_out = map(float, grid.kernel.within_step(p, steps))
        damping = 1 / (1 + p["lam"] * first / steps)
        # The drift's share makes the long-run variance exact for a constant kernel.
        unseen = p["nu"] ** 2 * (left_out - (1 - damping) * first**2 / steps)
        return cls(first, damping, min(unseen, MOST_UNSEEN))


def make_means_advance(choose_increment: Any) -> Any:
    """As `make_euler_advance`. The `Step` has the variance that an increment of zero would give."""

    @inlined
    def take_step(
        scheme: Any, x: Lanes, upcoming: Lanes, rows: Any, number: int, sums: Any, context: Any
    ) -> Any:
        dynamics = scheme.dynamics
        size, root = size_and_root(dynamics, x)
        w = choose_increment(rows, Step(number, size, root, upcoming, sums[0], sums[1]), context)
        if dynamics.own:
            size, root = size_and_root(dynamics, fma(dynamics.own, w, x))
        # Like an Ito integral, this has a mean of zero and the variance of the mean of v d.
        leverage = fma(root, dynamics.isometry * (w - 0.5 * dynamics.own / scheme.steps), sums[0])
        return forcing(dynamics, x, root, w), (leverage, sums[1] + size)

    return make_advance(take_step)


_advance = make_means_advance(as_given)


class Means(NamedTuple):
    steps: int
    dynamics: Any
    decays: np.ndarray
    weights: np.ndarray
    kernel: np.ndarray
    coherence: float

    @classmethod
    def of(cls, grid: Grid, dynamics: Any, p: Parameters) -> Self:
        steps, within = grid.steps_per_period, WithinStep.of(grid, p)
        weights, kernel = (within.damping * x for x in grid.weights(p))
        coefficients = dynamics.of(p, steps, within)
        # The mean of V's root is below the root of V's mean, and only that much is shared with W.
        coherence = math.exp(-within.unseen / 8) / coefficients.isometry
        return cls(steps, coefficients, grid.decays, weights, kernel, coherence)

    @staticmethod
    def motions() -> int:
        return 1

    def advance(self, period: int, state: np.ndarray, increments: np.ndarray) -> None:
        _advance(self, state, increments, None)
