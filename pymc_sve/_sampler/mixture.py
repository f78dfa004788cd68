"""A mixture of Student t's, which can follow a bent posterior or one with several peaks."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma, log, pi

import numpy as np

_MOST_COMPONENTS, _EM_STEPS, _FREEDOM = 3, 5, 20.0
_DRAWS_PER_DIMENSION = 3  # effective ones, that a component needs


def squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", vectors, vectors)


def root_of(covariances: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariances * (1 + 1e-10 * np.eye(covariances.shape[-1])))


@dataclass(frozen=True)
class Mixture:
    """Each array has a row for each component."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray  # matrices
    freedom: float

    @classmethod
    def fitted(
        cls, positions: np.ndarray, weights: np.ndarray, logs: np.ndarray, covariance: np.ndarray
    ) -> "Mixture":
        """To a weighted sample, whose law has about this `covariance` and these log densities.

        Each new component starts where the others fall furthest short, and EM steps then move them
        all (Hoogerheide, Opschoor and van Dijk, 2012).
        """
        needed = _DRAWS_PER_DIMENSION * positions.shape[1]
        mixture = cls(np.ones(1), (weights @ positions)[None], covariance[None], _FREEDOM)
        for _ in range(1, min(_MOST_COMPONENTS, round(1 / squares(weights) / needed))):
            worst = np.argmax(np.log(weights) + logs - mixture.log_density(positions))
            mixture = mixture.with_component(0.1, positions[worst], covariance / 2)
            for _ in range(_EM_STEPS):
                mixture = mixture._after_em_step(positions, weights, covariance / 2, needed)
        return mixture

    def _after_em_step(
        self, positions: np.ndarray, weights: np.ndarray, prior: np.ndarray, prior_draws: float
    ) -> "Mixture":
        logs, distances = self._by_component(positions)
        parts = np.exp(logs - logs.max(axis=0))
        parts = weights * parts / parts.sum(axis=0) + 1e-100
        pulls = parts * (self.freedom + positions.shape[1]) / (self.freedom + distances)
        shares, centres = parts.sum(axis=1), pulls @ positions / pulls.sum(axis=1)[:, None]
        steps = positions - centres[:, None]
        scatters = (steps.mT * pulls[:, None]) @ steps / shares[:, None, None]
        draws = (shares**2 / squares(parts))[:, None, None]
        scales = (draws * scatters + prior_draws * prior) / (draws + prior_draws)
        return Mixture(shares / shares.sum(), centres, scales, self.freedom)

    def with_component(self, share: float, centre: np.ndarray, scale: np.ndarray) -> "Mixture":
        shares = np.append((1 - share) * self.shares, share)
        centres, scales = np.vstack([self.centres, centre]), np.vstack([self.scales, [scale]])
        return Mixture(shares, centres, scales, self.freedom)

    def widened(self, factor: float) -> "Mixture":
        return replace(self, scales=factor * self.scales)

    @cached_property
    def _roots(self) -> np.ndarray:
        return root_of(self.scales)

    @cached_property
    def _whitenings(self) -> np.ndarray:
        return np.linalg.inv(self._roots).mT

    @cached_property
    def _log_peaks(self) -> np.ndarray:
        size, freedom = self.centres.shape[1], self.freedom
        gammas = lgamma((freedom + size) / 2) - lgamma(freedom / 2)
        volumes = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) + gammas - size / 2 * log(freedom * pi) - volumes

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = self.shares.cumsum()[:-1].searchsorted(rng.random(count))
        stretches = (self.freedom / rng.chisquare(self.freedom, (count, 1))) ** 0.5
        steps = stretches * rng.standard_normal((count, self.centres.shape[1]))
        return self.centres[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], steps)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        logs = self._by_component(positions)[0]
        top = logs.max(axis=0)
        return top + np.log(np.exp(logs - top).sum(axis=0))

    def log_density_of_others(self, positions: np.ndarray) -> np.ndarray:
        """Without any component that is centred on the position itself."""
        logs, distances = self._by_component(positions)
        return np.logaddexp.reduce(np.where(distances > 0, logs, -np.inf), axis=0)

    def _by_component(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's part of the log density, and the squared distance from it."""
        distances = squares((positions - self.centres[:, None]) @ self._whitenings)
        power = (self.freedom + positions.shape[1]) / 2
        return self._log_peaks[:, None] - power * np.log1p(distances / self.freedom), distances
