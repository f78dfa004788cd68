"""Drawing a period's increments, as a smooth map of the Brownian noise that the sweep supplies.

Usually only their total and their trend are moved, and the rest stays a Brownian bridge. Where V
changes much within a period, each step is instead drawn given what is left of the observation.
The weights get the map's Jacobian and the ratio of the two normal densities.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...cloud import STATE
from ...schemes.euler import Step, make_euler_advance
from ...simd.elementary import clip
from ...simd.jit import inlined, specialised
from ...simd.lanes import Lanes, broadcast, fma, load, sqrt, store, where
from ..rows import FORECAST, JACOBIAN, LOG_DENSITY_RATIO, TOTAL, TREND
from ..twists import GaussianFactor, shifted_normals, store_statistics
from .guide import (
    LARGEST_SHIFT,
    Guide,
    StepLaw,
    StepPrior,
    is_guiding,
    predict_period,
    step_given_data,
    total_given_data,
)


class Context(NamedTuple):
    """What guides one block of particles through one period."""

    guide: Guide
    factor: GaussianFactor
    dynamics: Any
    measurement: Any
    period: int
    block: np.ndarray


@inlined
def _total_law(context: Context) -> tuple[Lanes, Lanes]:
    """Mean and standard deviation of the standardised total, given the data and the twist."""
    guide, factor, dynamics, measurement, period, block = context
    mean, spread = broadcast(0.0), broadcast(1.0)
    if guide.adapted and is_guiding(measurement, period):
        expected = predict_period(dynamics, guide, load(block, FORECAST))
        mean, spread = total_given_data(measurement, period, guide, block[STATE:], expected)
        mean, spread = (
            clip(mean, -LARGEST_SHIFT, LARGEST_SHIFT),
            where(spread > 1e-3, spread, 1e-3),
        )
    # The trend is integrated out of the twist's factor.
    share = factor.crossed / (1 + factor.on_trend)
    linear, curvature = (
        fma(-share, factor.trend, factor.total),
        factor.on_total - share * factor.crossed,
    )
    mean = fma(spread * spread, linear, mean)
    if curvature != 0:
        shrink = 1.0 / fma(curvature * spread, spread, 1.0)
        mean, spread = mean * shrink, spread * sqrt(shrink)
    return mean, spread


@inlined
def propose_period(context: Context, twist: Any, increments: np.ndarray, stepwise: bool) -> None:
    """Move the increments' total and trend. If `stepwise`, the steps will add the data's part."""
    guide, period, block = context.guide, context.period, context.block
    steps = len(guide.trend)
    total = trend = broadcast(0.0)
    for step in range(steps):
        total += load(increments, step)
        trend = fma(guide.trend[step], load(increments, step), trend)
    new_total, new_trend, total_slope, trend_slope = shifted_normals(
        twist, period, block, total, trend
    )
    jacobian = broadcast(total_slope * trend_slope if steps > 1 else total_slope)
    if not stepwise:
        mean, spread = _total_law(context)
        new_total, jacobian = fma(spread, new_total, mean), jacobian * spread
        variance = 1 / (1 + context.factor.on_trend)
        mean = variance * fma(-context.factor.crossed, new_total, context.factor.trend)
        new_trend, jacobian = (
            fma(math.sqrt(variance), new_trend, mean),
            jacobian * math.sqrt(variance),
        )
    if steps == 1:
        new_trend = trend
    squares = total * total + trend * trend - new_total * new_total - new_trend * new_trend
    store(block, LOG_DENSITY_RATIO, 0.5 * squares)
    store(block, JACOBIAN, jacobian)
    store(block, TOTAL, 0.0)
    store(block, TREND, 0.0)
    store_statistics(twist, block, new_total, new_trend)
    total_shift, trend_shift = (new_total - total) * (1 / steps), (new_trend - trend) * (1 / steps)
    for step in range(steps):
        shifted = fma(guide.trend[step], trend_shift, load(increments, step) + total_shift)
        store(increments, step, shifted)


@inlined
def _dot(first: Any, second: Any) -> Any:
    return first[0] * second[0] + first[1] * second[1]


@inlined
def _divided(row: Any, matrix: Any) -> tuple[float, float]:
    """The row times the inverse of a 2 by 2 matrix, which is given row by row."""
    a, b, c, d = matrix
    scale = 1 / (a * d - b * c)
    return (row[0] * d - row[1] * c) * scale, (row[1] * a - row[0] * b) * scale


@inlined
def step_prior(now: Step, context: Context) -> StepPrior:
    """The twist's law for this step's standardised increment, and for the sum of those after it."""
    guide, (linear_total, linear_trend, a, b, c) = context.guide, context.factor
    steps = len(guide.trend)
    later, root = steps - 1 - now.number, math.sqrt(steps)
    total, trend = load(context.block, TOTAL), load(context.block, TREND)
    linear = (
        fma(-a, total, fma(-b, trend, linear_total)),
        fma(-b, total, fma(-c, trend, linear_trend)),
    )
    # A priori this step adds a multiple of `own` to the total and trend, and the later steps add a
    # normal of covariance G. Integrating those out multiplies the factor's terms by (I + C G)^-1.
    own = 1 / root, guide.trend[now.number] / root
    G = later / steps, guide.later_trend[now.number, 0], guide.later_trend[now.number, 1]
    matrix = (
        1 + a * G[0] + b * G[1],
        a * G[1] + b * G[2],
        b * G[0] + c * G[1],
        1 + b * G[1] + c * G[2],
    )
    on_own, on_later = _divided(own, matrix), _divided((root * G[0], root * G[1]), matrix)
    curved = a * own[0] + b * own[1], b * own[0] + c * own[1]
    variance = 1 / (1 + _dot(on_own, curved))
    mean, later_slope = variance * _dot(on_own, linear), -_dot(on_later, curved)
    return StepPrior(
        now=now,
        later=later,
        mean=mean,
        variance=broadcast(variance),
        later_mean=fma(later_slope, mean, _dot(on_later, linear)),
        later_slope=later_slope,
        later_variance=root * on_later[0],
    )


@inlined
def _propose_step(w: np.ndarray, now: Step, context: Any) -> Lanes:
    guide, _, dynamics, measurement, period, block = context
    prior = step_prior(now, context)
    law = step_given_data(measurement, period, guide, block[STATE:], dynamics, prior)
    return draw_from(law, w, now.number, context)


@inlined
def draw_from(law: StepLaw, w: np.ndarray, number: int, context: Any) -> Lanes:
    """Turn the Brownian noise in this row into an increment, and account for it in the weight."""
    block, root = context.block, math.sqrt(len(context.guide.trend))
    noise = load(w, number) * root
    # The map of StepLaw, and its derivative.
    quadratic = law.skew * noise
    cubic = fma(0.5 * quadratic, quadratic, law.tails * noise * noise)
    jacobian = law.spread * fma(3.0, cubic, fma(2.0, quadratic, 1.0))
    centre = clip(law.centre, -LARGEST_SHIFT, LARGEST_SHIFT)
    drawn = fma(law.spread * noise, 1.0 + quadratic + cubic, centre)
    squares = (noise - drawn) * (noise + drawn)
    increment = drawn * (1 / root)
    store(block, LOG_DENSITY_RATIO, fma(0.5, squares, load(block, LOG_DENSITY_RATIO)))
    store(block, JACOBIAN, load(block, JACOBIAN) * jacobian)
    store(block, TOTAL, load(block, TOTAL) + increment)
    store(block, TREND, fma(context.guide.trend[number], increment, load(block, TREND)))
    store(w, number, increment)
    return increment


_advance = make_euler_advance(_propose_step)


@specialised
def advance_stepwise(scheme: Any, state: np.ndarray, noise: np.ndarray, context: Context) -> None:
    """Take a period's steps, each drawn given what is left of its observation."""
    _advance(scheme, state, noise, context)
