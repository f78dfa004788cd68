"""Increments given the return that spans their period, which shares part of their noise."""

import math
from typing import Any

import numpy as np

from ...measurements.returns import Returns
from ...measurements.tails import LARGEST_DF, degrees_of_freedom
from ...simd.elementary import clip, inverse_root, log, rough_inverse
from ...simd.jit import inlined
from ...simd.lanes import Lanes, broadcast, fabs, fma, load, sqrt, where
from ...state import EXPLODED, UNSEEN_MEAN, UNSEEN_VARIANCE
from .calibration import Calibration
from .guide import (
    Guide,
    Prediction,
    StepLaw,
    StepPrior,
    is_guiding,
    look_along_span,
    predict_later_steps,
    predict_period,
    step_given_data,
    total_given_data,
)

# The degrees of freedom of a return, seen from inside its span, where its variance is in doubt.
_SPAN_DF = 8.0


@inlined
def rest_of_span(returns: Any, period: int, state: np.ndarray, size: Lanes) -> tuple[Lanes, Lanes]:
    """The return less its mean, and the variance that its other periods bring, in V's units.

    The mean leaves out this period's noise. `size` is the |V| that later periods are taken to have.
    """
    spans = returns.spans
    inverse = 1 / spans.scales[period]
    residual = (spans.due[period] - load(state, UNSEEN_MEAN)) * inverse
    return residual, fma(spans.waits[period], size, inverse**2 * load(state, UNSEEN_VARIANCE))


@is_guiding.register(Returns)
def _is_due(returns: Any, period: int) -> bool:
    return not math.isnan(returns.spans.due[period])


@look_along_span.register(Returns)
def _look_to_next_price(
    returns: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, forecast: Lanes
) -> Lanes:
    """Without it, resampling in a stale period would undo the guidance."""
    if period == 0 or returns.spans.waits[period - 1] == 0 or not is_guiding(returns, period):
        return broadcast(0.0)
    size = predict_period(dynamics, guide, forecast).size
    residual, others = rest_of_span(returns, period, state, size)
    variance = others + size + 1e-12 * guide.unit
    base = 1.0 + residual * residual / (_SPAN_DF * variance)
    density = -0.5 * fma(_SPAN_DF + 1, log(base), log(variance * (1 / guide.unit)))
    # This level of a coupled pair may have exploded, while the other lives on.
    return where(fabs(residual) + variance < EXPLODED, density, 0.0)


@inlined
def as_normal(
    df: float, noise: Lanes, signal: Lanes, square: Lanes, fitted: Calibration
) -> tuple[Lanes, Lanes]:
    """For a residual with this `square`, from a normal `signal` and t `noise` of these variances.

    A t is a normal of unknown variance. The first result estimates that variance by two EM steps,
    so that the proposal follows a large return and lets go of an outlier. The second is how far
    the uncertainty in that estimate widens the signal's law, by Tweedie's formula.
    """
    estimate, weight = noise, 1 / (df + 1)
    for _ in range(2):
        share = estimate * rough_inverse(signal + estimate)
        expected_square = share * fma(share, square, signal)
        estimate = fma((df - 1.5) * weight, noise, fitted.em_gain * weight * expected_square)
    precision = rough_inverse(signal + estimate)
    share = estimate * precision
    widening = fitted.scale_uncertainty * weight * share * share * square * precision
    return estimate, clip(widening, 0.0, 2.0)


@step_given_data.register(Returns)
def _step(
    returns: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, p: StepPrior
) -> StepLaw:
    """One Gauss-Newton step on the standardised residual, which is exact for a normal's last step.

    An earlier increment moves the return's mean, and also its variance, which skews its law.
    """
    now, rho, unshared, fitted = p.now, returns.rho, 1 - returns.rho**2, guide.calibration
    later_root, later_growth, df = now.root, broadcast(0.0), degrees_of_freedom(returns.tails)
    if p.later:
        later_root, later_growth = predict_later_steps(dynamics, guide, now, p.mean)
    expected = fma(now.root, p.mean, later_root * p.later_mean)
    steps, later_size = len(guide.trend), later_root * later_root
    unexplained, others = rest_of_span(returns, period, state, later_size)
    residual = fma(-rho, expected, math.sqrt(steps) * fma(-rho, now.leverage, unexplained))
    # The residual's variance, from other periods and the steps so far, and from those to come.
    earlier = fma(unshared, now.sizes + now.size, fma(steps, others, 1e-12 * guide.unit))
    later = (unshared * p.later + rho**2 * p.later_variance) * later_size
    precision, widening = 1.0 / (earlier + later), broadcast(0.0)
    # The slopes, in this increment, of the return's mean and of its log standard deviation.
    slope = rho * fma(later_root, fma(later_growth, p.later_mean, p.later_slope), now.root)
    growth = later_growth * later * precision
    if df < LARGEST_DF:
        noise = fma(unshared * p.later, later_size, earlier)
        later_signal = rho**2 * p.later_variance * later_size
        signal = fma(p.variance * slope, slope, later_signal)
        noise, widening = as_normal(df, noise, signal, residual * residual, fitted)
        precision = 1.0 / (later_signal + noise)

    stretch = growth * residual
    slope = fma(fitted.growth_in_slope, stretch, slope)
    variance = 1.0 / fma(slope * slope, precision, 1 / p.variance)
    score = fma(residual * slope, precision, -fitted.growth_in_score * growth)
    explained = fma(variance, -1 / p.variance, 1.0)  # the share of the increment's prior variance
    spread = sqrt(fma(p.variance * explained, widening, variance))
    tails = (fitted.student_tails / df) * explained * explained
    skew = fitted.growth_in_skew * growth * spread * explained
    further = fitted.growth_in_tails * stretch * stretch * precision * variance * explained
    centre = fma(score, variance, p.mean)
    return StepLaw(centre, spread * fma(-2.0, tails, 1.0), skew, tails + further)


@inlined
def _standardised(returns: Any, period: int, state: np.ndarray, size: Lanes) -> tuple[Lanes, Lanes]:
    """What is left of the return, and its correlation with the period's total increment."""
    residual, others = rest_of_span(returns, period, state, size)
    scale = inverse_root(size + others)
    return residual * scale, returns.rho * scale * size * inverse_root(size)


@total_given_data.register(Returns)
def _total(returns: Any, period: int, guide: Guide, state: np.ndarray, expected: Prediction) -> Any:
    z, rho = _standardised(returns, period, state, expected.size)
    signal, df = rho * rho, degrees_of_freedom(returns.tails)
    if df == np.inf:
        return rho * z, sqrt(fma(-guide.narrowing * rho, rho, 1.0))
    noise, widening = as_normal(df, 1.0 - signal, signal, z * z, guide.calibration)
    gain = rho / (signal + noise)
    return gain * z, sqrt(fma(rho * gain, widening - guide.narrowing, 1.0))
