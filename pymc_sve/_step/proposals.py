"""Proposals for the parameters: a random walk, and independent draws from a fitted Student t."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma, log, pi

import numpy as np

_DEGREES_OF_FREEDOM = 6


@dataclass(frozen=True)
class Approximation:
    """A mean and covariance for the posterior."""

    mean: np.ndarray
    covariance: np.ndarray

    def pooled(self, positions: np.ndarray, own_weight: float) -> "Approximation":
        """Pool with a stretch of a chain, counting the present values as `own_weight` updates."""
        weight = own_weight + len(positions)
        mean = (own_weight * self.mean + positions.sum(axis=0)) / weight
        centred, offset = positions - mean, self.mean - mean
        scatter = own_weight * (self.covariance + np.outer(offset, offset)) + centred.T @ centred
        return Approximation(mean, scatter / weight)

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance + 1e-10 * np.diag(self.covariance.diagonal()))

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self._root)

    @cached_property
    def _log_normaliser(self) -> float:
        size, freedom = len(self.mean), _DEGREES_OF_FREEDOM
        gammas = lgamma((freedom + size) / 2) - lgamma(freedom / 2)
        return gammas - size / 2 * log(freedom * pi) - float(np.log(self._root.diagonal()).sum())

    def normal_step(self, rng: np.random.Generator) -> np.ndarray:
        return self._root @ rng.standard_normal(len(self.mean))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """From the Student t with this centre and scale, whose tails cover the posterior's."""
        stretch = (_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM)) ** 0.5
        return self.mean + stretch * self.normal_step(rng)

    def log_density(self, position: np.ndarray) -> float:
        whitened = self._inverse_root @ (position - self.mean)
        power = (_DEGREES_OF_FREEDOM + len(position)) / 2
        return self._log_normaliser - power * log(1 + whitened @ whitened / _DEGREES_OF_FREEDOM)


@dataclass(frozen=True)
class Tuning:
    """Everything that warm-up learns."""

    approximation: Approximation
    walk_size: float  # in units of the approximation's standard deviations
    independent_share: float
    particles: int
    twist: np.ndarray
    updates: int  # for each recorded draw
