"""The guided proposal for the scheme of step means.

Given the steps so far, the period's data depend mostly on two numbers: this step's increment, and
the total of the later ones. Each raises the variance as well as the return. Gauss-Newton steps find
their likeliest values, and the curvature there gives the increment's spread and skew.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...cloud import STATE
from ...dynamics.log import LARGEST_STATE, Log
from ...measurements.realized import Realized
from ...measurements.returns import Returns
from ...measurements.tails import LARGEST_DF, degrees_of_freedom
from ...parameters import Parameters
from ...schemes.euler import Step
from ...schemes.means import Means, make_means_advance
from ...simd.elementary import clip, exp, inverse_root, log, maximum, rough_inverse
from ...simd.jit import inlined, specialised
from ...simd.lanes import Lanes, broadcast, fma, in_any, sqrt, where
from ..twists.quadratic import QuadraticTwist
from .given_return import as_normal, rest_of_span
from .guide import LARGEST_SHIFT, Guide, Prediction, StepLaw, is_guiding, predict_period
from .increments import Context, advance_stepwise, draw_from, step_prior
from .proposal import GuidedProposal

_NEWTON_STEPS = 2
_LEAST_PRECISION = 0.5  # of the Gauss-Newton one, which the residual's curvature may lower
_LARGEST_SKEW, _TAILS_OF_SKEW = 0.3, 0.3
# The columns of the guide's `later_response`. Of the later steps' mean log variance: half its slope
# in this step's standardised increment, half that in their standardised total, and its variance
# given both. The last is the mean variance of their own log variances, given both.
_BY_STEP, _BY_TOTAL, _OF_MEAN, _OF_EACH = range(4)


class Pair(NamedTuple):
    """The normal law of the standardised increment and later total, from two standard ones a, b.

    They are step + spread a, and total + slope a + rest b. The roots are those of this step's
    variance and of the later steps' mean variance, at a = b = 0.
    """

    step: Lanes
    total: Lanes
    spread: Lanes
    slope: Lanes
    rest: Lanes
    root: Lanes
    later_root: Lanes


@predict_period.register(Log)
def _log_period(dynamics: Any, guide: Guide, forecast: Lanes) -> Any:
    V = exp(clip(forecast, -LARGEST_STATE, LARGEST_STATE))
    return Prediction(V, V, guide.response * V)


@inlined
def _grown(root: Lanes, growth: Lanes) -> Lanes:
    return root * exp(clip(growth, -LARGEST_STATE / 2, LARGEST_STATE / 2))


@inlined
def _own_growth(context: Context) -> float:
    """The slope of the log of the step's root, in its standardised increment."""
    return 0.5 * context.dynamics.own / math.sqrt(len(context.guide.trend))


@inlined
def _moved(pair: Pair, a: Lanes, b: Lanes, now: Step, context: Context) -> Pair:
    later = context.guide.later_response[now.number]
    step, total = pair.spread * a, fma(pair.slope, a, pair.rest * b)
    later_root = pair.later_root
    if now.number < len(context.guide.trend) - 1:
        later_root = _grown(later_root, fma(later[_BY_STEP], step, later[_BY_TOTAL] * total))
    root = _grown(pair.root, _own_growth(context) * step)
    return Pair(
        pair.step + step, pair.total + total, pair.spread, pair.slope, pair.rest, root, later_root
    )


@inlined
def _under_twist(now: Step, context: Context) -> Pair:
    p, zero = step_prior(now, context), broadcast(0.0)
    spread, root = sqrt(p.variance), now.root
    if context.dynamics.own:
        root = _grown(root, _own_growth(context) * p.mean)
    if not p.later:
        return Pair(p.mean, zero, spread, zero, zero, root, zero)
    scale = 1 / math.sqrt(p.later)
    total, rest = scale * p.later_mean, broadcast(scale * math.sqrt(p.later_variance))
    later = context.guide.later_response[now.number]
    log_root = fma(later[_BY_STEP], p.mean, fma(0.5, now.upcoming, 0.25 * later[_OF_EACH]))
    later_root = _grown(broadcast(1.0), fma(later[_BY_TOTAL], total, log_root))
    return Pair(p.mean, total, spread, scale * p.later_slope * spread, rest, root, later_root)


@inlined
def _given_measure(pair: Pair, now: Step, context: Context) -> Pair:
    """The measure sees the log of the steps' summed variances, which is nearly linear in both."""
    guide, realized = context.guide, context.measurement
    steps, later, own = len(guide.trend), guide.later_response[now.number], _own_growth(context)
    wanted = realized.centres[context.period] + math.log(steps)
    by_a, by_b = (
        fma(later[_BY_STEP], pair.spread, later[_BY_TOTAL] * pair.slope),
        later[_BY_TOTAL] * pair.rest,
    )
    a = b = in_a = in_b = noise = broadcast(0.0)
    at = pair
    # With one step in a period, it is linear.
    for _ in range(_NEWTON_STEPS if steps > 1 else 1):
        size, to_come = at.root * at.root, (steps - 1 - now.number) * at.later_root * at.later_root
        whole = now.sizes + size + to_come
        share = to_come / whole
        in_a, in_b = 2.0 * fma(share, by_a, own * pair.spread * size / whole), 2.0 * share * by_b
        noise = fma(later[_OF_MEAN] * share, share, realized.sd**2)
        gain = (wanted - log(whole) + fma(in_a, a, in_b * b)) / fma(
            in_a, in_a, fma(in_b, in_b, noise)
        )
        a, b = (
            clip(gain * in_a, -LARGEST_SHIFT, LARGEST_SHIFT),
            clip(gain * in_b, -LARGEST_SHIFT, LARGEST_SHIFT),
        )
        at = _moved(pair, a, b, now, context)
    # The Cholesky factor of their covariance given the measure.
    others = fma(in_b, in_b, noise)
    kept = sqrt(others / fma(in_a, in_a, others))
    slope = kept * (pair.slope - pair.rest * in_a * in_b / others)
    return Pair(
        at.step,
        at.total,
        kept * pair.spread,
        slope,
        pair.rest * sqrt(noise / others),
        at.root,
        at.later_root,
    )


@inlined
def _odds_of_outlier(df: float, square: Lanes, signal: Lanes, reach: Lanes) -> Lanes:
    """Twice the log odds that a residual is the t's own, against that the increments explain it.

    The `signal` is the square of their slope. Their `reach` is less, since a wider spread shrinks a
    residual, but never to nothing as its tangent does.
    """
    # Near the t's centre the two are one.
    is_far = square > 4.0 * (df + signal)
    if not in_any(is_far):
        return broadcast(-1.0)
    pull = (df + 1) / (df - 2 + square)
    outlier = (df + 1) * log(fma(square, 1 / (df - 2), 1.0)) - signal * square * pull * pull
    explained = square / (1.0 + reach) + log(1.0 + reach)
    return where(is_far, explained - outlier, -1.0)


@inlined
def _given_return(returns: Any, pair: Pair, now: Step, context: Context) -> StepLaw:
    guide, rho, df = context.guide, returns.rho, degrees_of_freedom(returns.tails)
    steps, later, own = len(guide.trend), guide.later_response[now.number], _own_growth(context)
    count, unshared, by_total = steps - 1 - now.number, 1 - rho**2, later[_BY_TOTAL]
    unexplained, others = rest_of_span(returns, context.period, context.block[STATE:], now.size)
    residual = math.sqrt(steps) * fma(-rho, now.leverage, unexplained)
    earlier = fma(unshared, now.sizes, fma(steps, others, 1e-12 * guide.unit))
    # The later steps act as one long step does, with its own loss of coherence.
    later_rho = rho * (1 - min(later[_OF_EACH] / 8, 0.5))
    # The slopes of the two roots' logs.
    own_by_a = own * pair.spread
    by_a, by_b = fma(later[_BY_STEP], pair.spread, by_total * pair.slope), by_total * pair.rest

    a = b = odds = broadcast(0.0)
    at = pair
    # The return is linear in the last of Euler's steps.
    for iteration in range(_NEWTON_STEPS if own or count else 1):
        if iteration:
            at = _moved(pair, a, b, now, context)
        size, later_size = at.root * at.root, count * at.later_root * at.later_root
        own_noise, later_noise = unshared * size, (1 - later_rho**2) * later_size
        scale = inverse_root(earlier + own_noise + later_noise)
        precision = scale * scale
        own_noise, later_noise = own_noise * precision, later_noise * precision
        # In the return's standard deviations: the two parts of its mean, and what is left of it.
        shared = context.dynamics.isometry * scale
        own_slope = rho * at.root * shared
        later_slope = later_rho * math.sqrt(count) * at.later_root * shared
        own_mean, later_mean = own_slope * (at.step - own), later_slope * (at.total - by_total)
        error = fma(residual, scale, -1.0 * (own_mean + later_mean))
        # The slopes of that mean, of the log of that deviation, and of minus the error.
        mean_a = fma(own_slope, pair.spread, own_by_a * own_mean) + fma(
            later_slope, pair.slope, by_a * later_mean
        )
        mean_b = fma(later_slope, pair.rest, by_b * later_mean)
        log_a, log_b = fma(own_by_a, own_noise, by_a * later_noise), by_b * later_noise
        in_a, in_b = fma(error, log_a, mean_a), fma(error, log_b, mean_b)
        innovation, signal = error + fma(in_a, a, in_b * b), fma(in_a, in_a, in_b * in_b)
        noise, widening = broadcast(1.0), broadcast(0.0)
        if df < LARGEST_DF:
            normal = (rho**2 - later_rho**2) * later_size * precision
            noise, widening = as_normal(
                df, 1.0 - normal, signal + normal, innovation * innovation, guide.calibration
            )
            if iteration == 0:
                spreading = error * error * fma(log_a, log_a, log_b * log_b)
                odds = _odds_of_outlier(df, error * error, signal, maximum(signal - spreading, 0.0))
            noise = where(odds > 0.0, fma(error, error, df - 2) * (1 / (df + 1)), noise + normal)
            widening = where(odds > 0.0, 0.0, widening)
        gain = (innovation + fma(in_a, log_a, in_b * log_b)) / (signal + noise)
        a = clip(fma(in_a, gain, -1.0 * log_a), -LARGEST_SHIFT, LARGEST_SHIFT)
        b = clip(fma(in_b, gain, -1.0 * log_b), -LARGEST_SHIFT, LARGEST_SHIFT)

    # As a rises, the likeliest b follows along a ridge. The error bends along it, and across it.
    weight = rough_inverse(fma(in_b, in_b, noise))
    ridge = -1.0 * in_a * in_b * weight
    log_along, mean_along = fma(ridge, log_b, log_a), fma(ridge, mean_b, mean_a)
    later_along, total_along = fma(ridge, by_b, by_a), fma(ridge, pair.rest, pair.slope)
    spreading = fma(own_by_a * own_by_a, own_noise, later_along * later_along * later_noise)
    bend = (
        own_by_a * fma(2.0 * own_slope, pair.spread, own_by_a * own_mean)
        + later_along * fma(2.0 * later_slope, total_along, later_along * later_mean)
        + fma(
            error, fma(-3.0 * log_along, log_along, 2.0 * spreading), -2.0 * mean_along * log_along
        )
    )
    across = fma(by_b * later_slope, total_along, later_along * mean_b)
    across = across - fma(mean_along, log_b, in_b * log_along)

    linear = fma(in_a * in_a, weight, 1.0)
    deviation = inverse_root(maximum(linear - gain * bend, _LEAST_PRECISION * linear))
    variance, explained = deviation * deviation, 1.0 - rough_inverse(linear)
    spread = sqrt(fma(explained, widening, variance))
    skew = clip(-0.5 * variance * deviation * in_a * weight * bend, -_LARGEST_SKEW, _LARGEST_SKEW)
    centre = fma(2.0 * skew, spread, a) - variance * in_b * across * weight
    tails = (guide.calibration.student_tails / df) * explained * explained
    return StepLaw(
        fma(pair.spread, centre, pair.step),
        pair.spread * spread * fma(-2.0, tails, 1.0),
        skew,
        fma(_TAILS_OF_SKEW * skew, skew, tails),
    )


@inlined
def _unguided(pair: Pair) -> StepLaw:
    return StepLaw(pair.step, pair.spread, broadcast(0.0), broadcast(0.0))


@specialised
def _given_data(measurement: Any, pair: Pair, now: Step, context: Context) -> StepLaw:
    return _unguided(pair)


@_given_data.register(Returns)
def _given_return_alone(returns: Any, pair: Pair, now: Step, context: Context) -> StepLaw:
    return _given_return(returns, pair, now, context)


@_given_data.register(Realized)
def _given_both(realized: Any, pair: Pair, now: Step, context: Context) -> StepLaw:
    if not math.isnan(realized.centres[context.period]):
        pair = _given_measure(pair, now, context)
    if is_guiding(realized.returns, context.period):
        return _given_return(realized.returns, pair, now, context)
    return _unguided(pair)


@inlined
def _propose_step(w: np.ndarray, now: Step, context: Any) -> Lanes:
    law = _given_data(context.measurement, _under_twist(now, context), now, context)
    return draw_from(law, w, now.number, context)


_advance = make_means_advance(_propose_step)


@advance_stepwise.register(Means)
def _advance_stepwise(scheme: Any, state: np.ndarray, noise: np.ndarray, context: Context) -> None:
    _advance(scheme, state, noise, context)


class MeansProposal(GuidedProposal):
    """Only the log dynamics are linear and Gaussian, as the twist in closed form needs."""

    twist = QuadraticTwist

    @staticmethod
    def suits(dynamics: Any, measurement: Any) -> bool:
        return True

    def _responses_of(self, fine: Any, p: Parameters) -> tuple[float, np.ndarray]:
        dynamics, steps = fine.dynamics, fine.steps
        if steps == 1:
            return dynamics.own, np.zeros((1, 4))
        # Of a step's log variance, to the standardised increments from its own backwards.
        kernel = np.append(dynamics.own, dynamics.nu * self._powers[:-1].dot(fine.weights[0]))
        kernel /= math.sqrt(steps)
        sums, counts = kernel.cumsum(), np.arange(1, steps)
        by_total = sums.cumsum()[:-1] / counts**1.5
        columns = [
            (sums[1:] - kernel[0]) / counts / 2,
            by_total / 2,
            (sums**2).cumsum()[:-1] / counts**2 - by_total**2,
            (kernel**2).cumsum().cumsum()[:-1] / counts - by_total**2,
        ]
        table = np.vstack([np.column_stack(columns)[::-1], np.zeros(4)])
        return float(sums.mean() * math.sqrt(steps)), table
