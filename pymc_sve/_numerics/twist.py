"""Learning a twist: for each period, where later observations want the particles to be.

A pass records filter runs, then goes backwards through them. Reweighted by the next period's new
look-ahead, a period's particles stand for the smoothing distribution. The shifts are regressed on
that sample, and the look-ahead is tilted so that the particles entering the period match it in the
means of their features. Runs at several parameter values are pooled, so the twist suits them all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .cloud import FEATURE_COUNT, FEATURES, LOG_WEIGHT, LOOKAHEAD, STATE, TILT_NOISE, TOTAL_NOISE
from .dynamics import Parameters
from .filter import Filter, Setting
from .guide import BOUND, LOOKAHEAD_PART, OFFSET, SPREAD, TOTAL_PART
from .lanes import WIDTH

_PARTICLES_PER_PASS = 2048
_MOST_RECORDED = 5_200_000  # particles times periods, about 270 MB
_FEWEST_EFFECTIVE = 30.0  # also the prior's weight, in particles, for changing nothing
_RIDGE = 0.03 * np.eye(FEATURE_COUNT)
_SPREAD_RANGE = (0.75, 2.0)
# Each part is clipped at a multiple of its root mean square in the sample, and at a fixed size.
# Unclipped, a particle far from the sample is pushed further out and takes the cloud with it.
_BOUND_MULTIPLES = np.array([4.0, 2.0, 2.0])
_LARGEST_BOUNDS = np.array([5.0, 3.0, 3.0])
# A twist for one parameter value is never used far from its sample, and must reach a shock's tail.
SHOCK_BOUNDS = np.array([40.0, 6.0, 6.0])
_HALF_STRENGTH_AT = 0.9  # in log lam or log nu

_ROWS = [LOG_WEIGHT, LOOKAHEAD, TOTAL_NOISE, TILT_NOISE, *range(FEATURES, STATE)]


class _History(NamedTuple):
    clouds: np.ndarray  # (periods, _ROWS, particles of all runs)
    ancestors: np.ndarray  # (periods, particles of all runs)
    resampled: np.ndarray  # (periods, runs)


def refine_twist(
    filter_: Filter,
    settings: Sequence[Setting],
    twist: np.ndarray,
    rng: np.random.Generator,
    bounds: np.ndarray = _LARGEST_BOUNDS,
) -> np.ndarray:
    """One pass of improvement on `twist`, which may be `NO_TWIST`."""
    periods = len(filter_.observations)
    pooled = min(_PARTICLES_PER_PASS, _MOST_RECORDED // periods)
    particles = pooled // len(settings) // WIDTH * WIDTH
    if particles == 0:
        return twist
    history = _record(filter_, settings, particles, twist, rng)
    runs = history.resampled.shape[1]
    if runs == 0:
        return twist
    refined = twist.copy() if len(twist) else _neutral(periods)
    for period in range(periods - 1, 0, -1):
        before, after = history.clouds[period - 1], history.clouds[period].astype(np.float64)
        smoothed = after[0] - after[1]
        if period < periods - 1:
            part = refined[period + 1, LOOKAHEAD_PART]
            smoothed += (part[:OFFSET] @ after[4:] + part[OFFSET]).clip(-part[BOUND], part[BOUND])
        entering = before[0].reshape(runs, -1) * ~history.resampled[period - 1, :, None]
        features = before[4:].take(history.ancestors[period - 1], axis=1).astype(np.float64)
        parts = refined[period]
        _refit(parts, features, after[2:4], entering, smoothed.reshape(runs, -1))
        parts[:, BOUND] = np.minimum(parts[:, BOUND], bounds)
    return refined


def faded(twist: np.ndarray, learned_at: Parameters, now: Parameters) -> np.ndarray:
    """The twist, weakened as the dynamics move away from those that it was learned for.

    In the tails of a wide posterior a full twist adds noise, and chains would stick there.
    """
    pairs = ((learned_at[name], now[name]) for name in ("lam", "nu"))
    distance = max(abs(math.log((a + 1e-100) / (b + 1e-100))) for a, b in pairs)
    strength = 1 / (1 + (distance / _HALF_STRENGTH_AT) ** 4)
    weakened = strength * twist
    weakened[:, :, SPREAD] += 1 - strength
    return weakened


def _neutral(periods: int) -> np.ndarray:
    twist = np.zeros((periods, 3, FEATURE_COUNT + 3))
    twist[:, :, SPREAD] = 1.0
    return twist


def _record(
    filter_: Filter,
    settings: Sequence[Setting],
    particles: int,
    twist: np.ndarray,
    rng: np.random.Generator,
) -> _History:
    """Run the filter once for each setting, and keep the runs that reach the end."""
    periods = len(filter_.observations)
    clouds = np.empty((periods, len(_ROWS), len(settings) * particles), dtype=np.float32)
    ancestors = np.empty((periods, len(settings) * particles), dtype=np.int32)
    resampled = np.empty((periods, len(settings)), dtype=np.bool_)
    kept = 0

    def watch(period: int, cloud: np.ndarray, _: object) -> None:
        rows = cloud.take(_ROWS, axis=1).transpose(1, 0, 2).reshape(len(_ROWS), -1)
        # Exploded particles get finite features and no weight; fmax also replaces NaN.
        np.fmin(np.fmax(rows, -1e6), 1e6, out=clouds[period, :, columns], casting="same_kind")

    for setting in settings:
        columns = slice(kept * particles, (kept + 1) * particles)
        run = filter_.run(setting, particles, rng, twist=twist, watcher=watch)
        if np.all(run.record.increments > -1e4):
            record, own = run.record, np.arange(particles)
            parents = np.where(record.resampled[:, None], record.ancestors, own)
            ancestors[:, columns] = columns.start + parents
            resampled[:, kept] = record.resampled
            kept += 1
    used = kept * particles
    return _History(clouds[:, :, :used], ancestors[:, :used], resampled[:, :kept])


def _normalise(log_weights: np.ndarray) -> np.ndarray:
    """Weights that give each run, a row, the same total."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True), dtype=np.float64)
    return (weights / (len(weights) * weights.sum(axis=1, keepdims=True))).reshape(-1)


def _refit(
    parts: np.ndarray,
    features: np.ndarray,
    noise: np.ndarray,
    log_entering: np.ndarray,
    log_smoothed: np.ndarray,
) -> None:
    """Update one period's three parts in place."""
    entering, smoothed = _normalise(log_entering), _normalise(log_smoothed)
    power = 1.0
    while smoothed @ smoothed > 1 / _FEWEST_EFFECTIVE and power > 0.05:
        # Too few particles reach the target: go part of the way, and on in the next pass.
        power *= 0.7
        smoothed = _normalise(log_entering + power * (log_smoothed - log_entering))
    shrinkage = _FEWEST_EFFECTIVE * (smoothed @ smoothed)
    both = (entering + smoothed) / 2

    centre = features @ smoothed
    centred = features - centre[:, None]
    size = np.sqrt((centred * centred) @ both) + 1e-6
    x = centred / size[:, None]
    weighted = x * smoothed
    smoothed_moments, entering_moments = weighted @ x.T, (x * entering) @ x.T
    penalty = shrinkage * entering_moments + _RIDGE

    shifts = parts[TOTAL_PART:]
    deviation = noise * shifts[:, SPREAD, None]
    mean = deviation @ smoothed
    slopes = dposv(smoothed_moments + penalty, weighted @ deviation.T)[1].T
    residual = deviation - mean[:, None] - slopes @ x
    variance = (residual * residual) @ smoothed + shrinkage * shifts[:, SPREAD] ** 2
    shifts[:, :OFFSET] += slopes / size
    shifts[:, OFFSET] += mean - slopes @ (centre / size)
    shifts[:, SPREAD] = np.sqrt(variance / (1 + shrinkage)).clip(*_SPREAD_RANGE)

    gap = x @ entering
    curvature = (entering_moments - np.outer(gap, gap) + smoothed_moments) / 2
    lookahead = parts[LOOKAHEAD_PART]
    lookahead[:OFFSET] -= dposv(curvature + penalty, gap)[1] / size
    lookahead[OFFSET] = -lookahead[:OFFSET] @ centre

    squares = (parts[:, :OFFSET] @ features + parts[:, OFFSET, None]) ** 2
    typical = np.sqrt(np.append(squares[LOOKAHEAD_PART] @ both, squares[TOTAL_PART:] @ smoothed))
    parts[:, BOUND] = _BOUND_MULTIPLES * typical
