"""Finding the posterior from far away, by adaptive importance sampling.

A random walk is poor at this. The models have a broad plateau, where fast reversion makes the data
look independent, and far from the posterior one overestimate can hold a chain for good.

Each round draws from a Student t, and fits the next one to those draws with tempered weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from .approximation import Approximation
from .chain import Chain

_FEWEST_ROUNDS, _MOST_ROUNDS = 16, 80
_ROUNDS_COMPARED = 6
_FIRST_SPREAD = 2.5  # in the prior's standard deviations
_FIRST_ROUND_MULTIPLE = 4
_STEADY_ROUNDS, _SLOW_CHANGE = 4, 0.01  # the latter for each period
_WIDENING = 1.5
_DRAWS_PER_DIMENSION = 10
_EFFECTIVE_SHARE = 0.15


class WeightedDraws(NamedTuple):
    positions: np.ndarray
    log_posteriors: np.ndarray  # estimates, unnormalised
    log_weights: np.ndarray

    @property
    def log_mass(self) -> float:
        """Of the unnormalised posterior, wherever the chain may go."""
        return float(logsumexp(self.log_weights, b=1 / len(self.log_weights)))


def weighted_draws(
    chain: Chain, proposal: Approximation, count: int, particle_factor: float = 1.0
) -> WeightedDraws:
    """An importance sample from the proposal's Student t, by the chain's filter."""
    positions = proposal.draws(count, chain.rng)
    logs = np.array([chain.log_posterior(position, particle_factor) for position in positions])
    return WeightedDraws(positions, logs, logs - proposal.log_density(positions))


class AdaptiveImportanceSampler:
    def __init__(self, chain: Chain, prior_widths: np.ndarray) -> None:
        covariance = np.diag((_FIRST_SPREAD * prior_widths) ** 2)
        self.approximation = Approximation(chain.position, covariance)
        self.best = chain.position
        self._chain = chain
        self._draws = _DRAWS_PER_DIMENSION * max(chain.target.size, 3)
        self._reached: list[float] = []  # each round's weighted mean log posterior
        self.is_resumed = False

    @property
    def rounds(self) -> int:
        return len(self._reached)

    @property
    def log_posterior(self) -> float:
        return self._reached[-1]

    @property
    def is_useful(self) -> bool:
        """Whether, if warm-up ended now, the result would beat the starting values."""
        return self.is_resumed or len(self._reached) >= _FEWEST_ROUNDS // 2

    @property
    def finished(self) -> bool:
        """Whether the log posterior has stopped rising."""
        reached, span = self._reached, _ROUNDS_COMPARED
        if len(reached) < (2 * span if self.is_resumed else _FEWEST_ROUNDS):
            return False
        rising = np.median(reached[-span:]) > np.median(reached[-2 * span : -span]) + 1
        return len(reached) >= _MOST_ROUNDS or not rising

    @property
    def is_near(self) -> bool:
        """Whether the log posterior now changes only slowly, for the length of the series."""
        latest = self._reached[-_STEADY_ROUNDS:]
        slow = _SLOW_CHANGE * self._chain.target.filter.grid.periods
        return (len(latest) == _STEADY_ROUNDS and max(latest) - min(latest) < slow) or self.finished

    def resume(self) -> None:
        """Go on from here with a better filter, whose peak may lie some way off."""
        found = self.approximation
        self.approximation = Approximation(found.mean, _WIDENING**2 * found.covariance)
        self._reached, self.is_resumed = [], True

    def advance(self) -> None:
        chain, old = self._chain, self.approximation
        count = self._draws * (1 if self._reached or self.is_resumed else _FIRST_ROUND_MULTIPLE)
        positions, log_posteriors, log_weights = weighted_draws(chain, old, count)
        alive = np.isfinite(log_posteriors)
        if not alive.any():
            self.approximation = Approximation(self.best, old.covariance / 4)
            self._reached.append(-np.inf)
            return
        positions, log_posteriors = positions[alive], log_posteriors[alive]
        weights = _tempered(log_weights[alive], _EFFECTIVE_SHARE * self._draws)
        # Taken about the old mean, the covariance stays wide in the direction of travel.
        steps = positions - old.mean
        covariance = (old.covariance + (steps.T * weights) @ steps) / 2
        self.approximation = Approximation(weights @ positions, covariance)
        self.best = positions[log_posteriors.argmax()]
        self._reached.append(weights @ log_posteriors)


def _tempered(log_weights: np.ndarray, effective: float) -> np.ndarray:
    """The weights, raised to a power small enough to leave that many effective draws."""
    for power in 0.8 ** np.arange(80):
        weights = softmax(power * log_weights)
        if weights @ weights <= 1 / effective:
            break
    return weights
