"""The Euler scheme: a step's forcing is z = drift(x) d + diffusion(x) w, with x at its start."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..dynamics import Dynamics
from ..grid import Grid
from ..parameters import Parameters
from ..simd.jit import inlined, method
from ..simd.lanes import Lanes, load
from .convolution import make_advance


@method
def size_and_root(dynamics: Dynamics, x: Lanes) -> Any:
    """|V| and its square root."""


@method
def forcing(dynamics: Dynamics, x: Lanes, root: Lanes, increment: Lanes) -> Lanes:
    """z, for one step. `root` is that of |V|, which is already at hand."""


class Step(NamedTuple):
    """Where a period stands before one of its steps."""

    number: int
    size: Lanes  # |V|
    root: Lanes
    upcoming: Lanes  # the next x if this step added nothing; the present x if that is not at hand
    leverage: Lanes  # the period's sums so far of sqrt|v| w ...
    sizes: Lanes  # ... and of |v|


def make_euler_advance(choose_increment: Any) -> Any:
    """Compile `advance(scheme, state, increments, context)`.

    `choose_increment(increments, step, context)` gives the increment of a `Step`. So a proposal can
    choose each in the light of those before it, and its path still rounds exactly as any other.
    """

    @inlined
    def take_step(
        scheme: Any, x: Lanes, upcoming: Lanes, rows: Any, number: int, sums: Any, context: Any
    ) -> Any:
        size, root = size_and_root(scheme.dynamics, x)
        w = choose_increment(rows, Step(number, size, root, upcoming, sums[0], sums[1]), context)
        return forcing(scheme.dynamics, x, root, w), (sums[0] + root * w, sums[1] + size)

    return make_advance(take_step)


@inlined
def as_given(increments: np.ndarray, step: Step, context: None) -> Lanes:
    return load(increments, step.number)


_advance = make_euler_advance(as_given)


class Euler(NamedTuple):
    steps: int
    dynamics: Any
    decays: np.ndarray
    weights: np.ndarray
    kernel: np.ndarray

    @classmethod
    def of(cls, grid: Grid, dynamics: type[Dynamics], p: Parameters) -> Self:
        steps = grid.steps_per_period
        return cls(steps, dynamics.of(p, steps), grid.decays, *grid.weights(p))

    @staticmethod
    def motions() -> int:
        return 1

    def advance(self, period: int, state: np.ndarray, increments: np.ndarray) -> None:
        _advance(self, state, increments, None)
