"""Adaptive importance sampling of the parameters, with the filter's estimates as the likelihood."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import logsumexp, softmax

from .approximation import Approximation
from .chain import Chain
from .envelope import Envelope
from .evaluations import Evaluations
from .mixture import Mixture, squares
from .particles import Needs
from .surrogate import Surrogate

_FIRST_SPREAD = 1.5  # in the prior's standard deviations
_FIRST_ROUND_MULTIPLE = 4
_WIDENING = 1.7  # of the covariance, so that the search does not close in too early
_DRAWS_PER_DIMENSION, _EFFECTIVE_PER_DIMENSION = 5, 2.0
# The power of the posterior, and the visits' spread: wide ones find a peak, narrow ones an arm.
_EXPLORATIONS = 3 * [(0.5, 1.1)] + 2 * [(0.7, 0.5)]
_VISITS, _RUNS_PER_VISIT = 6, 4
_EDGE, _EDGE_SPREAD = 3.0, 0.4  # a fall in the log posterior; and in standard deviations
_MORE_PARTICLES = 4
_MOST_ROUNDS, _ROUNDS_COMPARED = 60, 3
_COVERED_POWER, _FITTED_DRAWS = 0.8, 800

LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]


def evaluate(
    chain: Chain, positions: np.ndarray, particles: np.ndarray | None = None
) -> Evaluations:
    counts = chain.tuning.particles_at(positions) if particles is None else particles
    trials = chain.trials(positions, counts)
    rows = [(x.log_posterior, x.run.variance()) if x else (-np.inf, 0.0) for x in trials]
    logs, variances = np.array(rows).T
    return Evaluations(positions, logs, variances, counts)


def log_weights_of(chain: Chain, proposal: Mixture | Surrogate, count: int) -> np.ndarray:
    """Of a plain importance sample. Their mean is the unnormalised posterior's mass."""
    positions = proposal.draws(count, chain.rng)
    return evaluate(chain, positions).log_posteriors - proposal.log_density(positions)


def log_mean(logs: np.ndarray) -> float:
    return float(logsumexp(logs) - np.log(len(logs)))


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / squares(softmax(log_weights))) if np.any(log_weights > -np.inf) else 0.0


def truncated(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one, cut off so that no lucky run dominates (Ionides, 2008)."""
    return weights.clip(max=0.5 / len(weights) ** 0.5)


class _Round(NamedTuple):
    size: int
    log_density: LogDensity
    # A visit is made because of the draw at its centre, so it must not make that draw lighter.
    fair_log_density: LogDensity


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

    def search(self, widening: float = _WIDENING) -> None:
        """A small round from a Student t, to find the posterior from far away.

        A random walk is poor at that. The models have a broad plateau, where fast reversion makes
        the data look independent, and out there one overestimate can hold a chain for good.
        """
        count = _DRAWS_PER_DIMENSION * self._dimensions
        count *= 1 if self._rounds else _FIRST_ROUND_MULTIPLE
        moments = self.approximation
        self.draw_round(moments.student.widened(moments.widening(widening)), count)

    def draw_round(self, proposal: Surrogate | Mixture, count: int) -> np.ndarray:
        """It gives the log weights under this proposal alone, which was not fitted to them."""
        new = evaluate(self.chain, proposal.draws(count, self.chain.rng))
        self._add_round(_Round(count, proposal.log_density, proposal.log_density), new)
        return new.log_posteriors - proposal.log_density(new.positions)

    def explore(self, needs: Needs) -> None:
        """Draw beyond the edges, and then follow up whatever has had too few draws."""
        edges = self._beyond_edges()
        self._draw_quiet_round(edges, len(edges.centres), needs)
        for power, spread in _EXPLORATIONS:
            self._draw_quiet_round(self._neglected(power, spread), _VISITS * _RUNS_PER_VISIT, needs)

    def _neglected(self, power: float, spread: float) -> Mixture:
        """Near the points that have had the fewest draws for a `power` of their posterior.

        That is wider than the posterior, and its valleys are shallower. So these draws follow
        an arm outwards, and climb a second peak from its foot (Raftery and Bao, 2010).
        """
        positions, covered = self.evaluations.positions, self._log_intensities
        wanted, chosen = power * self.evaluations.corrected, []
        for _ in range(_VISITS):
            chosen.append(place := np.argmax(wanted - covered))
            visit = self.approximation.around(positions[[place]], spread)
            covered = np.logaddexp(covered, np.log(_RUNS_PER_VISIT) + visit.log_density(positions))
            wanted[place] = -np.inf
        return self.approximation.around(positions[chosen], spread)

    def _beyond_edges(self) -> Mixture:
        """A standard deviation on from each parameter's furthest plausible draws.

        It moves alone, as along an arm that bends, or with the others, as along a ridge.
        """
        logs, covariance = self.evaluations.corrected, self.approximation.covariance
        plausible = self.evaluations.positions[logs >= min(self.heights[-1] - _EDGE, logs.max())]
        lowest, highest = plausible[plausible.argmin(axis=0)], plausible[plausible.argmax(axis=0)]
        deviations = self.approximation.deviations
        ways = [np.diag(deviations), covariance / deviations[:, None]]
        centres = np.vstack([x for way in ways for x in (lowest - way, highest + way)])
        return self.approximation.around(centres, _EDGE_SPREAD)

    def _draw_quiet_round(self, proposal: Mixture, count: int, needs: Needs) -> None:
        """A run that is too noisy to show its place's worth is made again with more particles."""
        runs, done = evaluate(self.chain, proposal.draws(count, self.chain.rng)), []
        while True:
            wanted = needs.of(runs)
            counts = np.minimum(wanted, _MORE_PARTICLES * runs.particles).astype(int)
            again = wanted >= 3 * runs.particles
            done.append(runs.chosen(~again))
            if not again.any():
                latest = _Round(count, proposal.log_density, proposal.log_density_of_others)
                return self._add_round(latest, Evaluations.joined(done))
            runs = evaluate(self.chain, runs.positions[again], counts[again])

    def has_arrived(self, tolerance: float) -> bool:
        """Whether the log posterior has stopped rising by more than this."""
        latest = self.heights[-1 - _ROUNDS_COMPARED :]
        is_level = len(latest) > _ROUNDS_COMPARED and latest[-1] < latest[0] + tolerance
        return is_level or self.has_converged

    @property
    def has_converged(self) -> bool:
        """Whether the weights are far from needing tempering, or the search has had its time."""
        return self.effective_size >= 2 * self._wanted_size or len(self.heights) >= _MOST_ROUNDS

    def _add_round(self, latest: _Round, new: Evaluations) -> None:
        known = np.logaddexp(self._log_intensities, _log_intensity([latest], self.evaluations))
        self._rounds.append(latest)
        self._log_intensities = np.append(known, _log_intensity(self._rounds, new))
        self.evaluations = Evaluations.joined([self.evaluations, new])
        old, (positions, log_posteriors, *_) = self.approximation, self.evaluations
        if not (alive := np.isfinite(log_posteriors)).any():
            self.approximation = Approximation(old.mean, old.covariance / 4)
            self.heights.append(-np.inf)
            return
        weights = self._tempered(self._log_weights)
        # Taken about the old mean, the covariance stays wide in the direction of travel.
        steps, effective = positions - old.mean, 1 / (weights @ weights)
        scatter = effective * (steps.T * weights) @ steps + self._dimensions * old.covariance
        covariance = scatter / (effective + self._dimensions)
        self.approximation = Approximation(weights @ positions, covariance)
        self.heights.append(weights[alive] @ log_posteriors[alive])

    @property
    def later_rows(self) -> np.ndarray:
        """The runs of the later half that lived, whose filter was tuned."""
        is_later = np.arange(self.size) >= self.size // 2
        return is_later & np.isfinite(self.evaluations.log_posteriors)

    def log_weights(self) -> np.ndarray:
        """For estimates."""
        positions = self.evaluations.positions
        logs = [np.log(x.size) + x.fair_log_density(positions) for x in self._rounds]
        return self.evaluations.log_posteriors - np.logaddexp.reduce(logs, axis=0)

    @property
    def size(self) -> int:
        return len(self._log_intensities)

    @property
    def _log_weights(self) -> np.ndarray:
        """For adapting. They are too low wherever a visit is centred, and so steadier."""
        return self.evaluations.log_posteriors - self._log_intensities

    @property
    def log_mass(self) -> float:
        """Of the unnormalised posterior, wherever the chain may go."""
        return float(np.logaddexp.reduce(self.log_weights(), initial=-np.inf))

    @property
    def effective_size(self) -> float:
        return effective_size(self._log_weights)

    def envelope(self) -> Envelope:
        """Fitted to a low power of the posterior, so that it covers the tails too."""
        logs = _COVERED_POWER * self.evaluations.log_posteriors
        weights = truncated(self._tempered(logs - self._log_intensities))
        # The lightest draws are thinned out, and those that are left stand for them.
        chances = (_FITTED_DRAWS * weights).clip(max=1)
        kept = self.chain.rng.random(len(weights)) < chances
        weights = weights[kept] / chances[kept]
        sample = self.evaluations.positions[kept], weights / weights.sum(), logs[kept]
        return Envelope.fitted(self.approximation, *sample)

    def _tempered(self, log_weights: np.ndarray) -> np.ndarray:
        """Raised to a power small enough to leave the effective draws that moments need."""
        for power in 0.8 ** np.arange(80):
            weights = softmax(power * log_weights)
            if weights @ weights <= 1 / self._wanted_size:
                break
        return weights

    def resampled(self, count: int) -> np.ndarray:
        """Positions like the posterior's; from the approximation, while there are no weights."""
        rng, moments = self.chain.rng, self.approximation
        if self.effective_size:
            return rng.choice(
                self.evaluations.positions, count, p=self._tempered(self._log_weights)
            )
        return moments.mean + np.array([moments.normal_step(rng) for _ in range(count)])


def _log_intensity(rounds: list[_Round], at: Evaluations) -> np.ndarray:
    logs = [np.log(x.size) + x.log_density(at.positions) for x in rounds]
    return np.logaddexp.reduce(logs, axis=0)
