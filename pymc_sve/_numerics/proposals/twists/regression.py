"""A twist that is fitted by regression, for dynamics that have none in closed form.

Like the iterated auxiliary particle filter (Guarniero, Johansen and Lee, 2017), it records runs of
the filter and then fits the twist backwards in time. Reweighted by the next period's new
look-ahead, a period's particles stand for the smoothing distribution. Two shifts of the increments
are regressed on that sample. The look-ahead is changed so that the particles entering the period
match the sample in the means of their features. Runs at several parameter values are pooled, so
that the twist suits them all.

Its coefficients have shape (periods, 3, FEATURE_COUNT + 3): the look-ahead and the two shifts, each
a clipped affine function of the features.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ...cloud import LOG_WEIGHT, STATE
from ...noise import uniform_beside
from ...parameters import Parameters
from ...simd.elementary import clip, exp
from ...simd.jit import inlined, specialised
from ...simd.lanes import Lanes, broadcast, fma, in_any, load, store, where
from ..rows import FEATURE_COUNT, FEATURES, FORECAST, STATISTICS
from . import GaussianFactor, Training, TrainingRuns, no_factor, normalise

LOOKAHEAD_PART, TOTAL_PART, TREND_PART = range(3)
# A part's entries after the features' coefficients.
OFFSET, BOUND, SPREAD = range(FEATURE_COUNT, FEATURE_COUNT + 3)

_FAR_PERIODS = 12
_MIRRORED, _SMALL_SHIFT = 0.15, 0.3
_FEWEST_EFFECTIVE = 30.0  # also the prior's weight, in particles, for changing nothing
_RIDGE = 0.03 * np.eye(FEATURE_COUNT)
_SPREAD_RANGE = (0.75, 2.0)
# Each part is clipped at a multiple of its root mean square in the sample, and at a fixed size.
# Unclipped, a particle far from the sample is pushed further out and takes the cloud with it.
_BOUND_MULTIPLES = np.array([4.0, 2.0, 2.0])
_LARGEST_LOOKAHEAD, _LARGEST_SHIFT = 10.0, 6.0
# A twist for one parameter value is never used far from its sample, and must reach a shock's tail.
_LARGEST_UNPOOLED_LOOKAHEAD = 40.0
_HALF_STRENGTH_AT = 0.9  # in log lam or log nu
# The recorded rows, in the order of `training`.
_LOG_WEIGHT, _NOISE, _FEATURES = 0, slice(1, 3), slice(3, None)


@specialised
def features(dynamics: Any, guide: Any, near: Lanes, far: Lanes) -> Any:
    """FEATURE_COUNT functions of two forecasts of x. This is all that it needs of a dynamics."""
    raise NotImplementedError


@inlined
def _evaluate(part: np.ndarray, block: np.ndarray) -> Lanes:
    value = broadcast(part[OFFSET])
    for feature in range(FEATURE_COUNT):
        value = fma(part[feature], load(block, FEATURES + feature), value)
    return clip(value, -part[BOUND], part[BOUND])


class RegressionTwist(NamedTuple):
    table: np.ndarray
    mirrored: float  # the share of the particles that a large shift sends the opposite way
    has_trend: bool  # A period of one step has none.

    @classmethod
    def of(
        cls, coefficients: np.ndarray, pseudo_observations: np.ndarray, scheme: Any
    ) -> "RegressionTwist":
        mirrored = _MIRRORED if scheme.dynamics.takes_size() else 0.0
        return cls(coefficients, mirrored, scheme.steps > 1)

    @staticmethod
    def profiles(near: np.ndarray, steps: int, periods: int) -> list[np.ndarray]:
        far = np.linspace(1.0, 0.0, min(_FAR_PERIODS, periods) * steps + 2)[:-1]
        return [near, far / far.sum()]

    @staticmethod
    def training() -> Training:
        rows = [LOG_WEIGHT, STATISTICS, STATISTICS + 1, *range(FEATURES, STATE)]
        return Training(rows, particles=2048, passes=1, adapted=True, portable=False)

    @staticmethod
    def refitted(coefficients: np.ndarray, recorded: TrainingRuns, pooled: bool) -> np.ndarray:
        refined = coefficients.copy() if len(coefficients) else _neutral(len(recorded.clouds))
        largest = _LARGEST_LOOKAHEAD if pooled else _LARGEST_UNPOOLED_LOOKAHEAD
        _go_backwards(refined, recorded, np.array([largest, _LARGEST_SHIFT, _LARGEST_SHIFT]))
        return refined

    @staticmethod
    def carried(coefficients: np.ndarray, trained_at: Parameters, now: Parameters) -> np.ndarray:
        """Weakened with distance: in a wide posterior's tails, a full twist would add noise."""
        if not len(coefficients):
            return coefficients
        pairs = ((trained_at[name], now[name]) for name in ("lam", "nu"))
        distance = max(abs(math.log((a + 1e-100) / (b + 1e-100))) for a, b in pairs)
        strength = 1 / (1 + (distance / _HALF_STRENGTH_AT) ** 4)
        weakened = strength * coefficients
        weakened[:, :, SPREAD] += 1 - strength
        return weakened

    def prepare(self, scheme: Any, guide: Any) -> None:
        pass

    def forecast_count(self) -> int:
        return 2

    def store_features(self, dynamics: Any, guide: Any, block: np.ndarray) -> None:
        near, far = load(block, FEATURES), load(block, FEATURES + 1)
        store(block, FORECAST, near)
        values = features(dynamics, guide, near, far)
        for feature in range(FEATURE_COUNT):
            store(block, FEATURES + feature, values[feature])

    def look_ahead(self, period: int, block: np.ndarray) -> Lanes:
        if len(self.table) == 0:
            return broadcast(0.0)
        return _evaluate(self.table[period, LOOKAHEAD_PART], block)

    def gaussian_factor(self, period: int, block: np.ndarray) -> GaussianFactor:
        return no_factor()

    def shifted_normals(self, period: int, block: np.ndarray, total: Lanes, trend: Lanes) -> Any:
        """Where the variance is |V|, a V far below zero explains a large return as well as one far
        above. One shift would bet on one of them, and leave the other to rare, huge weights.
        """
        slope = broadcast(1.0)
        if len(self.table):
            by_total, by_trend = self.table[period, TOTAL_PART], self.table[period, TREND_PART]
            # The shifts, in the units of the normals.
            a = _evaluate(by_total, block) * (1 / by_total[SPREAD])
            b = _evaluate(by_trend, block) * (self.has_trend / by_trend[SPREAD])
            size = fma(a, a, b * b)
            share = self.mirrored * clip(size - _SMALL_SHIFT, 0.0, 1.0)
            if in_any(share > 0.0):
                turn = where(uniform_beside(total, 0) < share, -2.0, broadcast(0.0))
                total, trend = fma(turn, a, total), fma(turn, b, trend)
                # The log odds of the opposite shift, and those of the one that was taken.
                odds = -2.0 * fma(a, total, fma(b, trend, size))
                drawn = where(turn < 0.0, odds, 0.0)
                slope = 1.0 / fma(share, exp(odds - drawn), (1.0 - share) * exp(-1.0 * drawn))
        store(block, STATISTICS, total)
        store(block, STATISTICS + 1, trend)
        if len(self.table) == 0:
            return total, trend, slope, 1.0
        spread, trend_spread = by_total[SPREAD], by_trend[SPREAD]
        return spread * (total + a), trend_spread * (trend + b), spread * slope, trend_spread

    def store_statistics(self, block: np.ndarray, total: Lanes, trend: Lanes) -> None:
        pass


def _go_backwards(table: np.ndarray, recorded: TrainingRuns, bounds: np.ndarray) -> None:
    (periods, runs), old = recorded.resampled.shape, table[:, LOOKAHEAD_PART].copy()
    for period in range(periods - 1, 0, -1):
        before, after = recorded.clouds[period - 1], recorded.clouds[period].astype(np.float64)
        smoothed = after[_LOG_WEIGHT]
        if period < periods - 1:
            smoothed += _values(table[period + 1, LOOKAHEAD_PART], after[_FEATURES])
            smoothed -= _values(old[period + 1], after[_FEATURES])
        entering = recorded.entering(slice(period - 1, period))[0]
        inherited = (
            before[_FEATURES].take(recorded.ancestors[period - 1], axis=1).astype(np.float64)
        )
        parts = table[period]
        _refit(parts, inherited, after[_NOISE], entering, smoothed.reshape(runs, -1))
        parts[:, BOUND] = np.minimum(parts[:, BOUND], bounds)


def _values(part: np.ndarray, features: np.ndarray) -> np.ndarray:
    return (part[:OFFSET] @ features + part[OFFSET]).clip(-part[BOUND], part[BOUND])


def _neutral(periods: int) -> np.ndarray:
    twist = np.zeros((periods, 3, FEATURE_COUNT + 3))
    twist[:, :, SPREAD] = 1.0
    return twist


def _refit(
    parts: np.ndarray,
    features: np.ndarray,
    noise: np.ndarray,
    log_entering: np.ndarray,
    log_smoothed: np.ndarray,
) -> None:
    """Update one period's three parts in place."""
    entering, smoothed = normalise(log_entering), normalise(log_smoothed)
    power = 1.0
    while smoothed @ smoothed > 1 / _FEWEST_EFFECTIVE and power > 0.05:
        # Too few particles reach the target: go part of the way, and on in the next pass.
        power *= 0.7
        smoothed = normalise(log_entering + power * (log_smoothed - log_entering))
    shrinkage = _FEWEST_EFFECTIVE * (smoothed @ smoothed)
    both = (entering + smoothed) / 2

    centre = features @ smoothed
    centred = features - centre[:, None]
    size = np.sqrt((centred * centred) @ both) + 1e-6
    x = centred / size[:, None]
    weighted = x * smoothed
    smoothed_moments, entering_moments = weighted @ x.T, (x * entering) @ x.T
    penalty = shrinkage * entering_moments + _RIDGE

    # The shifts: a ridge regression of the noise on the features, under the smoothing weights.
    shifts = parts[TOTAL_PART:]
    deviation = noise * shifts[:, SPREAD, None]
    mean = deviation @ smoothed
    slopes = dposv(smoothed_moments + penalty, weighted @ deviation.T)[1].T
    residual = deviation - mean[:, None] - slopes @ x
    variance = (residual * residual) @ smoothed + shrinkage * shifts[:, SPREAD] ** 2
    shifts[:, :OFFSET] += slopes / size
    shifts[:, OFFSET] += mean - slopes @ (centre / size)
    shifts[:, SPREAD] = np.sqrt(variance / (1 + shrinkage)).clip(*_SPREAD_RANGE)

    # The look-ahead: one Newton step towards equal means of the features.
    gap = x @ entering
    curvature = (entering_moments - np.outer(gap, gap) + smoothed_moments) / 2
    lookahead = parts[LOOKAHEAD_PART]
    lookahead[:OFFSET] -= dposv(curvature + penalty, gap)[1] / size
    lookahead[OFFSET] = -lookahead[:OFFSET] @ centre

    squares = (parts[:, :OFFSET] @ features + parts[:, OFFSET, None]) ** 2
    typical = np.sqrt(np.append(squares[LOOKAHEAD_PART] @ both, squares[TOTAL_PART:] @ smoothed))
    parts[:, BOUND] = _BOUND_MULTIPLES * typical
