"""Warm-up: finding the posterior, then learning proposals, a twist and the particle counts.

It is one importance sample, drawn in stages. PyMC 5 does not say how long warm-up will last, so the
tuning is usable wherever the stages are cut off.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._model.graph.target import Target
from .._numerics.proposals.twists import UNTRAINED
from .._numerics.simd.lanes import WIDTH
from .approximation import Approximation
from .chain import Chain, Tuning
from .filter_tuning import Difficulty, explore, retune_filter
from .importance import AdaptiveImportanceSampler, effective_size, log_mean
from .particles import Limits
from .surrogate import Surrogate

_FIRST_STEP = 0.25  # of an untuned walk, in the prior's standard deviations
_FIRST_UPDATES = 3
_NEAR = 0.04  # A rise in the log posterior, for each period, that is left to a twisted filter.
_LEVEL = 1.5  # and the rise that is left to the surrogate
_RUNS_PER_DIMENSION, _GROWTH = 26, 0.25  # in a round; and at least, as a share of all before it
_FEWEST_ROUNDS, _DRAWS_PER_ROUND, _JUDGED_ROUNDS = 4, 8, 2
_WORK = 0.35  # of a draw of warm-up, as a share of a later one's
_MARGIN, _UPDATES_RANGE = 1.3, (2, 60)
_WALK_EFFICIENCY = 0.3  # over the dimension (Gelman, Roberts and Gilks, 1996)
_FEWEST_EFFECTIVE = 30  # for the mean weight to count as known
_SETTLING_UPDATES = 20


def initial_tuning(target: Target, approximation: Approximation, limits: Limits) -> Tuning:
    return Tuning(
        approximation,
        walk_rate=1.0,
        particles=search_particles(target, limits),
        twist=UNTRAINED,
        updates=limits.updates or _FIRST_UPDATES,
    )


def about(target: Target, position: np.ndarray) -> Approximation:
    """For a posterior of which nothing is known."""
    return Approximation(position, np.diag((_FIRST_STEP * prior_widths(target, position)) ** 2))


def search_particles(target: Target, limits: Limits) -> int:
    periods = target.filter.grid.rows
    wanted = min(WIDTH + periods / (400 if target.filter.twist.training().portable else 16), 256)
    return limits.bound_particles(wanted, periods)


def prior_widths(target: Target, position: np.ndarray) -> np.ndarray:
    return np.array([_prior_width(target, position, axis) for axis in range(target.size)])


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
    """Adapts `chain.tuning`. That of a `warm` chain already has about the posterior's moments."""

    def __init__(self, chain: Chain, limits: Limits, warm: bool) -> None:
        self.chain, self.limits, start = chain, limits, chain.tuning.approximation
        if warm:
            self.sampler = AdaptiveImportanceSampler(chain, start)
        else:
            widths = prior_widths(chain.target, start.mean)
            self.sampler = AdaptiveImportanceSampler.around(chain, start.mean, widths)
        self._difficulties = [Difficulty(0.0, 0.0)]  # as last measured
        self._log_weights: list[np.ndarray] = []  # of each round, under its own proposal
        self.inefficiency = math.inf  # the proposals that an effective draw has lately taken
        self._wanted = _FIRST_UPDATES  # for a draw, whatever the user has fixed
        self._draws, self._stages = 0, self._all_stages(warm)

    def draw(self) -> int:
        """It gives the runs that it added to the sample."""
        # Only other steps need a chain that moves.
        for _ in range(_FIRST_UPDATES if self.chain.target.held else 0):
            self.chain.update()
        before, self._draws = self.sampler.size, self._draws + 1
        next(self._stages)
        return self.sampler.size - before

    def finish(self) -> None:
        chain, latest = self.chain, np.concatenate([[], *self._log_weights[-_JUDGED_ROUNDS:]])
        chain.retune(approximation=self.sampler.approximation)
        # Other steps change the prior, and with it the mean weight.
        if not chain.target.held:
            if effective_size(latest) >= _FEWEST_EFFECTIVE:
                chain.retune(log_mean_weight=log_mean(latest))
            chain.jump_to(self.sampler.resampled(1)[0])
        for _ in range(_SETTLING_UPDATES):
            chain.update()

    def _all_stages(self, warm: bool) -> Iterator[None]:
        """Each `yield` ends one of PyMC's draws."""
        if self.chain.target.size and not warm:
            yield from self._approach()
        self._retune_filter()
        if self.chain.target.size:
            yield from self._close_in()
        yield from self._refine(_FEWEST_ROUNDS - warm)

    def _approach(self) -> Iterator[None]:
        """A twist favours the peak that it was trained at, so the search comes near without."""
        while not self.sampler.has_arrived(1 + _NEAR * self.chain.target.filter.grid.rows):
            self.sampler.search()
            yield

    def _close_in(self) -> Iterator[None]:
        """A long series' posterior is narrow, and small rounds are the quickest way down to it."""
        while not self.sampler.has_arrived(_LEVEL):
            self.sampler.search(widening=1.0)
            yield

    def _refine(self, fewest_rounds: int) -> Iterator[None]:
        """Each round tests the latest proposals, and joins the runs that they are fitted to."""
        chain, sampler, searched = self.chain, self.sampler, self.sampler.size
        self._fit_proposals()
        while True:
            fewest = _RUNS_PER_DIMENSION * max(chain.target.size, 3)
            runs = max(fewest, round(_GROWTH * (sampler.size - searched)))
            self._log_weights.append(sampler.draw_round(chain.tuning.proposal, runs))
            self._plan_updates()
            if (rounds := len(self._log_weights)).bit_count() == 1:  # after 1, 2, 4 and so on
                self._retune_filter()
            if chain.target.size and sampler.effective_size:
                explore(sampler, self.limits, self.difficulty)
            self._fit_proposals()
            yield from [None] * _DRAWS_PER_ROUND
            while rounds >= fewest_rounds and (
                sampler.size - searched > _WORK * self._draws * self._wanted
            ):
                yield

    @property
    def difficulty(self) -> Difficulty:
        return Difficulty.median_of(self._difficulties)

    @property
    def likely_updates(self) -> int:
        """In the end. The first rounds' proposals would need ten times as many."""
        is_settled = self.limits.updates or len(self._log_weights) >= _FEWEST_ROUNDS
        return self.chain.tuning.updates if is_settled else _FIRST_UPDATES

    def _plan_updates(self) -> None:
        latest = self._log_weights[-_JUDGED_ROUNDS:]
        logs = [math.log(len(x) / max(effective_size(x), 1)) for x in latest]
        self.inefficiency = math.exp(np.average(logs, weights=[len(x) for x in latest]))
        # A round understates the tail of the weights, and more so for a noisy filter.
        margin = _MARGIN * (1 + min(self.difficulty.noise(self.chain.tuning.particles), 1) ** 2)
        self._wanted = math.ceil(np.clip(margin * self.inefficiency, *_UPDATES_RANGE))
        walks = _WALK_EFFICIENCY * self.inefficiency / max(self.chain.target.size, 3)
        updates = self.limits.updates or self._wanted
        self.chain.retune(updates=updates, walk_rate=min(walks, 1.0) ** 2)

    def _fit_proposals(self) -> None:
        chain, sampler = self.chain, self.sampler
        chain.retune(approximation=sampler.approximation)
        if chain.target.size and sampler.effective_size:
            parts = sampler.approximation, sampler.envelope(), sampler.evaluations
            chain.retune(surrogate=Surrogate.fitted(*parts, chain.rng, chain.tuning.surrogate))

    def _retune_filter(self) -> None:
        self.chain.retune(approximation=self.sampler.approximation)
        # Until the second round, the filter changes too fast for earlier runs to count.
        earlier = self._difficulties[-2:] if len(self._log_weights) > 1 else []
        latest = retune_filter(self.chain, self.limits, self.sampler.resampled(16), earlier=earlier)
        self._difficulties = [*earlier, latest]
