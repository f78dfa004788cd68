"""The compiled half of a dynamics: what the Volterra equation's state x is, and how noise enters.

Each is a NamedTuple in a module of its own, with the fields of `Dynamics` and a method for each
function here. Those that take a `guide` only shape proposals, so they need not be exact.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

from ..jit import method
from ..lanes import Lanes

# Natural-scale values, by name.
Parameters: TypeAlias = Mapping[str, float]


class Dynamics(Protocol):
    """A step adds z = inflow - reversion x + nu noise to the memory, and x begins at `start`."""

    @property
    def start(self) -> float: ...
    @property
    def inflow(self) -> float: ...
    @property
    def reversion(self) -> float: ...
    @property
    def nu(self) -> float: ...
    @classmethod
    def of(cls, p: Parameters, steps_per_period: int) -> Self: ...


class Outlook(NamedTuple):
    """The variance behind the next observation, seen from the start of its period."""

    V: Lanes
    size: Lanes  # |V|
    slope: Lanes  # of V, in the period's standardised total increment


@method
def variance_at(dynamics: Dynamics, x: Lanes) -> Lanes:
    """V, with its sign; NaN or vast once x has exploded."""


@method
def size_and_root(dynamics: Dynamics, x: Lanes) -> Any:
    """|V| and its square root."""


@method
def noise_of(dynamics: Dynamics, root: Lanes, increment: Lanes) -> Lanes:
    """What nu multiplies."""


@method
def outlook(dynamics: Dynamics, guide: Any, forecast: Lanes) -> Any:
    """The `Outlook` for this expected x."""


@method
def later_growth(dynamics: Dynamics, guide: Any, later: int) -> float:
    """What noise is expected to add to the sum of |V| over the period's `later` steps."""
    return 0.0


@method
def features(dynamics: Dynamics, guide: Any, near: Lanes, far: Lanes) -> Any:
    """The FEATURE_COUNT functions of the near and far expected x that a twist is linear in."""
