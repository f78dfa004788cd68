"""The Markov chain that moves parameters and path together.

On a filter of one level it is the paper's Algorithm 3, Particle MCMC. On the delta particle filter
it is Algorithm 4, Coupled MCMC.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._model.graph.target import Target
from .._numerics.filter.run import FilterRun
from .._numerics.parameters import Parameters
from .approximation import Approximation
from .mixture import Mixture
from .particles import ParticleRule
from .surrogate import Surrogate

_MOST_PASSED = 200  # in one update
# The longest is best for a normal posterior and an exact likelihood. It is divided by root size.
_WALK_SIZES = np.geomspace(0.6, 2.4, 5)
_LONG_STAY = 5  # draws. A state that would stay so long tries a step in every update.
_MOST_WALKS = 10  # in an update, on average
_SAME_NOISE = 0.8  # the share of the walks that keep the present run's random numbers


@dataclass(frozen=True)
class Tuning:
    """Everything that warm-up learns."""

    approximation: Approximation
    walk_rate: float  # the least, in steps for each update
    particles: int  # in the bulk
    twist: np.ndarray  # its coefficients
    updates: int  # for each recorded draw
    surrogate: Surrogate | None = None
    log_mean_weight: float = math.nan  # of the independent proposals, if that is known
    rule: ParticleRule | None = None
    multiples: np.ndarray | None = None  # of the particles, by period

    @property
    def proposal(self) -> Surrogate | Mixture:
        return self.surrogate or self.approximation.student

    def particles_at(self, positions: np.ndarray) -> np.ndarray:
        return self.rule(positions) if self.rule else np.full(len(positions), self.particles)


State: TypeAlias = tuple[np.ndarray, Tuning]  # a position and a tuning, for another chain


class Trial(NamedTuple):
    """A position at which the posterior and its estimate are above zero."""

    position: np.ndarray
    log_prior: float
    setting: Parameters
    run: FilterRun

    @property
    def log_posterior(self) -> float:
        return self.log_prior + self.run.log_likelihood


class Chain:
    """The state is a position and the filter run made there, which stands for its path.

    The run's estimate is kept until a proposal replaces it. That is what makes the chain exact with
    any number of particles (Andrieu, Doucet and Holenstein, 2010).
    """

    def __init__(
        self,
        target: Target,
        position: np.ndarray,
        tuning: Tuning,
        guided: bool,
        rng: np.random.Generator,
    ) -> None:
        self.target, self.tuning, self.guided, self.rng = target, tuning, guided, rng
        log_prior, setting = target.evaluate(position)
        if setting is None:
            raise ValueError(
                "The chain starts where the prior is zero or a parameter is outside its domain. "
                "Give other initvals, or priors whose support lies inside the domains."
            )
        self.allows: Callable[[Parameters], bool] | None = None  # Elsewhere the posterior is zero.
        self._prior_shift = 0.0
        self._prior_at_centre, self._centre = target.evaluate(tuning.approximation.mean)
        run = next(self.runs([setting], tuning.particles_at(position[None])))
        self._move(Trial(position, log_prior, setting, run), self._log_density_at(position))
        self._waiting: list[tuple[Trial | None, float]] = []  # proposals, with their log densities
        self._ahead = rng.random()  # the share of the present weight that is still to be passed

    def retune(self, **changes: Any) -> None:
        """Change fields of the tuning. The chain is exact only once this has stopped."""
        self.tuning = replace(self.tuning, **changes)
        self._prior_at_centre, self._centre = self.target.evaluate(self.tuning.approximation.mean)
        self._waiting, self._log_density = [], self._log_density_at(self.present.position)

    def _log_density_at(self, position: np.ndarray) -> float:
        """Of the independent proposals."""
        return self.tuning.proposal.log_density(position[None]).item()

    def runs(
        self, settings: Sequence[Parameters], particles: np.ndarray, **options: Any
    ) -> Iterator[FilterRun]:
        options |= dict(guided=self.guided, coefficients=self.tuning.twist, trained_at=self._centre)
        options |= dict(multiples=self.tuning.multiples)
        return self.target.filter.runs(settings, particles.tolist(), self.rng, **options)

    def trials(
        self, positions: np.ndarray, particles: np.ndarray | None = None, **options: Any
    ) -> Iterator[Trial | None]:
        """A new run at each position in turn, or None where the estimated posterior is zero."""
        allowed = {
            index: (log_prior - self._prior_shift, setting)
            for index, (log_prior, setting) in enumerate(map(self.target.evaluate, positions))
            if setting is not None and (not self.allows or self.allows(setting))
        }
        counts = self.tuning.particles_at(positions) if particles is None else particles
        runs = self.runs([x for _, x in allowed.values()], counts[[*allowed]], **options)
        for index, position in enumerate(positions):
            is_alive = index in allowed and (run := next(runs)).log_likelihood > -np.inf
            yield Trial(position, *allowed[index], run) if is_alive else None

    def jump_to(self, position: np.ndarray) -> None:
        """Move and estimate afresh, with no test. This is not exact, so it is for warm-up only."""
        if trial := next(self.trials(position[None])):
            self._move(trial, self._log_density_at(position))

    def _move(self, to: Trial, log_density: float) -> None:
        self.present, self._log_density = to, log_density
        self._increments: np.ndarray | None = None

    def follow_other_steps(self) -> None:
        """Priors are shifted to stay level at the centre, so that warm-up can compare its runs."""
        before, evaluate = self._prior_at_centre, self.target.evaluate
        self._prior_at_centre = evaluate(self.tuning.approximation.mean)[0]
        if math.isfinite(change := self._prior_at_centre - before):
            self._prior_shift += change
        log_prior = evaluate(self.present.position)[0] - self._prior_shift
        self.present, self._waiting = self.present._replace(log_prior=log_prior), []

    def update(self) -> bool:
        """It says whether the chain took a fresh run."""
        key = self.present.run.key
        if math.isnan(self.tuning.log_mean_weight):
            self._metropolis_hastings()
        else:
            self._resample_onwards()
        time = 0.0
        while self.target.size:
            rate = self._walk_rate(self.present, self._log_density)
            if (time := time + self.rng.standard_exponential() / rate) > 1:
                break
            self._walk(rate)
        return self.present.run.key != key

    def _metropolis_hastings(self) -> None:
        trial, log_density = self._next_proposal()
        if trial and self._accepts(trial, self._log_density - log_density):
            self._move(trial, log_density)

    def _walk_rate(self, trial: Trial, log_density: float) -> float:
        """The steps that a state tries in an update: more, the longer its weight would hold it."""
        stay = self._weight(trial, log_density) / (_LONG_STAY * self.tuning.updates)
        return max(self.tuning.walk_rate, min(stay, _MOST_WALKS**0.5) ** 2)  # It ignores a NaN.

    def _walk(self, rate: float) -> None:
        """A step of a random walk. The test makes up for the two states' rates.

        A lucky run would refuse any fresh one. Its random numbers are lucky nearby too, so a step
        that keeps them can move the parameters (Deligiannidis, Doucet and Pitt, 2018).
        """
        rng = self.rng
        size = _WALK_SIZES[rng.integers(len(_WALK_SIZES))] / self.target.size**0.5
        position = self.present.position + size * self.tuning.approximation.normal_step(rng)
        key = self.present.run.key if rng.random() < _SAME_NOISE else None
        if trial := next(self.trials(position[None], key=key)):
            back = self._walk_rate(trial, log_density := self._log_density_at(position))
            if self._accepts(trial, math.log(back / rate)):
                self._move(trial, log_density)

    def _accepts(self, trial: Trial, log_proposal_ratio: float) -> bool:
        """The Metropolis-Hastings test. Minus an exponential is the log of a uniform."""
        gain = trial.log_posterior - self.present.log_posterior
        return gain + log_proposal_ratio > -self.rng.standard_exponential()

    def _resample_onwards(self) -> None:
        """Systematic resampling of an endless importance sample. See docs/methods.md.

        The proposals lie end to end on a line, each as long as its weight, and the chain moves
        along it by the mean weight. It repeats itself far less than Metropolis-Hastings would.
        """
        weight = self._weight(self.present, self._log_density)
        distance = 1 - self._ahead * weight
        if distance < 0:
            self._ahead -= 1 / weight
            return
        for _ in range(_MOST_PASSED):
            trial, log_density = self._next_proposal()
            weight = self._weight(trial, log_density) if trial else 0.0
            if trial and weight > distance:
                self._move(trial, log_density)
                self._ahead = 1 - distance / weight
                return
            distance -= weight
        self._ahead = 1 - self._ahead  # Giving up is exact only if the chain also turns round.

    def _weight(self, trial: Trial, log_density: float) -> float:
        """Its importance weight over the mean one."""
        return math.exp(min(trial.log_posterior - log_density - self.tuning.log_mean_weight, 700))

    def _next_proposal(self) -> tuple[Trial | None, float]:
        if not self._waiting:
            tuning = self.tuning
            count = self.target.filter.batch_size(tuning.particles)
            if self.target.held:  # Those that are left over would have stale priors.
                count = min(count, tuning.updates)
            positions = tuning.proposal.draws(count, self.rng)
            densities = tuning.proposal.log_density(positions).tolist()
            self._waiting = list(zip(self.trials(positions), densities, strict=True))
        return self._waiting.pop()

    def increments(self) -> np.ndarray:
        """The present path's increments, traced only when they are asked for."""
        if self._increments is None:
            self._increments = self.target.filter.draw_increments(self.present.run, self.rng)
        return self._increments
