"""Training a twist on recorded runs of the filter."""

from collections.abc import Sequence

import numpy as np

from ..cloud import Population
from ..parameters import Parameters
from ..proposals.twists import UNTRAINED, TrainingRuns
from ..simd.lanes import WIDTH
from .run import Filter

_MOST_RECORDED = 65_000_000  # numbers, in 260 MB
_FITTED_SETTINGS, _RUNS_PER_SETTING = 4, 2
_DEAD, _CLEAR_GAIN = -1e12, 1.0  # in log likelihood
_QUIET = 0.2  # a variance that no other cavities could much improve on


def train_twist(
    filter_: Filter,
    settings: Sequence[Parameters],
    coefficients: np.ndarray,
    rng: np.random.Generator,
    origin: Population | None = None,
    passes: int | None = None,
) -> np.ndarray:
    """Improve on `coefficients`, which may be `UNTRAINED`, to suit all of these settings."""
    training = filter_.twist.training()
    if training.passes and not training.recorded:
        return _best_cavities(filter_, settings[:_FITTED_SETTINGS], rng, origin)
    affordable = _MOST_RECORDED // (len(filter_.observations) * (len(training.recorded) + 1))
    particles = min(training.particles, affordable) // len(settings) // WIDTH * WIDTH
    for _ in range((passes or training.passes) if particles else 0):
        runs = _record(filter_, settings, particles, coefficients, rng, origin)
        if runs.resampled.size:
            coefficients = filter_.twist.refitted(coefficients, runs, len(settings) > 1)
    return coefficients


def _best_cavities(
    filter_: Filter,
    settings: Sequence[Parameters],
    rng: np.random.Generator,
    origin: Population | None,
) -> np.ndarray:
    """Those that runs fit for themselves, unless they do harm.

    Where the data allow the state two places, a Gaussian twist bets on one. Cavities from the past
    data alone bet less, and those of no width give the bootstrap filter.
    """
    own = [
        run.system.proposal.cavities for run in filter_.runs(settings, WIDTH, rng, origin=origin)
    ]
    fitted = np.nan_to_num(np.mean(own, axis=0), posinf=0.0, neginf=0.0)
    best, highest, tried = fitted, -np.inf, [*settings] * _RUNS_PER_SETTING
    for cavities in (fitted, UNTRAINED, np.zeros_like(fitted)):
        runs = list(filter_.runs(tried, 2 * WIDTH, rng, coefficients=cavities, origin=origin))
        # Every estimate has the same mean, so the noisier have the lower logs.
        height = float(np.mean([max(run.log_likelihood, _DEAD) for run in runs]))
        if height > highest + _CLEAR_GAIN:
            best, highest = cavities, height
        if height > _DEAD / len(runs) and max(run.variance() for run in runs) < _QUIET:
            break
    return best


def _record(
    filter_: Filter,
    settings: Sequence[Parameters],
    particles: int,
    coefficients: np.ndarray,
    rng: np.random.Generator,
    origin: Population | None,
) -> TrainingRuns:
    """Run the filter once for each setting, and keep the runs that reach the end."""
    periods, rows = len(filter_.observations), len(filter_.twist.training().recorded)
    clouds = np.empty((periods, rows, len(settings) * particles), dtype=np.float32)
    ancestors = np.empty((periods, len(settings) * particles), dtype=np.int32)
    resampled = np.empty((periods, len(settings)), dtype=np.bool_)
    kept = 0
    runs = filter_.runs(
        settings, particles, rng, coefficients=coefficients, is_training=True, origin=origin
    )
    for record in (run.record for run in runs):
        if np.all(record.increments > -1e4):
            columns = slice(kept * particles, (kept + 1) * particles)
            drawn = record.ancestors.reshape(periods, particles)
            parents = np.where(record.resampled[:, None], drawn, np.arange(particles))
            # Exploded particles have no weight, and their squares must not overflow.
            record.clouds.clip(-1e6, 1e6, out=clouds[:, :, columns])
            ancestors[:, columns] = columns.start + parents
            resampled[:, kept] = record.resampled
            kept += 1
    used = kept * particles
    return TrainingRuns(clouds[:, :, :used], ancestors[:, :used], resampled[:, :kept])
