"""Simple distributions about the posterior, from which every kind of proposal starts."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma, log, pi

import numpy as np

_ENVELOPE_FREEDOM = 20.0
_FEW_DIMENSIONS = 9
_KNEE = 1.5  # in standard deviations, where an envelope's tails start to stretch
_FURTHEST = 40.0  # knees; further draws would overflow, and are 1e17 deviations out as it is


def squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", vectors, vectors)


@dataclass(frozen=True)
class Approximation:
    """A mean and covariance for the posterior."""

    mean: np.ndarray
    covariance: np.ndarray
    freedom: float = 6.0  # the degrees of its Student t

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance + 1e-10 * np.diag(self.covariance.diagonal()))

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self._root)

    @cached_property
    def _log_normaliser(self) -> float:
        size, freedom = len(self.mean), self.freedom
        gammas = lgamma((freedom + size) / 2) - lgamma(freedom / 2)
        return gammas - size / 2 * log(freedom * pi) - float(np.log(self._root.diagonal()).sum())

    def widened(self, factor: float) -> "Approximation":
        """With so much more covariance, or less in many dimensions, where width costs more."""
        factor **= min(_FEW_DIMENSIONS / max(len(self.mean), 1), 1)
        return Approximation(self.mean, factor * self.covariance)

    def steps(self, spread: float) -> "Approximation":
        """The same shape about zero, times `spread`."""
        return Approximation(np.zeros(len(self.mean)), spread**2 * self.covariance)

    def normal_step(self, rng: np.random.Generator) -> np.ndarray:
        return self._root @ rng.standard_normal(len(self.mean))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the Student t with this centre and scale, whose tails cover the posterior's."""
        stretches = (self.freedom / rng.chisquare(self.freedom, (count, 1))) ** 0.5
        return self.mean + stretches * rng.standard_normal((count, len(self.mean))) @ self._root.T

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        return self.log_density_at(squares(self.whitened(positions)))

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.mean) @ self._inverse_root.T

    def log_density_at(self, distances: np.ndarray) -> np.ndarray:
        """At these squared distances from the mean, in standard deviations."""
        power = (self.freedom + len(self.mean)) / 2
        return self._log_normaliser - power * np.log1p(distances / self.freedom)


@dataclass(frozen=True)
class Envelope:
    """A Student t whose tails are stretched along each parameter's own axis.

    Where the data lose their hold on one parameter, as on theta when lam is small, it alone
    spreads out as far as its prior lets it. A plain t seldom goes far along a single axis.
    """

    mean: np.ndarray
    covariance: np.ndarray

    @cached_property
    def _standard(self) -> Approximation:
        return Approximation(np.zeros(len(self.mean)), np.eye(len(self.mean)), _ENVELOPE_FREEDOM)

    @cached_property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def _whitening(self) -> np.ndarray:
        """By the symmetric root of the correlations, which keeps closest to the axes."""
        sizes, axes = np.linalg.eigh(self.covariance / np.outer(self.deviations, self.deviations))
        return (axes / np.sqrt(sizes.clip(min=1e-10))) @ axes.T / self.deviations[:, None]

    @cached_property
    def _colouring(self) -> np.ndarray:
        return np.linalg.inv(self._whitening)

    @cached_property
    def _log_volume(self) -> float:
        return np.linalg.slogdet(self._colouring)[1]

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        plain = self._standard.draws(count, rng).clip(-_FURTHEST * _KNEE, _FURTHEST * _KNEE)
        return self.mean + _KNEE * np.sinh(plain / _KNEE) @ self._colouring

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        stretched = (positions - self.mean) @ self._whitening / _KNEE
        jacobian = np.log1p(stretched**2).sum(axis=-1) / 2 + self._log_volume
        return self._standard.log_density_at(squares(_KNEE * np.arcsinh(stretched))) - jacobian

    def standardised(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.mean) / self.deviations
