"""Steering particles towards the data.

The guide draws two directions of a period's increments, their total and their tilt from early to
late, from shifted normals, and leaves the rest as a Brownian bridge. Where V changes much within a
period, it instead aims each step at what is left of the return. A twist refines either with what
warm-up has learned for each period: further shifts, and a look-ahead to later observations. Both
cancel in the weights, so any values leave the likelihood estimate unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .cloud import CORRECTION, FEATURE_COUNT, FEATURES, FORECAST, JACOBIAN, TILT_NOISE, TOTAL_NOISE
from .elementary import clip
from .jit import inlined
from .lanes import Lanes, broadcast, fabs, fma, load, sqrt, store, where
from .scheme import MODES, make_advance

# A twist has shape (periods, 3, FEATURE_COUNT + 3). Each of its three parts is a clipped affine
# function of the features, with these entries after the features' coefficients.
LOOKAHEAD_PART, TOTAL_PART, TILT_PART = range(3)
OFFSET, BOUND, SPREAD = range(FEATURE_COUNT, FEATURE_COUNT + 3)

_LARGEST_SHIFT = 5.0


class Guide(NamedTuple):
    """The next observation is taken as linear in the period's standardised total increment x.

    Returns are r + sqrt(F) (rho x + sqrt(1 - rho^2) noise), for the forecast F of V. Direct
    observations are F + response sqrt|F| x + sigma noise.
    """

    active: bool
    leverage: bool  # returns, rather than direct observations
    stepwise: bool  # aim at the return again in every step, rather than once a period
    r: float
    rho: float
    sigma: float
    response: float
    floor: float  # what one period's noise adds to |V| near zero
    unit: float  # a typical size of V
    narrowing: float  # how much of the linear model's certainty to believe
    forms: np.ndarray  # (level, near or far, modes + 1): see scheme.expected_average
    tilt: np.ndarray  # over a period's steps, with mean zero and mean square one
    twist: np.ndarray  # no rows if there is none


@inlined
def forecasts(forms: np.ndarray, state: np.ndarray, modes: int) -> tuple[Lanes, Lanes]:
    """Expected V behind the next observation, and over the next several periods."""
    near, far = broadcast(forms[0, modes]), broadcast(forms[1, modes])
    for mode in range(modes):
        u = load(state, MODES + mode)
        near, far = fma(forms[0, mode], u, near), fma(forms[1, mode], u, far)
    return near, far


@inlined
def store_features(guide: Guide, block: np.ndarray, near: Lanes, far: Lanes) -> None:
    """Features on the square-root scale, on which V's noise has constant size."""
    near, far = near * (1 / guide.unit), far * (1 / guide.unit)
    floor = guide.floor / guide.unit
    near_root, far_root = sqrt(fabs(near) + floor), sqrt(fabs(far) + floor)
    reciprocal = 1.0 / (near_root * far_root)
    x, y = near * reciprocal * far_root, far * reciprocal * near_root
    store(block, FEATURES, x)
    store(block, FEATURES + 1, y)
    store(block, FEATURES + 2, x * x)
    store(block, FEATURES + 3, x * y)
    store(block, FEATURES + 4, y * y)
    store(block, FEATURES + 5, near_root)
    store(block, FEATURES + 6, reciprocal * far_root)
    store(block, FEATURES + 7, far_root)


@inlined
def evaluate(part: np.ndarray, block: np.ndarray) -> Lanes:
    value = broadcast(part[OFFSET])
    for feature in range(FEATURE_COUNT):
        value = fma(part[feature], load(block, FEATURES + feature), value)
    return clip(value, -part[BOUND], part[BOUND])


@inlined
def _linear_posterior(guide: Guide, observation: float, forecast: Lanes) -> tuple[Lanes, Lanes]:
    """Mean and standard deviation of the standardised total, given the observation."""
    if math.isnan(observation) or guide.stepwise:
        return broadcast(0.0), broadcast(1.0)
    size = fma(guide.floor, 1 - 1 / len(guide.tilt), fabs(forecast))
    if guide.leverage:
        mean = guide.rho * (observation - guide.r) / sqrt(size)
        spread = broadcast(math.sqrt(1 - guide.narrowing * guide.rho**2))
    else:
        slope = guide.response * sqrt(size)
        gain = slope / fma(slope, slope, guide.sigma**2)
        mean = gain * (observation - forecast)
        spread = sqrt(1.0 - guide.narrowing * gain * slope)
    return clip(mean, -_LARGEST_SHIFT, _LARGEST_SHIFT), where(spread > 1e-3, spread, 1e-3)


@inlined
def steer(
    guide: Guide, period: int, observation: float, block: np.ndarray, increments: np.ndarray
) -> None:
    """Shift a period's Brownian increments, and store the correction to the weight."""
    steps = len(guide.tilt)
    total = tilt = broadcast(0.0)
    for step in range(steps):
        total += load(increments, step)
        tilt = fma(guide.tilt[step], load(increments, step), tilt)
    mean, spread = _linear_posterior(guide, observation, load(block, FORECAST))
    standard, new_tilt, jacobian = total, tilt, spread
    if len(guide.twist):
        total_part, tilt_part = guide.twist[period, TOTAL_PART], guide.twist[period, TILT_PART]
        standard = fma(total_part[SPREAD], total, evaluate(total_part, block))
        jacobian = jacobian * total_part[SPREAD]
        if steps > 1:
            new_tilt = fma(tilt_part[SPREAD], tilt, evaluate(tilt_part, block))
            jacobian = jacobian * tilt_part[SPREAD]
    new_total = fma(spread, standard, mean)
    squares = total * total + tilt * tilt - new_total * new_total - new_tilt * new_tilt
    store(block, CORRECTION, 0.5 * squares)
    store(block, JACOBIAN, jacobian)
    store(block, TOTAL_NOISE, total)
    store(block, TILT_NOISE, tilt)
    total_shift, tilt_shift = (new_total - total) * (1 / steps), (new_tilt - tilt) * (1 / steps)
    for step in range(steps):
        shifted = fma(guide.tilt[step], tilt_shift, load(increments, step) + total_shift)
        store(increments, step, shifted)


@inlined
def _aimed(w: np.ndarray, step: int, size: Lanes, sums: Any, context: Any) -> Lanes:
    """An increment given the rest of the return, as if |V| stayed put. The last one is exact."""
    guide, observation, block = context
    steps = len(guide.tilt)
    later = steps - 1 - step
    residual = fma(-guide.rho, sums[0], observation - guide.r)
    # Both variances are in units of one step. Near zero, |V| grows with the time left.
    variance = fma(
        later + 1.0, size, (1 - guide.rho**2) * sums[1] + 2 * guide.floor * later**2 / steps
    )
    pull = guide.rho * sqrt(size) / (variance + 1e-12 * guide.unit)
    limit = _LARGEST_SHIFT / math.sqrt(steps)
    spread = sqrt(1.0 - guide.rho * pull * sqrt(size))
    noise = load(w, step)
    increment = fma(spread, noise, clip(pull * residual, -limit, limit))
    squares = (noise - increment) * (noise + increment)
    store(block, CORRECTION, fma(0.5 * steps, squares, load(block, CORRECTION)))
    store(block, JACOBIAN, load(block, JACOBIAN) * spread)
    store(w, step, increment)
    return increment


advance_aiming = make_advance(_aimed)
