"""Fitting the filter to a posterior: its twist, and its particle count."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from .._numerics.filter.training import train_twist
from .._numerics.simd.lanes import WIDTH
from .chain import Chain
from .importance import AdaptiveImportanceSampler
from .noisy_regions import fitted_rule

# An effective draw takes exp(this times the log likelihood's variance) runs. It would be one if the
# noise were normal, but its tails are heavier.
_NOISE_COST = 1.4
_SETTINGS_PER_TWIST = 16
_RUNS_PER_SETTING = 3
_GROWTH = (0.6, 3.0)  # the least and the most that the particle count is multiplied by at once
# A run's fixed costs: the twist's in particles, and Python's in steps of one particle. They are
# round figures from timed runs; `python -m studies.constants costs` measures them again.
_OVERHEAD_PARTICLES, _OVERHEAD_STEPS = 8, 6000
_MOST_MULTIPLE = 32  # of the usual count, in a noisy region
_MOST_ANCESTORS = 2**27  # particles times periods


@dataclass(frozen=True)
class Limits:
    """What the user has fixed; None leaves it to warm-up."""

    particles: int | None
    max_particles: int
    updates: int | None

    def bound_particles(self, wanted: float, periods: int) -> int:
        # Up to whole blocks, unless under a quarter of the last one is wanted.
        rounded = WIDTH * max(math.ceil(wanted / WIDTH - 0.25), 1)
        affordable = max(_MOST_ANCESTORS // periods, WIDTH)
        return self.particles or min(rounded, self.max_particles, affordable)


AUTOMATIC = Limits(particles=None, max_particles=4096, updates=None)


def retune_filter(
    chain: Chain, limits: Limits, typical: np.ndarray, runs: int = 24, earlier: Sequence[float] = ()
) -> float:
    """Train the twist further at these positions, then set the particle count from so many runs.

    The result is their difficulty: the log likelihood's variance, times the particles. It is
    noisy, so the count follows the median of it and any `earlier` ones.
    """
    filter_, before, twist = chain.target.filter, chain.tuning.particles, chain.tuning.twist
    typical = chain.rng.choice(typical, _SETTINGS_PER_TWIST, len(typical) < _SETTINGS_PER_TWIST)
    settings = [chain.target.evaluate(x)[1] or chain.present.setting for x in typical]
    if chain.guided:
        passes = 1 if len(twist) else None
        chain.retune(twist=train_twist(filter_, settings, twist, chain.rng, passes=passes))
    tried = np.arange(min(runs // _RUNS_PER_SETTING, len(settings))).repeat(_RUNS_PER_SETTING)
    counts = chain.tuning.particles_at(typical[tried])
    logs = [run.log_likelihood for run in chain.runs([settings[i] for i in tried], counts)]
    groups = np.reshape(logs, (-1, _RUNS_PER_SETTING))
    # A run in which every particle died counts as a very poor one.
    groups = np.maximum(groups, groups.max(axis=1, keepdims=True, initial=-1e12) - 30)
    # Averaging deviations is steadier than averaging variances; 1.2 undoes its bias.
    difficulty = 1.2 * before * float(groups.std(axis=1, ddof=1).mean()) ** 2
    growth = _best_particles(median([*earlier, difficulty]), filter_.grid.steps) / before
    particles = limits.bound_particles(before * np.clip(growth, *_GROWTH), filter_.grid.rows)
    chain.retune(particles=particles)
    chain.jump_to(chain.present.position)
    return difficulty


def explore(sampler: AdaptiveImportanceSampler, limits: Limits, runs: int) -> None:
    """Look beyond the posterior's edges, and give the chain more particles wherever it is noisy."""
    chain, usual = sampler.chain, sampler.chain.tuning.particles
    # Even if the user has fixed the count, only quiet runs can show what that leaves out.
    most = replace(limits, particles=None).bound_particles(
        _MOST_MULTIPLE * usual, chain.target.filter.grid.rows
    )
    sampler.explore(runs, most)
    if not limits.particles:
        later, height = sampler.later_runs()[0], sampler.heights[-1]
        chain.retune(rule=fitted_rule(sampler.approximation, later, height, usual, most, chain.rng))


def _best_particles(difficulty: float, steps: int) -> float:
    """The N that minimises (N + overhead) exp(a / N), for a variance of difficulty / N."""
    a, overhead = _NOISE_COST * difficulty, _OVERHEAD_PARTICLES + _OVERHEAD_STEPS / steps
    return a / 2 + math.sqrt(a * (a / 4 + overhead))
