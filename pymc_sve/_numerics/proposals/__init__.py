"""A proposal decides how the filter draws its increments, and which particles it keeps.

It may draw from any law, and may resample by a look-ahead to later data. The sweep divides both out
of the weights, so a proposal changes the noise of the likelihood estimate and never its mean.

A `Proposal` is set up once for a series. For each run it gives a NamedTuple with a method for each
function here. In the cloud, the rows from SCRATCH and from CARRIED on are its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cloud import Population
from ..dynamics import Dynamics
from ..grid import Grid
from ..measurements import Measurement
from ..parameters import Parameters
from ..schemes import Scheme
from ..simd.jit import method
from ..simd.lanes import Lanes
from .twists import NoTwist


class Proposal(ABC):
    """`grids` are the fine level's and any coarse one's, and `unit` is a typical size of V."""

    twist: Any = NoTwist  # the class of its `Twist`, the part of it that is trained
    is_reusable = True  # whether what it gives for a run serves other periods too

    def __init__(
        self,
        grids: Sequence[Grid],
        dynamics: type[Dynamics],
        measurement: type[Measurement],
        unit: float,
    ) -> None:
        self.grids, self.unit = grids, unit

    @staticmethod
    @abstractmethod
    def suits(dynamics: type[Dynamics], measurement: type[Measurement]) -> bool:
        """Whether these parts have what it needs."""

    @abstractmethod
    def for_run(
        self,
        schemes: Sequence[Scheme],
        measurement: Measurement,
        p: Parameters,
        coefficients: np.ndarray | None,
        is_training: bool,
        origin: Population | None,
    ) -> Any:
        """`coefficients` are the twist's. With None, each period's part of the likelihood must be
        that of its own data given the earlier ones. A later part's particles are its `origin`.
        """

    def increments(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A path's Brownian increments, from what `propagate` left in each period's noise."""
        return rows


@method
def prepare(proposal: Any, system: Any) -> None:
    """Work out, before a run, whatever depends on its parameters."""


@method
def anticipate(proposal: Any, system: Any, period: int, block: np.ndarray) -> Lanes:
    """Store what guides a block into `period`, and give the log of its look-ahead."""


@method
def propagate(proposal: Any, system: Any, period: int, block: np.ndarray, noise: Any) -> None:
    """Turn the Brownian `noise` into the period's increments, in place. Advance the fine level."""


@method
def log_ratio(proposal: Any, block: np.ndarray) -> Lanes:
    """The log of those increments' prior density over their density under the proposal."""
