"""Adaptive importance sampling of the parameters, with the filter's estimates as the likelihood."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from .approximation import Approximation, squares
from .chain import Chain
from .mixture import Mixture
from .noisy_regions import wanted_particles
from .surrogate import Evaluations, Surrogate

_FIRST_SPREAD = 2.5  # in the prior's standard deviations
_FIRST_ROUND_MULTIPLE = 4
_WIDENING = 1.7  # of the covariance, so that the search does not close in too early
_DRAWS_PER_DIMENSION, _EFFECTIVE_PER_DIMENSION = 5, 2.0
_EXPLORED_POWER = 0.5
_VISITS, _RUNS_PER_VISIT, _VISIT_SPREAD = 4, 4, 1.5
_EDGE, _EDGE_SPREAD = 3.0, 0.4  # a fall in the log posterior; and in standard deviations
_MORE_PARTICLES = 4
FEWEST_ROUNDS, _MOST_ROUNDS, _ROUNDS_COMPARED = 12, 60, 3


def evaluate(
    chain: Chain, positions: np.ndarray, particles: np.ndarray | None = None
) -> Evaluations:
    counts = chain.tuning.particles_at(positions) if particles is None else particles
    trials = chain.trials(positions, counts)
    rows = [(x.log_posterior, x.run.variance()) if x else (-np.inf, 0.0) for x in trials]
    logs, variances = np.array(rows).T
    return Evaluations(positions, logs, variances, counts)


def log_weights_of(chain: Chain, proposal: Approximation, count: int) -> np.ndarray:
    """Of a plain importance sample. Their mean is the unnormalised posterior's mass."""
    positions = proposal.draws(count, chain.rng)
    return evaluate(chain, positions).log_posteriors - proposal.log_density(positions)


def log_mean(logs: np.ndarray) -> float:
    return float(logsumexp(logs) - np.log(len(logs)))


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / squares(softmax(log_weights))) if np.any(log_weights > -np.inf) else 0.0


class _Round(NamedTuple):
    proposal: Approximation | Surrogate | Mixture
    size: int


class AdaptiveImportanceSampler:
    """Each round has its own proposal, and all draws are weighted against the mixture of those.

    That is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012). The
    `approximation` has the weighted draws' moments.
    """

    def __init__(self, chain: Chain, approximation: Approximation) -> None:
        self.chain, self.approximation = chain, approximation
        self.evaluations = Evaluations(np.empty((0, chain.target.size)), *np.empty((3, 0)))
        self.heights: list[float] = []  # the weighted mean log posterior, after each round
        self._rounds: list[_Round] = []
        self._log_intensities = np.empty(0)  # of all rounds' draws together, at each draw
        self._dimensions = max(chain.target.size, 3)
        self._wanted_size = _EFFECTIVE_PER_DIMENSION * self._dimensions

    @classmethod
    def around(cls, chain: Chain, centre: np.ndarray, prior_widths: np.ndarray) -> Self:
        covariance = np.diag((_FIRST_SPREAD * prior_widths) ** 2)
        return cls(chain, Approximation(centre, covariance))

    def search(self) -> None:
        """A small round from a Student t, to find the posterior from far away.

        A random walk is poor at that. The models have a broad plateau, where fast reversion makes
        the data look independent, and out there one overestimate can hold a chain for good.
        """
        count = _DRAWS_PER_DIMENSION * self._dimensions
        count *= 1 if self._rounds else _FIRST_ROUND_MULTIPLE
        proposal = self.approximation.widened(_WIDENING)
        self.add_round(proposal, evaluate(self.chain, proposal.draws(count, self.chain.rng)))

    def explore(self, runs: int, most_particles: int) -> None:
        """Draw near the points that have had the fewest draws for the root of their posterior.

        The root is wider than the posterior, and its valleys are shallower. The first draws lie
        beyond the edges.
        """
        edges = self._beyond_edges()
        self._add_quiet_round(edges, 2 * len(edges.centres), most_particles)
        for _ in range(math.ceil(runs / (_VISITS * _RUNS_PER_VISIT))):
            shape = self.approximation.steps(_VISIT_SPREAD)
            visits = Mixture.covering(
                shape,
                self.evaluations.positions,
                _EXPLORED_POWER * self.evaluations.corrected,
                self._log_intensities,
                _RUNS_PER_VISIT,
                _VISITS,
            )
            self._add_quiet_round(visits, _VISITS * _RUNS_PER_VISIT, most_particles)

    def _beyond_edges(self) -> Mixture:
        """A standard deviation on from each parameter's furthest plausible draws.

        It moves alone, as along an arm that bends, or with the others, as along a ridge.
        """
        logs, covariance = self.evaluations.corrected, self.approximation.covariance
        plausible = self.evaluations.positions[logs >= min(self.heights[-1] - _EDGE, logs.max())]
        lowest, highest = plausible[plausible.argmin(axis=0)], plausible[plausible.argmax(axis=0)]
        deviations = np.sqrt(covariance.diagonal())
        ways = [np.diag(deviations), covariance / deviations[:, None]]
        centres = np.vstack([x for way in ways for x in (lowest - way, highest + way)])
        return Mixture(self.approximation.steps(_EDGE_SPREAD), centres)

    def _add_quiet_round(self, proposal: Mixture, count: int, most_particles: int) -> None:
        """A run that is too noisy to show its place's worth is made again with more particles."""
        runs, done = evaluate(self.chain, proposal.draws(count, self.chain.rng)), []
        while True:
            wanted = wanted_particles(runs, self.heights[-1]).clip(max=most_particles)
            again = wanted >= 2 * runs.particles
            done.append(runs.chosen(~again))
            if not again.any():
                return self.add_round(proposal, Evaluations.joined(done))
            counts = np.minimum(_MORE_PARTICLES * runs.particles[again], most_particles)
            runs = evaluate(self.chain, runs.positions[again], counts)

    def has_arrived(self, tolerance: float) -> bool:
        """Whether the log posterior has stopped rising by more than this."""
        latest = self.heights[-1 - _ROUNDS_COMPARED :]
        is_level = len(latest) > _ROUNDS_COMPARED and latest[-1] < latest[0] + tolerance
        return is_level or self.has_converged

    @property
    def has_converged(self) -> bool:
        """Whether the weights are far from needing tempering, or the search has had its time."""
        is_even, rounds = self.effective_size >= 2 * self._wanted_size, len(self.heights)
        return (is_even and rounds >= FEWEST_ROUNDS) or rounds >= _MOST_ROUNDS

    def add_round(self, proposal: Approximation | Surrogate | Mixture, new: Evaluations) -> None:
        latest = _Round(proposal, len(new.positions))
        known = np.logaddexp(self._log_intensities, _log_intensity([latest], self.evaluations))
        self._rounds.append(latest)
        self._log_intensities = np.append(known, _log_intensity(self._rounds, new))
        self.evaluations = Evaluations.joined([self.evaluations, new])
        old, (positions, log_posteriors, *_) = self.approximation, self.evaluations
        if not (alive := np.isfinite(log_posteriors)).any():
            self.approximation = Approximation(old.mean, old.covariance / 4)
            self.heights.append(-np.inf)
            return
        weights = self._tempered_weights()
        # Taken about the old mean, the covariance stays wide in the direction of travel.
        steps, effective = positions - old.mean, 1 / (weights @ weights)
        scatter = effective * (steps.T * weights) @ steps + self._dimensions * old.covariance
        covariance = scatter / (effective + self._dimensions)
        self.approximation = Approximation(weights @ positions, covariance)
        self.heights.append(weights[alive] @ log_posteriors[alive])

    def later_runs(self) -> tuple[Evaluations, np.ndarray]:
        """Those of the later half that lived, whose filter was tuned, and their log intensities."""
        rows = np.isfinite(self.evaluations.log_posteriors)
        rows[: len(rows) // 2] = False
        return self.evaluations.chosen(rows), self._log_intensities[rows]

    @property
    def log_weights(self) -> np.ndarray:
        return self.evaluations.log_posteriors - self._log_intensities

    @property
    def log_mass(self) -> float:
        """Of the unnormalised posterior, wherever the chain may go."""
        return float(np.logaddexp.reduce(self.log_weights, initial=-np.inf))

    @property
    def effective_size(self) -> float:
        return effective_size(self.log_weights)

    def _tempered_weights(self) -> np.ndarray:
        """Raised to a power small enough to leave the effective draws that moments need."""
        log_weights = self.log_weights
        for power in 0.8 ** np.arange(80):
            weights = softmax(power * log_weights)
            if weights @ weights <= 1 / self._wanted_size:
                break
        return weights

    def resampled(self, count: int) -> np.ndarray:
        """Positions like the posterior's; from the approximation, while there are no weights."""
        rng, moments = self.chain.rng, self.approximation
        if self.effective_size:
            return rng.choice(self.evaluations.positions, count, p=self._tempered_weights())
        return moments.mean + np.array([moments.normal_step(rng) for _ in range(count)])


def _log_intensity(rounds: list[_Round], at: Evaluations) -> np.ndarray:
    logs = [np.log(size) + proposal.log_density(at.positions) for proposal, size in rounds]
    return np.logaddexp.reduce(logs, axis=0)
