"""Fitting the filter to a posterior: its twist, and its particle counts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from .._numerics.filter.training import train_twist
from .._numerics.parameters import Parameters
from .chain import Chain
from .importance import AdaptiveImportanceSampler
from .particles import Limits, Needs, ParticleRule, best_multiples, best_particles

_SETTINGS_PER_TWIST = 16
_RUNS_PER_SETTING = 3
_GROWTH = (0.5, 3.0)  # the least and the most that the particle count is multiplied by at once
_MOST_MULTIPLE = 32  # of the usual count, in a noisy region
_UNDERSTATEMENTS = (0.7, 4.0)


class Difficulty(NamedTuple):
    """The log likelihood's variance times the particles, in the posterior's bulk."""

    measured: float  # from repeated runs
    reported: float  # by those runs, from their own weights

    @classmethod
    def median_of(cls, several: Sequence["Difficulty"]) -> "Difficulty":
        return cls(*map(median, zip(*several, strict=True)))

    def noise(self, particles: int) -> float:
        """The log likelihood's standard deviation."""
        return math.sqrt(self.measured / particles)


def retune_filter(
    chain: Chain,
    limits: Limits,
    typical: np.ndarray,
    runs: int = 36,
    earlier: Sequence[Difficulty] = (),
) -> Difficulty:
    """Train the twist further at these positions, then set the usual count from so many runs.

    The result is noisy, so the count follows the median of it and any `earlier` ones.
    """
    filter_, before, twist = chain.target.filter, chain.tuning.particles, chain.tuning.twist
    typical = chain.rng.choice(typical, _SETTINGS_PER_TWIST, len(typical) < _SETTINGS_PER_TWIST)
    settings = [chain.target.evaluate(x)[1] or chain.present.setting for x in typical]
    if chain.guided:
        passes = 1 if len(twist) else None
        chain.retune(twist=train_twist(filter_, settings, twist, chain.rng, passes=passes))
    if not limits.particles:
        has_room = limits.max_particles > before
        chain.retune(multiples=_multiples_for(chain, settings) if has_room else None)
    tried = np.arange(min(runs // _RUNS_PER_SETTING, len(settings))).repeat(_RUNS_PER_SETTING)
    made = chain.runs([settings[i] for i in tried], np.full(len(tried), before))
    logs, variances = np.transpose([(run.log_likelihood, run.variance()) for run in made])
    groups = logs.reshape(-1, _RUNS_PER_SETTING)
    # A run in which every particle died counts as a very poor one.
    groups = np.maximum(groups, groups.max(axis=1, keepdims=True, initial=-1e12) - 30)
    # Averaging deviations is steadier than averaging variances; 1.2 undoes its bias.
    variance = 1.2 * float(groups.std(axis=1, ddof=1).mean()) ** 2
    found = Difficulty(before * variance, before * float(np.sqrt(variances).mean()) ** 2)
    growth = best_particles(Difficulty.median_of([*earlier, found]).measured, filter_) / before
    particles = limits.bound_particles(before * np.clip(growth, *_GROWTH), filter_.grid.rows)
    chain.retune(particles=particles)
    chain.jump_to(chain.present.position)
    return found


def _multiples_for(chain: Chain, settings: Sequence[Parameters]) -> np.ndarray:
    particles = chain.tuning.particles
    made = chain.runs(settings, np.full(len(settings), particles))
    # Stratification does little against a shock, so its halving of the variance is undone.
    difficulties = 2 * np.mean([run.difficulties() for run in made], axis=0)
    return best_multiples(difficulties, particles, chain.target.filter)


def explore(sampler: AdaptiveImportanceSampler, limits: Limits, difficulty: Difficulty) -> None:
    """Look beyond the posterior's edges, and let the chain's particles follow the noise."""
    chain, filter_ = sampler.chain, sampler.chain.target.filter
    # Even if the user has fixed the count, only quiet runs can show what that leaves out.
    most = replace(limits, particles=None).bound_particles(
        _MOST_MULTIPLE * chain.tuning.particles, filter_.grid.rows
    )
    understatement = np.clip(difficulty.measured / (difficulty.reported + 1e-9), *_UNDERSTATEMENTS)
    needs = Needs(filter_, sampler.heights[-1], float(understatement), most)
    sampler.explore(needs)
    if not limits.particles and sampler.later_rows.any():
        later = sampler.evaluations.chosen(sampler.later_rows)
        chain.retune(rule=ParticleRule.fitted(sampler.approximation, later, needs, chain.rng))
