"""Narrow Student t's, placed where other proposals miss the posterior.

A second peak or a long arm may hold a few percent of the mass. A chain gets there seldom and then
stays for long; or it never does, and nothing shows. Draws from these components follow an arm
outwards and climb a peak from its foot, as in incremental mixture importance sampling (Raftery and
Bao, 2010).
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from .approximation import Approximation


class Mixture(NamedTuple):
    """Its components have equal shares."""

    shape: Approximation  # of each, about zero
    centres: np.ndarray

    @classmethod
    def covering(
        cls,
        shape: Approximation,
        positions: np.ndarray,
        log_wanted: np.ndarray,
        log_covered: np.ndarray,
        mass: float,
        most: int,
        tolerance: float = -np.inf,
    ) -> Self:
        """Put a component of this `mass` where the cover falls furthest short, again and again."""
        chosen: list[int] = []
        while len(chosen) < most:
            shortfalls = log_wanted - log_covered
            shortfalls[chosen] = -np.inf
            if not shortfalls.max() > tolerance:
                break
            chosen.append(int(shortfalls.argmax()))
            added = shape.log_density(positions - positions[chosen[-1]])
            log_covered = np.logaddexp(log_covered, math.log(mass) + added)
        return cls(shape, positions[chosen])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.centres, count) + self.shape.draws(count, rng)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        distances = cdist(*map(self.shape.whitened, (positions, self.centres)), "sqeuclidean")
        return np.log(np.exp(self.shape.log_density_at(distances)).mean(axis=1) + 1e-300)
