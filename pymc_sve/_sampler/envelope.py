"""A law that covers the posterior, tails and all."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .approximation import Approximation
from .mixture import Mixture

_KNEE = 1.5  # in standard deviations, where the tails start to stretch
_FURTHEST = 40.0  # knees; further draws would overflow, and are 1e17 deviations out as it is
_WIDENING = 1.3  # of the fitted components' scale matrices
_BASE_SHARE, _BASE_WIDENING = 0.7, 2.2  # of one wide component at the centre


@dataclass(frozen=True)
class Envelope:
    """A mixture whose tails are stretched along each parameter's own axis.

    Where the data lose their hold on one parameter, as on theta when lam is small, it alone
    spreads out as far as its prior lets it. A plain t seldom goes far along a single axis.
    """

    origin: np.ndarray
    whitening: np.ndarray
    mixture: Mixture

    @classmethod
    def fitted(
        cls, posterior: Approximation, positions: np.ndarray, weights: np.ndarray, logs: np.ndarray
    ) -> Self:
        """To a weighted sample of a law with these log densities."""
        # The symmetric root of the correlations keeps closest to the axes.
        deviations = posterior.deviations
        sizes, axes = np.linalg.eigh(posterior.covariance / np.outer(deviations, deviations))
        whitening = (axes / np.sqrt(sizes.clip(min=1e-10))) @ axes.T / (_KNEE * deviations[:, None])
        points, log_stretches = _drawn_in((positions - posterior.mean) @ whitening)
        unit = np.eye(len(deviations)) / _KNEE**2
        mixture = Mixture.fitted(points, weights, logs + log_stretches, 0.7 * unit)
        mixture = mixture.widened(posterior.widening(_WIDENING)).with_component(
            _BASE_SHARE, np.zeros(len(unit)), posterior.widening(_BASE_WIDENING) * unit
        )
        return cls(posterior.mean, whitening, mixture)

    @cached_property
    def _colouring(self) -> np.ndarray:
        return np.linalg.inv(self.whitening)

    @cached_property
    def _log_volume(self) -> float:
        return np.linalg.slogdet(self._colouring)[1]

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = self.mixture.draws(count, rng).clip(-_FURTHEST, _FURTHEST)
        return self.origin + np.sinh(points) @ self._colouring

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        points, log_stretches = _drawn_in((positions - self.origin) @ self.whitening)
        return self.mixture.log_density(points) - log_stretches - self._log_volume


def _drawn_in(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the log of the Jacobian that stretches them out again."""
    return np.arcsinh(whitened), np.log1p(whitened**2).sum(axis=-1) / 2
