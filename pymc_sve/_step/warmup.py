"""Warm-up: finding the posterior, then learning proposals, a twist and the particle count.

PyMC 5 does not say how long warm-up will last, so the schedule counts draws from the start and is
usable wherever it is cut off.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._model.target import Target
from .._numerics.autocorrelation import autocorrelation_time
from .._numerics.filter import NO_TWIST, Setting
from .._numerics.lanes import WIDTH
from .._numerics.twist import refine_twist
from .chain import Chain, Outcome
from .proposals import Approximation, Tuning
from .search import Search

# The draws after the search at which the filter is retuned, with the runs spent on measuring its
# noise. They are chosen so that warm-up seldom ends on one.
_RETUNE_AT = {0: 12, 7: 12, 33: 24, 111: 36, 333: 60}
_RETUNE_WARM_START_AT = {3: 24, 77: 48}
_RUNS_PER_SETTING = 6
_REFIT_EVERY = 10

_UPDATES_IN_WARMUP = 3
_MOST_UPDATES = 30
_TARGET_VARIANCE = 0.6
# Below this, fixed costs dominate a run, while the posterior's tails get noisy enough to stick in.
_FEWEST_PARTICLES = 3 * WIDTH
_MOST_ANCESTORS = 2**27  # particles times periods
_FIRST_STEP = 0.25  # in the prior's standard deviations


@dataclass(frozen=True)
class Limits:
    """What the user has fixed; None leaves it to warm-up."""

    particles: int | None
    max_particles: int
    updates: int | None

    def bound_particles(self, wanted: float, periods: int) -> int:
        if self.particles:
            return self.particles
        most = min(self.max_particles, max(_MOST_ANCESTORS // periods, _FEWEST_PARTICLES))
        return min(WIDTH * math.ceil(max(wanted, _FEWEST_PARTICLES) / WIDTH), most)


def initial_tuning(target: Target, position: np.ndarray, limits: Limits) -> Tuning:
    widths = np.array([_prior_width(target, position, axis) for axis in range(target.size)])
    periods = target.filter.grid.periods
    return Tuning(
        Approximation(position, np.diag((_FIRST_STEP * widths) ** 2)),
        walk_size=_natural_walk_size(target),
        independent_share=0.0,
        particles=limits.bound_particles(min(32 + periods / 16, 256), periods),
        twist=NO_TWIST,
        updates=limits.updates or _UPDATES_IN_WARMUP,
    )


def _natural_walk_size(target: Target) -> float:
    return 2.4 / math.sqrt(max(target.size, 1))


def _prior_width(target: Target, position: np.ndarray, axis: int) -> float:
    """The prior's standard deviation along one axis, from its curvature, so units do not matter."""
    centre, width = target.evaluate(position)[0], 1.0
    direction = np.eye(target.size)[axis]
    for _ in range(8):
        sides = [target.evaluate(position + sign * width * direction)[0] for sign in (-1, 1)]
        bend = 2 * centre - sum(sides)
        if not bend > 1e-9:
            break
        width *= max(bend**-0.5, 0.05)
    return width


class Warmup:
    """Adapts `chain.tuning`. A `warm` chain starts from a learned tuning and skips the search."""

    def __init__(self, chain: Chain, limits: Limits, warm: bool) -> None:
        self.chain = chain
        self.limits = limits
        self.noise = 0.0  # the log likelihood's standard deviation, as last measured
        self._warm = warm
        self._start = chain.tuning
        self._positions: list[np.ndarray] = []
        self._outcomes: list[Outcome] = []
        self._walks = 0
        self._draws = 0  # since the search ended
        widths = np.sqrt(chain.tuning.approximation.covariance.diagonal()) / _FIRST_STEP
        self._search = Search(chain, widths) if chain.target.size and not warm else None

    def draw(self) -> list[Outcome]:
        return self._search_draw(self._search) if self._search else self._learning_draw()

    def finish(self) -> None:
        """Choose the updates for each draw, so that draws are close to independent."""
        if self._search and self._search.is_useful:
            self._adopt(self._search)
        recent = self._recent()
        if self.limits.updates or len(recent) < 50:
            return
        # Rejections alone make the chain at least this slow. Unlike the measured
        # autocorrelation, that figure is never small by luck.
        acceptance = np.mean([outcome.probability for outcome in self._outcomes[-len(recent) :]])
        updates = 1.6 * (2 / max(float(acceptance), 0.01) - 1)
        if self.chain.target.size:
            updates = max(updates, 0.8 * float(autocorrelation_time(recent[None]).max()))
        if self._warm:
            # A short stretch understates the autocorrelation.
            updates = max(updates, (updates + self._start.updates) / 2)
        self._set(updates=min(math.ceil(updates), _MOST_UPDATES))

    def _search_draw(self, search: Search) -> list[Outcome]:
        search.advance()
        outcomes = [self.chain.update()]
        if search.finished:
            self._adopt(search)
        return outcomes

    def _adopt(self, search: Search) -> None:
        self._set(approximation=search.approximation, independent_share=0.5)
        self._start = self.chain.tuning
        self.chain.jump_to(search.best)
        self._search = None

    def _learning_draw(self) -> list[Outcome]:
        schedule = _RETUNE_WARM_START_AT if self._warm else _RETUNE_AT
        if self._draws in schedule:
            self.retune_filter(schedule[self._draws])
        for _ in range(_UPDATES_IN_WARMUP):
            outcome = self.chain.update()
            self._positions.append(self.chain.position)
            self._outcomes.append(outcome)
            if not outcome.independent:
                self._adapt_walk(outcome.probability)
        self._draws += 1
        if self._draws % _REFIT_EVERY == 0:
            self._refit_proposals()
        return self._outcomes[-_UPDATES_IN_WARMUP:]

    def _set(self, **changes: Any) -> None:
        self.chain.tuning = replace(self.chain.tuning, **changes)

    def _recent(self) -> np.ndarray:
        return np.array(self._positions[len(self._positions) // 3 :])

    def _adapt_walk(self, probability: float) -> None:
        self._walks += 1
        size = self.chain.tuning.walk_size * math.exp(
            (probability - 0.2) / (9 + self._walks) ** 0.6
        )
        # Noise caps the acceptance rate, which must not shrink the walk to nothing.
        natural = _natural_walk_size(self.chain.target)
        self._set(walk_size=min(max(size, 0.4 * natural), 1.5 * natural))

    def _refit_proposals(self) -> None:
        recent = self._recent()
        if self._warm:
            approximation = self._start.approximation.pooled(recent, 300)
        else:
            # The search's covariance steadies early estimates; its mean may have been left behind.
            start = replace(self._start.approximation, mean=recent.mean(axis=0))
            approximation = start.pooled(recent, 60)
        tried = [o.probability for o in self._outcomes[-len(recent) :] if o.independent]
        share = min(max(4 * (sum(tried) + 1) / (len(tried) + 8), 0.2), 0.85)
        self._set(approximation=approximation, independent_share=share)

    def _proposed_settings(self, count: int) -> list[Setting]:
        """Values that the filter will be asked about, and that have some chance of acceptance."""
        chain, approximation = self.chain, self.chain.tuning.approximation
        recent = self._recent()
        if len(recent) >= 10 * count:
            positions = recent[np.linspace(0, len(recent) - 1, count).astype(int)]
        else:
            steps = [approximation.normal_step(chain.rng) for _ in range(count)]
            positions = approximation.mean + 0.7 * np.array(steps)
        return [chain.target.evaluate(position)[1] or chain.setting for position in positions]

    def retune_filter(self, runs: int) -> None:
        """Refine the twist, then set the particle count from the noise of so many runs."""
        chain, filter_ = self.chain, self.chain.target.filter
        if chain.guided:
            settings = self._proposed_settings(16)
            with threadpool_limits(1):
                self._set(twist=refine_twist(filter_, settings, chain.tuning.twist, chain.rng))
        deviations = []
        for setting in self._proposed_settings(runs // _RUNS_PER_SETTING):
            estimates = [chain.estimate(setting).log_likelihood for _ in range(_RUNS_PER_SETTING)]
            # A run in which every particle died counts as a very poor one.
            floor = max(*estimates, -1e12) - 30
            deviations.append(np.std(np.maximum(estimates, floor), ddof=1))
        # Averaging deviations is steadier than averaging variances; 1.1 undoes its bias.
        variance, before = 1.1 * float(np.mean(deviations)) ** 2, chain.tuning.particles
        growth = min(max(variance / _TARGET_VARIANCE, 0.5), 2 if self._draws < 30 else 4)
        particles = self.limits.bound_particles(before * growth, filter_.grid.periods)
        self.noise = math.sqrt(variance * before / particles)
        self._set(particles=particles)
        chain.jump_to(chain.position)
