"""The compiled half of a dynamics: the coefficients of the equation for the state x.

Each is a NamedTuple in a module of its own. It has the members of `Dynamics`, a method
`variance_at`, and the methods that its scheme asks for.
"""

from typing import Any, Protocol, Self

from ..parameters import Parameters
from ..simd.jit import method
from ..simd.lanes import Lanes


class Dynamics(Protocol):
    @property
    def start(self) -> float:
        """x at time zero."""

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int) -> Self: ...
    @staticmethod
    def scheme() -> Any:
        """The class of `Scheme` that discretises it."""


@method
def variance_at(dynamics: Dynamics, x: Lanes) -> Lanes:
    """V, with its sign; NaN or vast once x has exploded."""


@method
def drift_and_diffusion(dynamics: Dynamics, period: int, x: Lanes) -> Any:
    """The mean of a step's z, and its slope in the increment. With it, any data get a twist."""
