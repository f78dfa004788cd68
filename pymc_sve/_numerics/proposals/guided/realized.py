"""Increments given the period's realised measure, and then its return."""

import math
from typing import Any

import numpy as np

from ...measurements import is_observed
from ...measurements.realized import Realized
from ...simd.elementary import clip, exp, log
from ...simd.jit import inlined
from ...simd.lanes import Lanes, broadcast, fma
from .guide import (
    LARGEST_SHIFT,
    Guide,
    Prediction,
    StepLaw,
    StepPrior,
    is_guiding,
    look_along_span,
    pseudo_observations,
    step_given_data,
    total_given_data,
    unadapted,
)

_LEAST_SD = 0.01  # With a more precise measure, the twist's Riccati pass would lose its digits.
_NEWTON_STEPS = 2


@inlined
def _given_measure(p: StepPrior, guide: Guide, centre: float, sd: float) -> tuple[StepPrior, Lanes]:
    """The step given the measure, by Gauss-Newton steps, and how skewed that leaves its law.

    The measure sees the increment through the period's later |V|. However low those are, the sum
    cannot fall below the earlier ones, so the measure bounds the increment mostly from above.
    """
    steps, number, fitted = len(guide.trend), p.now.number, guide.calibration
    earlier, later = p.now.sizes + p.now.size, p.later * p.later_root * p.later_root
    unknown = 0.0  # the variance of the later steps' mean x that their own increments bring
    for step in range(number + 1, steps - 1):
        unknown += (guide.later_response[step] * (steps - 1 - step) / p.later) ** 2
    shift, variance, grown, curvature = broadcast(0.0), p.variance, broadcast(1.0), broadcast(0.0)
    for _ in range(_NEWTON_STEPS):
        to_come = later * grown * grown
        share = to_come / (earlier + to_come)
        # The log sum's slope in the increment, and that slope's relative growth.
        slope, curvature = 2 * p.growth * share, 2 * p.growth * (1.0 - share)
        gap = slope * curvature * variance  # Jensen's, between the log sum and its tangent
        noise = fma(fitted.curvature_in_noise * gap, gap, fma(unknown * share, share, sd * sd))
        expected = fma(fitted.curvature_in_mean, gap, log(earlier + to_come)) - slope * shift
        scale = p.variance / fma(slope * slope, p.variance, noise)
        shift = scale * slope * (centre + math.log(steps) - expected)
        shift = clip(shift, -LARGEST_SHIFT, LARGEST_SHIFT)
        variance, grown = scale * noise, exp(clip(p.growth * shift, -50.0, 50.0))
    updated = StepPrior(
        now=p.now,
        later=p.later,
        mean=p.mean + shift,
        variance=variance,
        later_mean=fma(p.later_slope, shift, p.later_mean),
        later_slope=p.later_slope,
        later_variance=p.later_variance,
        later_root=p.later_root * grown,
        growth=p.growth,
    )
    return updated, clip(curvature * (1.0 - variance / p.variance), -1.0, 1.0)


@pseudo_observations.register(Realized)
def _pseudo_observations(realized: Realized) -> np.ndarray:
    precisions = ~np.isnan(realized.centres) / max(realized.sd, _LEAST_SD) ** 2
    return np.column_stack([precisions, precisions * np.nan_to_num(realized.centres)])


@is_guiding.register(Realized)
def _is_guiding(realized: Any, period: int) -> Any:
    return is_observed(realized, period) or is_guiding(realized.returns, period)


@look_along_span.register(Realized)
def _look_along_span(
    realized: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, forecast: Lanes
) -> Lanes:
    return look_along_span(realized.returns, period, guide, state, dynamics, forecast)


@total_given_data.register(Realized)
def _total(
    realized: Any, period: int, guide: Guide, state: np.ndarray, expected: Prediction
) -> Any:
    if is_guiding(realized.returns, period):
        return total_given_data(realized.returns, period, guide, state, expected)
    return broadcast(0.0), broadcast(1.0)


@step_given_data.register(Realized)
def _step(realized: Any, period: int, guide: Guide, state: np.ndarray, prior: StepPrior) -> StepLaw:
    skew, fitted = broadcast(0.0), guide.calibration
    if prior.later and not math.isnan(realized.centres[period]):
        prior, skew = _given_measure(prior, guide, realized.centres[period], realized.sd)
    law = unadapted(prior)
    if is_guiding(realized.returns, period):
        law = step_given_data(realized.returns, period, guide, state, prior)
    centre, tails = law.centre, law.tails
    if prior.later == 0 and prior.now.number > 0:
        # The last of several steps sets the next period's first V, which the next measure bounds.
        response = min(guide.later_response[prior.now.number - 1] / len(guide.trend), 1.0)
        skew = fitted.last_step_skew * response * (1.0 - prior.variance) * law.spread
        centre = fma(skew, law.spread, centre)  # The twist knows the mean, so it stays.
        tails = fma(fitted.last_step_tails * skew, skew, tails)
    else:
        skew = fitted.curvature_in_skew * skew * law.spread
    return StepLaw(centre, law.spread, law.skew - skew, tails)
