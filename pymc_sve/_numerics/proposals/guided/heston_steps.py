"""The guided proposal for the implicit scheme: each step's score, given what is left of the return.

The period's later steps are taken as one, with a score of its own. The return's standardised
residual is linearised in the two scores, which makes their law normal: one Gauss-Newton step.
"""

import math
from typing import Any

import numpy as np

from ...cloud import STATE
from ...dynamics import variance_at
from ...measurements.returns import Returns
from ...measurements.tails import LARGEST_DF, degrees_of_freedom
from ...schemes.euler import Step
from ...schemes.implicit import growth, increments_behind, make_implicit_advance
from ...simd.elementary import clip
from ...simd.jit import inlined
from ...simd.lanes import Lanes, broadcast, fma, load, sqrt, store
from .. import twists
from ..rows import JACOBIAN
from .given_return import as_normal, rest_of_span
from .guide import StepLaw, is_guiding
from .increments import Context, draw_from, propose_period
from .proposal import Guided, GuidedProposal


@inlined
def _law_given_return(now: Step, half: Lanes, context: Context) -> StepLaw:
    guide, _, dynamics, returns, period, block = context
    steps, rho, df = len(guide.trend), returns.rho, degrees_of_freedom(returns.tails)
    later, length, fitted = steps - 1 - now.number, 1 / steps, guide.calibration
    # A step's Z moves the mean of each later U by `carried`. The two lifts are the slopes of the
    # period's summed U, in this step's Z and in that of the later steps together.
    carried = guide.later_response[now.number] * math.sqrt(length) if later else 0.0
    carried *= dynamics.shrinkage**2
    lift = dynamics.lift + later * carried
    later_lift = dynamics.lift + 0.5 * (later - 1) * carried if later else 0.0
    root, later_mean = (
        now.root * math.sqrt(length),
        later * length * variance_at(dynamics, now.upcoming),
    )

    # The standardised residual at scores of zero, and how fast it falls with each Z.
    unexplained, others = rest_of_span(returns, period, block[STATE:], now.size)
    precision = 1.0 / fma(length, now.sizes + now.size, fma(others, 1 / (1 - rho**2), later_mean))
    scale = sqrt(precision * (1 / (1 - rho**2)))
    error = fma(-rho, now.leverage, unexplained) * scale
    stretch = 0.5 * error * precision
    slope, later_fall = (
        root * fma(stretch, lift, rho * scale),
        fma(stretch, later_lift, rho * scale),
    )
    # Each score's density leans to the left, and the return's normalising constant adds to that.
    centre = 0.0 - fma(0.5 * lift * root, precision, half)
    error = fma(0.5 * later_lift, later_fall, error - slope * centre)

    signal = fma(slope, slope, later_mean * later_fall * later_fall)
    noise, widening = broadcast(1.0), broadcast(0.0)
    if df < LARGEST_DF:
        noise, widening = as_normal(df, noise, signal, error * error, fitted)
    gain = slope / (signal + noise)
    explained = clip(gain * slope, 0.0, 1 - 1e-6)
    spread, skewness = (
        sqrt(fma(explained, widening - 1.0, 1.0)),
        clip(2 * half, 0.0, 2.0) * explained,
    )
    tails = fma(fitted.student_tails / df * explained, explained, fitted.score_tails * skewness)
    skew = -fitted.score_skew * skewness * spread
    return StepLaw(fma(gain, error, centre), spread * fma(-2.0, tails, 1.0), skew, tails)


@inlined
def _propose_score(rows: np.ndarray, now: Step, half: Lanes, context: Any) -> Lanes:
    """The first half of the rows ends with the scores, and the second with their excesses."""
    block, steps, zero = context.block, len(context.guide.trend), broadcast(0.0)
    law = StepLaw(zero, broadcast(1.0), zero, zero)
    if context.guide.adapted and is_guiding(context.measurement, context.period):
        law = _law_given_return(now, half, context)
    w = draw_from(law, rows, now.number, context)
    half = half * (w * math.sqrt(steps))
    grown, hypotenuse = growth(half)
    # A score's density over the normal one, 2m / (m + U).
    ratio = 1.0 / (grown * hypotenuse)
    store(block, JACOBIAN, load(block, JACOBIAN) * ratio)
    store(rows, steps + now.number, 1.0 - ratio)
    return w


_advance = make_implicit_advance(_propose_score)


class GuidedScores(Guided):
    def propagate(self, system: Any, period: int, block: np.ndarray, noise: np.ndarray) -> None:
        guide, twist = self
        factor = twists.gaussian_factor(twist, period, block)
        context = Context(guide, factor, system.fine.dynamics, system.measurement, period, block)
        propose_period(context, twist, noise, True)
        _advance(system.fine, block[STATE:], noise, context)


class ImplicitProposal(GuidedProposal):
    compiled_part = GuidedScores

    @staticmethod
    def suits(dynamics: Any, measurement: Any) -> bool:
        return measurement is Returns

    def increments(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        scores, excess = np.split(rows, 2, axis=1)
        return increments_behind(scores, excess, rng)
