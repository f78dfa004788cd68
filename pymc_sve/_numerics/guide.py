"""Steering particles towards the data.

The guide draws two directions of a period's increments, their total and their tilt from early to
late, in the light of the period's observation and of a twist, and leaves the rest as a Brownian
bridge. Where V changes much within a period, it instead aims each step at what is left of the
return. All of this cancels in the weights, so it cannot bias the likelihood estimate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .cloud import CORRECTION, FORECAST, JACOBIAN, TOTAL
from .dynamics import Dynamics, later_outlook, outlook
from .elementary import clip
from .jit import inlined
from .lanes import Lanes, broadcast, fma, load, sqrt, store, where
from .measurements import Measurement, Progress, aim_period, aim_step, is_observed
from .scheme import Step, make_advance
from .twists import Lean, Twist, note, nudge

_LARGEST_SHIFT = 8.0


class Guide(NamedTuple):
    active: bool
    aimed: bool  # at each period's own observation; otherwise the twist alone steers
    stepwise: bool  # aim again in every step, rather than once a period
    response: float  # how far a standard deviation of one period's noise moves x
    unit: float  # a typical size of V
    narrowing: float  # how much of a linear model's certainty to believe
    profiles: np.ndarray  # (level, steps ahead, WIDTH) of the twist's forecasts ...
    forms: np.ndarray  # ... and (level, modes + 1, WIDTH) that give them; see scheme.pull_back
    tilt: np.ndarray  # over a period's steps, with mean zero and mean square one
    later_tilt: np.ndarray  # its sum over the steps after each
    later_response: np.ndarray  # how far a standard deviation of each step moves their mean x


class Aim(NamedTuple):
    """What guides one block of particles through one period."""

    guide: Guide
    lean: Lean
    dynamics: Dynamics
    measurement: Measurement
    period: int
    block: np.ndarray


@inlined
def _total_law(aim: Aim) -> tuple[Lanes, Lanes]:
    """Mean and standard deviation of the standardised total, given the observation and the lean."""
    guide, lean, dynamics, measurement, period, block = aim
    mean, spread = broadcast(0.0), broadcast(1.0)
    if guide.aimed and is_observed(measurement, period):
        expected = outlook(dynamics, guide, load(block, FORECAST))
        mean, spread = aim_period(measurement, period, guide, expected)
        mean, spread = (
            clip(mean, -_LARGEST_SHIFT, _LARGEST_SHIFT),
            where(spread > 1e-3, spread, 1e-3),
        )
    mean = fma(spread * spread, lean.total, mean)
    if lean.curvature:
        shrink = 1.0 / fma(lean.curvature * spread, spread, 1.0)
        mean, spread = mean * shrink, spread * sqrt(shrink)
    return mean, spread


@inlined
def steer(aim: Aim, twist: Twist, increments: np.ndarray, stepwise: bool) -> None:
    """Shift a period's Brownian increments, and store the correction to the weight."""
    guide, period, block = aim.guide, aim.period, aim.block
    steps = len(guide.tilt)
    total = tilt = broadcast(0.0)
    for step in range(steps):
        total += load(increments, step)
        tilt = fma(guide.tilt[step], load(increments, step), tilt)
    new_total, new_tilt, total_slope, tilt_slope = nudge(twist, period, block, total, tilt)
    jacobian = broadcast(total_slope * tilt_slope if steps > 1 else total_slope)
    if not stepwise:
        mean, spread = _total_law(aim)
        new_total, jacobian = fma(spread, new_total, mean), jacobian * spread
        new_tilt += aim.lean.tilt
    if steps == 1:
        new_tilt = tilt
    squares = total * total + tilt * tilt - new_total * new_total - new_tilt * new_tilt
    store(block, CORRECTION, 0.5 * squares)
    store(block, JACOBIAN, jacobian)
    store(block, TOTAL, 0.0)
    note(twist, block, (total, tilt), (new_total, new_tilt))
    total_shift, tilt_shift = (new_total - total) * (1 / steps), (new_tilt - tilt) * (1 / steps)
    for step in range(steps):
        shifted = fma(guide.tilt[step], tilt_shift, load(increments, step) + total_shift)
        store(increments, step, shifted)


@inlined
def _progress(now: Step, aim: Aim) -> Progress:
    """The lean's law for this step's standardised increment, and for the sum of those after it."""
    guide, lean = aim.guide, aim.lean
    steps = len(guide.tilt)
    later, bend, scale = steps - 1 - now.number, lean.curvature / steps, 1 / math.sqrt(steps)
    common = fma(-lean.curvature, load(aim.block, TOTAL), lean.total) * scale
    own_pull = fma(guide.tilt[now.number] * scale, lean.tilt, common)
    later_pull = fma(guide.later_tilt[now.number] * scale, lean.tilt, later * common)
    shared, later_share = bend / (1 + bend * (later + 1)), 1 / (1 + bend * later)
    mean = fma(-shared, own_pull + later_pull, own_pull)
    later_root, growth = now.root, broadcast(0.0)
    if later:
        later_root, growth = later_outlook(aim.dynamics, guide, now, mean)
    return Progress(
        now=now,
        later=later,
        mean=mean,
        variance=1 - shared,
        later_mean=later_share * fma(-bend * later, mean, later_pull),
        later_slope=-bend * later * later_share,
        later_variance=later * later_share,
        later_root=later_root,
        growth=growth,
    )


@inlined
def _aimed(w: np.ndarray, now: Step, aim: Any) -> Lanes:
    block, root = aim.block, math.sqrt(len(aim.guide.tilt))
    shape = aim_step(aim.measurement, aim.period, aim.guide, _progress(now, aim))
    noise = load(w, now.number) * root
    bend = shape.skew * noise
    cubic = fma(0.5 * bend, bend, shape.tails * noise * noise)
    jacobian = shape.spread * fma(3.0, cubic, fma(2.0, bend, 1.0))
    centre = clip(shape.centre, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    drawn = fma(shape.spread * noise, 1.0 + bend + cubic, centre)
    squares = (noise - drawn) * (noise + drawn)
    increment = drawn * (1 / root)
    store(block, CORRECTION, fma(0.5, squares, load(block, CORRECTION)))
    store(block, JACOBIAN, load(block, JACOBIAN) * jacobian)
    store(block, TOTAL, load(block, TOTAL) + increment)
    store(w, now.number, increment)
    return increment


advance_aiming = make_advance(_aimed)
