"""A scheme turns a period's Brownian increments into its path and its sums.

Each is a NamedTuple in a module of its own, with the members of `Scheme` and a method `advance`.
Every scheme keeps its past in the kernel's modes, and `convolution` does that for it.
"""

from typing import Any, Protocol, Self

import numpy as np

from ..dynamics import Dynamics
from ..grid import Grid
from ..parameters import Parameters, rounded
from ..simd.jit import method
from .uneven import Uneven


class Scheme(Protocol):
    @property
    def steps(self) -> int:
        """In one period."""

    @property
    def dynamics(self) -> Any: ...
    @property
    def decays(self) -> np.ndarray: ...
    @property
    def weights(self) -> np.ndarray:
        """c q^k, for k < STRIDE."""

    @property
    def kernel(self) -> np.ndarray:
        """At a lag of k + 1 steps, for k < STRIDE."""

    @classmethod
    def of(cls, grid: Grid, dynamics: type[Dynamics], p: Parameters) -> Self: ...
    @staticmethod
    def motions() -> int:
        """How many independent Brownian motions drive it."""


@method
def advance(scheme: Scheme, period: int, state: np.ndarray, increments: np.ndarray) -> None:
    """Move a state through one period. Row `step * motions + motion` has that increment."""


def coherence_of(scheme: Scheme) -> float:
    """The factor on rho. It is below one if the scheme leaves some of V's noise to the returns."""
    return getattr(scheme, "coherence", 1.0)


def normals_of(scheme: Scheme) -> int:
    """How many increments `advance` takes."""
    return getattr(scheme, "width", scheme.steps) * scheme.motions()


def scheme_class(grid: Grid, dynamics: type[Dynamics]) -> Any:
    return Uneven if grid.edges else dynamics.scheme()


def discretise(grid: Grid, dynamics: type[Dynamics], p: Parameters) -> Scheme:
    """The dynamics' own scheme, for these parameters.

    The filter and the PyMC model get their parameters from separately compiled graphs, which may
    differ in the last bit. A path that often crosses zero would amplify that, so they are rounded.
    """
    return scheme_class(grid, dynamics).of(grid, dynamics, rounded(p))
