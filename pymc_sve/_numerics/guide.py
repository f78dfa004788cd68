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

from .cloud import (
    CORRECTION,
    FEATURE_COUNT,
    FEATURES,
    FORECAST,
    JACOBIAN,
    MODES,
    TILT_NOISE,
    TOTAL_NOISE,
)
from .dynamics import Dynamics, features, later_growth, outlook
from .elementary import clip
from .jit import inlined
from .lanes import Lanes, broadcast, fma, load, store, where
from .measurements import Measurement, Progress, aim_period, aim_step, is_observed
from .scheme import make_advance

# A twist has shape (periods, 3, FEATURE_COUNT + 3). Each of its three parts is a clipped affine
# function of the features, with these entries after the features' coefficients.
LOOKAHEAD_PART, TOTAL_PART, TILT_PART = range(3)
OFFSET, BOUND, SPREAD = range(FEATURE_COUNT, FEATURE_COUNT + 3)

_LARGEST_SHIFT = 5.0


class Guide(NamedTuple):
    active: bool
    stepwise: bool  # aim at the observation again in every step, rather than once a period
    response: float  # how far a standard deviation of one period's noise moves x
    unit: float  # a typical size of V
    narrowing: float  # how much of a linear model's certainty to believe
    forms: np.ndarray  # (level, near or far, modes + 1): see scheme.expected_average
    tilt: np.ndarray  # over a period's steps, with mean zero and mean square one
    twist: np.ndarray  # no rows if there is none


class Aim(NamedTuple):
    """What guides one block of particles through one period."""

    guide: Guide
    dynamics: Dynamics
    measurement: Measurement
    period: int
    block: np.ndarray


@inlined
def forecasts(forms: np.ndarray, state: np.ndarray, modes: int) -> tuple[Lanes, Lanes]:
    """Expected x behind the next observation, and over the next several periods."""
    near, far = broadcast(forms[0, modes]), broadcast(forms[1, modes])
    for mode in range(modes):
        u = load(state, MODES + mode)
        near, far = fma(forms[0, mode], u, near), fma(forms[1, mode], u, far)
    return near, far


@inlined
def store_features(
    dynamics: Dynamics, guide: Guide, block: np.ndarray, near: Lanes, far: Lanes
) -> None:
    values = features(dynamics, guide, near, far)
    for feature in range(FEATURE_COUNT):
        store(block, FEATURES + feature, values[feature])


@inlined
def evaluate(part: np.ndarray, block: np.ndarray) -> Lanes:
    value = broadcast(part[OFFSET])
    for feature in range(FEATURE_COUNT):
        value = fma(part[feature], load(block, FEATURES + feature), value)
    return clip(value, -part[BOUND], part[BOUND])


@inlined
def _aimed_total(aim: Aim) -> tuple[Lanes, Lanes]:
    """Mean and standard deviation of the standardised total, given the observation."""
    guide, dynamics, measurement, period, block = aim
    if guide.stepwise or not is_observed(measurement, period):
        return broadcast(0.0), broadcast(1.0)
    expected = outlook(dynamics, guide, load(block, FORECAST))
    mean, spread = aim_period(measurement, period, guide, expected)
    return clip(mean, -_LARGEST_SHIFT, _LARGEST_SHIFT), where(spread > 1e-3, spread, 1e-3)


@inlined
def steer(aim: Aim, increments: np.ndarray) -> None:
    """Shift a period's Brownian increments, and store the correction to the weight."""
    guide, period, block = aim.guide, aim.period, aim.block
    steps = len(guide.tilt)
    total = tilt = broadcast(0.0)
    for step in range(steps):
        total += load(increments, step)
        tilt = fma(guide.tilt[step], load(increments, step), tilt)
    mean, spread = _aimed_total(aim)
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
def _aimed(w: np.ndarray, step: int, size: Lanes, root: Lanes, sums: Any, aim: Aim) -> Lanes:
    guide, dynamics, measurement, period, block = aim
    steps = len(guide.tilt)
    later = steps - 1 - step
    progress = Progress(later, size, root, later_growth(dynamics, guide, later), sums[0], sums[1])
    mean, spread = aim_step(measurement, period, guide, progress)
    limit = _LARGEST_SHIFT / math.sqrt(steps)
    noise = load(w, step)
    increment = fma(spread, noise, clip(mean, -limit, limit))
    squares = (noise - increment) * (noise + increment)
    store(block, CORRECTION, fma(0.5 * steps, squares, load(block, CORRECTION)))
    store(block, JACOBIAN, load(block, JACOBIAN) * spread)
    store(w, step, increment)
    return increment


advance_aiming = make_advance(_aimed)
