"""Warm-up: finding the posterior, then learning proposals, a twist and the particle count.

It is one importance sample, in rounds. PyMC 5 does not say how long warm-up will last, so each
round takes as many draws as all before it, and the tuning is usable wherever they are cut off.
"""

import math
from statistics import median

import numpy as np

from .._model.graph.target import Target
from .._numerics.proposals.twists import UNTRAINED
from .._numerics.simd.lanes import WIDTH
from .approximation import Approximation
from .chain import Chain, Tuning
from .filter_tuning import Limits, explore, retune_filter
from .importance import AdaptiveImportanceSampler, effective_size, evaluate, log_mean
from .surrogate import Evaluations, Surrogate

_FIRST_STEP = 0.25  # of an untuned walk, in the prior's standard deviations
_NEAR = 0.02  # A rise in the log posterior, for each period, that is left to a twisted filter.
_RETUNE_EVERY = 6  # rounds of the search, from then on
_FIRST_ROUND, _FIRST_WARM_ROUND = 14, 200  # draws
# A round's runs for each unit of the proposals' misfit: in each draw, and at least for a dimension.
_RUNS_PER_DRAW, _RUNS_PER_DIMENSION = 0.4, 22
# After each round, by whether the twist is portable. If it is not, noise hides the tails.
_EXPLORING_RUNS = {True: 96, False: 240}
# With less noise than this no run is lucky and no tail is hidden, so both of these can be fewer.
_QUIET, _QUIET_EXPLORING_RUNS, _QUIET_UPDATES = 0.1, 32, 2
_MISFIT_RANGE = (0.3, 20.0)
_FIRST_UPDATES = 3
# One lucky run can hold a chain for a hundred updates, even where warm-up saw even weights.
_FEWEST_UPDATES, _MOST_UPDATES = 5, 60
_TAIL_POWER = 1.45  # Uneven weights have a tail that a round understates.
_WALK_EFFICIENCY = 0.3  # over the dimension (Gelman, Roberts and Gilks, 1996)
_JUDGED_ROUNDS = 3
_FEWEST_EFFECTIVE = 30  # for the mean weight to count as known
_SETTLING_UPDATES = 20


def initial_tuning(target: Target, position: np.ndarray, limits: Limits) -> Tuning:
    widths = prior_widths(target, position)
    return Tuning(
        Approximation(position, np.diag((_FIRST_STEP * widths) ** 2)),
        independent_share=0.0,
        particles=search_particles(target, limits),
        twist=UNTRAINED,
        updates=limits.updates or _FIRST_UPDATES,
    )


def search_particles(target: Target, limits: Limits) -> int:
    periods = target.filter.grid.rows
    wanted = min(WIDTH + periods / (300 if target.filter.twist.training().portable else 16), 256)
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
    """Adapts `chain.tuning`. A `warm` chain starts from a learned tuning and skips the search."""

    def __init__(self, chain: Chain, limits: Limits, warm: bool) -> None:
        self.chain, self.limits = chain, limits
        self._difficulties = [0.0]  # of the filter, as last measured
        self.efficiency = 0.0  # the effective share of the latest rounds' draws
        self.is_searching, self._rounds_near = bool(chain.target.size) and not warm, 0
        self._draws = 0  # that the rounds so far take
        self._waiting: list[np.ndarray] = []  # the present round's positions, by draw
        self._done: list[Evaluations] = []
        self._log_weights: list[np.ndarray] = []  # of each round, under its own proposal
        start = chain.tuning.approximation
        if self.is_searching:
            widths = np.sqrt(start.covariance.diagonal()) / _FIRST_STEP
            self.sampler = AdaptiveImportanceSampler.around(chain, start.mean, widths)
        else:
            self.sampler = AdaptiveImportanceSampler(chain, start)
            self._retune_filter()
            self._end_search(_FIRST_WARM_ROUND if warm else _FIRST_ROUND)

    @property
    def noise(self) -> float:
        """The log likelihood's standard deviation."""
        return math.sqrt(median(self._difficulties) / self.chain.tuning.particles)

    def _inefficiency(self, rounds: int) -> float:
        """The independent proposals that an effective draw has taken, in the latest rounds."""
        if not (latest := self._log_weights[-rounds:]):
            return _FIRST_UPDATES
        logs = [math.log(len(x) / max(effective_size(x), 1)) for x in latest]
        return math.exp(np.average(logs, weights=[len(x) for x in latest]))

    def draw(self) -> int:
        """It gives the number of runs, if it was one of a round's batches."""
        # Only other steps need a chain that moves.
        updates = _FIRST_UPDATES if self.chain.target.held else 0
        for _ in range(updates):
            self.chain.update()
        if self.is_searching:
            self._search()
            return 0
        if len(positions := self._waiting.pop()):
            self._done.append(evaluate(self.chain, positions))
        if not self._waiting:
            self._weigh_round()
            self._refit()
            self._start_round(self._draws)
        return len(positions) + updates if len(positions) else 0

    def finish(self) -> None:
        chain, sampler = self.chain, self.sampler
        self._weigh_round()
        latest = np.concatenate([np.empty(0), *self._log_weights[-_JUDGED_ROUNDS:]])
        # Other steps change the prior, and with it the mean weight.
        is_known = effective_size(latest) >= _FEWEST_EFFECTIVE and not chain.target.held
        chain.retune(log_mean_weight=log_mean(latest) if is_known else math.nan)
        if not chain.target.held:
            chain.jump_to(sampler.resampled(1)[0])
        for _ in range(_SETTLING_UPDATES):
            chain.update()

    def _search(self) -> None:
        sampler, periods = self.sampler, self.chain.target.filter.grid.rows
        sampler.search()
        # A twist favours the peak that it was trained at, so the search first comes near without.
        if self._rounds_near or sampler.has_arrived(1 + _NEAR * periods):
            if self._rounds_near and sampler.has_converged:
                self._end_search(_FIRST_ROUND)
            elif self._rounds_near % _RETUNE_EVERY == 0:
                self._retune_filter()
            self._rounds_near += 1

    def _end_search(self, draws: int) -> None:
        self.is_searching = False
        self.chain.retune(approximation=self.sampler.approximation)
        self._start_round(draws)

    def _start_round(self, draws: int) -> None:
        chain = self.chain
        # More runs cannot mend the part of the inefficiency that is the filter's noise.
        misfit = self._inefficiency(rounds=2) * math.exp(-min(self.noise**2, 1)) - 1
        misfit = float(np.clip(misfit, *_MISFIT_RANGE))
        fewest = _RUNS_PER_DIMENSION * max(chain.target.size, 3) * min(misfit, 1.5)
        runs = math.ceil(max(_RUNS_PER_DRAW * misfit * draws, fewest))
        positions = chain.tuning.proposal.draws(runs, chain.rng)
        batches = math.ceil(runs / chain.target.filter.batch_size(chain.tuning.particles))
        # Each whole batch falls to one draw, and the last draw is kept for refitting.
        done = np.ceil(np.linspace(0, batches, draws)[1:]).astype(int)
        self._waiting = np.split(positions, done * runs // batches)[::-1]
        self._draws += draws

    def _weigh_round(self) -> None:
        """Take in its draws, and judge the proposals by them, as they were not fitted to those."""
        if not self._done:
            return
        chain, new, self._done = self.chain, Evaluations.joined(self._done), []
        self.sampler.add_round(chain.tuning.proposal, new)
        densities = chain.tuning.proposal.log_density(new.positions)
        self._log_weights.append(new.log_posteriors - densities)
        if sum(map(len, self._log_weights)) >= _FEWEST_EFFECTIVE:
            self._plan_updates(self._inefficiency(_JUDGED_ROUNDS))

    def _plan_updates(self, inefficiency: float) -> None:
        chain = self.chain
        self.efficiency = 1 / inefficiency
        walks = _WALK_EFFICIENCY * inefficiency / max(chain.target.size, 1)
        fewest = _QUIET_UPDATES if self.noise < _QUIET else _FEWEST_UPDATES
        updates = math.ceil(np.clip(inefficiency**_TAIL_POWER, fewest, _MOST_UPDATES))
        chain.retune(
            updates=self.limits.updates or updates,
            independent_share=min(max(1 / (1 + walks), 0.3), 0.9),
        )

    def _refit(self) -> None:
        chain, sampler = self.chain, self.sampler
        if chain.target.size and sampler.effective_size:
            runs = _EXPLORING_RUNS[chain.target.filter.twist.training().portable]
            explore(sampler, self.limits, _QUIET_EXPLORING_RUNS if self.noise < _QUIET else runs)
            surrogate = Surrogate.fitted(sampler.approximation, sampler.evaluations, chain.rng)
            chain.retune(surrogate=surrogate)
        self._retune_filter()

    def _retune_filter(self) -> None:
        self.chain.retune(approximation=self.sampler.approximation)
        # Until the second round, the filter changes too fast for earlier runs to count.
        earlier = self._difficulties[1 - _JUDGED_ROUNDS :] if len(self._log_weights) > 1 else []
        latest = retune_filter(self.chain, self.limits, self.sampler.resampled(16), earlier=earlier)
        self._difficulties = [*earlier, latest]
