"""The posterior's mean and covariance, which give every kind of proposal its shape."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .mixture import Mixture, root_of

_FREEDOM = 6.0
_FEW_DIMENSIONS = 9


@dataclass(frozen=True)
class Approximation:
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray) -> Self:
        centred = positions - positions.mean(axis=0)
        return cls(positions.mean(axis=0), centred.T @ centred / len(positions))

    @cached_property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def student(self) -> Mixture:
        """The Student t with this centre and scale, whose tails cover the posterior's."""
        return self.around(self.mean[None], 1.0)

    def around(self, centres: np.ndarray, spread: float) -> Mixture:
        """A Student t of this shape at each centre, `spread` times as wide."""
        count = len(centres)
        scales = np.tile(spread**2 * self.covariance, (count, 1, 1))
        return Mixture(np.full(count, 1 / count), centres, scales, _FREEDOM)

    def widening(self, factor: float) -> float:
        """This factor on a covariance, or less in many dimensions, where width costs more."""
        return factor ** min(_FEW_DIMENSIONS / max(len(self.mean), 1), 1)

    @cached_property
    def _root(self) -> np.ndarray:
        return root_of(self.covariance)

    def normal_step(self, rng: np.random.Generator) -> np.ndarray:
        return self._root @ rng.standard_normal(len(self.mean))
