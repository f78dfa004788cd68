"""What the guided proposal knows in a run, and what it must be told of each part of a model.

It works on two directions of a period's increments, both standardised: their total, and their
trend from early to late. All that is stated here may be approximate.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ...measurements import is_observed
from ...schemes.euler import Step
from ...simd.jit import inlined, specialised
from ...simd.lanes import Lanes, broadcast, sqrt
from ..twists import NO_PSEUDO_OBSERVATIONS
from .calibration import Calibration

LARGEST_SHIFT = 8.0  # of a standardised increment's mean


class Guide(NamedTuple):
    adapted: bool  # to each period's own observation; otherwise the twist alone guides
    stepwise: bool  # adapted anew in every step, rather than once a period
    response: float  # how far a standard deviation of one period's noise moves x
    unit: float  # a typical size of V
    narrowing: float  # the share of a linear model's fall in variance that is believed
    profiles: np.ndarray  # (level, steps ahead, WIDTH): the weights of the twist's forecasts of x
    forms: np.ndarray  # (level, modes + 1, WIDTH): those forecasts as affine forms in the modes
    trend: np.ndarray  # over a period's steps, with mean zero and mean square one
    later_trend: np.ndarray  # (steps, 2): what the steps after each add to its mean and mean square
    later_response: np.ndarray  # how far a standard deviation of each step moves their mean x
    calibration: Calibration


class Prediction(NamedTuple):
    """The variance behind the next observation, seen from the start of its period."""

    V: Lanes
    size: Lanes  # |V|
    slope: Lanes  # of V, in the period's standardised total increment


class StepPrior(NamedTuple):
    """A step under the twist, before its period's observation is taken into account.

    Its standardised increment is normal. So, given that increment, is the sum of the later ones.
    """

    now: Step
    later: int  # steps after this one
    mean: Lanes
    variance: Lanes
    later_mean: Lanes  # if the increment is at its mean
    later_slope: float
    later_variance: float


class StepLaw(NamedTuple):
    """A normal z gives centre + spread z (1 + skew z + (skew^2 / 2 + tails) z^2).

    That rises with z for any skew, if tails is not negative.
    """

    centre: Lanes
    spread: Lanes
    skew: Lanes
    tails: Lanes


@specialised
def predict_period(dynamics: Any, guide: Guide, forecast: Lanes) -> Any:
    """The `Prediction` for this expected x."""
    raise NotImplementedError


@specialised
def predict_later_steps(dynamics: Any, guide: Guide, now: Step, increment: Lanes) -> Any:
    """The root of the mean |V| of the period's steps after `now`, and its logarithm's slope.

    Both are at this value of the present step's standardised increment.
    """
    raise NotImplementedError


@inlined
def unadapted(prior: StepPrior) -> StepLaw:
    zero = broadcast(0.0)
    return StepLaw(prior.mean, sqrt(prior.variance), zero, zero)


@specialised
def is_guiding(measurement: Any, period: int) -> Any:
    """Whether any observation depends on this period's own increments."""
    return is_observed(measurement, period)


@specialised
def look_along_span(
    measurement: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, forecast: Lanes
) -> Lanes:
    """The log look-ahead to an observation that depends on periods before this one, too."""
    return broadcast(0.0)


@specialised
def total_given_data(
    measurement: Any, period: int, guide: Guide, state: np.ndarray, expected: Prediction
) -> Any:
    """The mean and standard deviation of the period's standardised total increment."""
    return broadcast(0.0), broadcast(1.0)


@specialised
def step_given_data(
    measurement: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, prior: StepPrior
) -> StepLaw:
    """The law of the step's standardised increment."""
    return unadapted(prior)


@singledispatch
def pseudo_observations(measurement: Any) -> np.ndarray:
    """What a measurement says of each period's mean log V, if that is Gaussian.

    A row has the precision, and the precision times the likeliest value.
    """
    return NO_PSEUDO_OBSERVATIONS
