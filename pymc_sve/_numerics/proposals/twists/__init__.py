"""A twist tells each period's particles what the later observations say. See docs/methods.md.

Its look-ahead approximates the density of those observations given a particle's state. Particles
are resampled by it, and their increments are drawn towards it (Whiteley and Lee, 2014).

Each kind is a NamedTuple in a module of its own, with the members of `Twist` and a method for each
function here. It is made anew for every run from its coefficients: an array with a row for each
period, which is trained on earlier runs of the filter.
"""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ...parameters import Parameters
from ...simd.jit import inlined, method
from ...simd.lanes import Lanes, broadcast

UNTRAINED = np.zeros((0, 0, 0))
NO_PSEUDO_OBSERVATIONS = np.zeros((0, 2))


class Training(NamedTuple):
    """How a kind of twist is trained."""

    recorded: list[int]  # rows of the cloud, LOG_WEIGHT first
    particles: int  # in all runs of one pass
    passes: int
    adapted: bool  # whether those runs are adapted to each period's own observation
    portable: bool  # whether the coefficients serve far from the parameters they were trained at


class TrainingRuns(NamedTuple):
    """Runs of the filter, side by side."""

    clouds: np.ndarray  # (periods, the recorded rows, particles of all runs)
    ancestors: np.ndarray  # (periods, particles of all runs)
    resampled: np.ndarray  # (periods, runs)

    def entering(self, periods: slice) -> np.ndarray:
        """Log weights (periods, runs, particles) with which the particles left these periods."""
        resampled = self.resampled[periods, :, None]
        return self.clouds[periods, 0].reshape(*resampled.shape[:2], -1) * ~resampled


class Twist(Protocol):
    @classmethod
    def of(cls, coefficients: np.ndarray, pseudo_observations: np.ndarray, scheme: Any) -> Self: ...
    @staticmethod
    def profiles(near: np.ndarray, steps: int, periods: int) -> list[np.ndarray]:
        """Weights over the steps ahead. The twist sees a particle through these forecasts of x.

        `near` gives the x behind the next observation, and a period has so many `steps`.
        """

    @staticmethod
    def training() -> Training: ...
    @staticmethod
    def refitted(coefficients: np.ndarray, runs: TrainingRuns, pooled: bool) -> np.ndarray:
        """Better coefficients. `pooled` ones must serve other parameters than those of the runs."""

    @staticmethod
    def carried(coefficients: np.ndarray, trained_at: Parameters, now: Parameters) -> np.ndarray:
        """The coefficients to use at other parameter values."""


class NoTwist:
    """For a proposal that has nothing to train."""

    @staticmethod
    def training() -> Training:
        return Training([], particles=0, passes=0, adapted=False, portable=False)

    @staticmethod
    def carried(coefficients: np.ndarray, trained_at: Parameters, now: Parameters) -> np.ndarray:
        return coefficients


class GaussianFactor(NamedTuple):
    """A factor exp(p'v - v'Cv / 2) on the law of the increments; v is their total and trend."""

    total: Lanes  # p
    trend: Lanes
    on_total: float  # C, which is positive semidefinite unless the twist alone guides
    crossed: float
    on_trend: float


@inlined
def no_factor() -> GaussianFactor:
    return GaussianFactor(broadcast(0.0), broadcast(0.0), 0.0, 0.0, 0.0)


@method
def prepare(twist: Twist, scheme: Any, guide: Any) -> None:
    """Work out, before a run, whatever depends on its parameters."""


@method
def forecast_count(twist: Twist) -> Any:
    """How many `profiles` it has."""


@method
def store_features(twist: Twist, dynamics: Any, guide: Any, block: np.ndarray) -> None:
    """From the forecasts in the rows FEATURES, store FORECAST and whatever features it uses."""


@method
def look_ahead(twist: Twist, period: int, block: np.ndarray) -> Lanes:
    """The log of the factor that stands for the observations from `period` on."""


@method
def gaussian_factor(twist: Twist, period: int, block: np.ndarray) -> Any:
    """One way to move the increments: the proposal combines this with the period's own data."""


@method
def shifted_normals(twist: Twist, period: int, block: Any, total: Lanes, trend: Lanes) -> Any:
    """The other way: the normals that the proposal starts from instead, and the slope of each."""


@method
def store_statistics(twist: Twist, block: np.ndarray, total: Lanes, trend: Lanes) -> None:
    """Store the STATISTICS, given the total and trend as proposed, unless `shifted_normals` has."""


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Weights that give each run, the last axis but one, the same total; the runs are joined."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True), dtype=np.float64)
    weights /= weights.shape[-2] * weights.sum(axis=-1, keepdims=True)
    return weights.reshape(*weights.shape[:-2], -1)
