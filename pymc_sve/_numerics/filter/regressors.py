"""Outside variables in the mean and the log variance of returns.

They leave the memory alone, so to the filter they are only parameters that differ by period.
"""

from typing import NamedTuple

import numpy as np

from ..measurements.spans import SCALES
from ..parameters import Parameters

# On the log variance. It keeps the wildest proposals finite, far beyond any that is accepted.
_LARGEST_EFFECT = 200.0


class Design(NamedTuple):
    coefficients: tuple[str, ...]
    values: np.ndarray  # (periods, coefficients)

    def effects(self, p: Parameters) -> np.ndarray:
        return self.values @ np.array([p[name] for name in self.coefficients])

    def part(self, periods: slice) -> "Design":
        return self._replace(values=self.values[periods])


class Regression(NamedTuple):
    mean: Design
    variance: Design

    def part(self, periods: slice) -> "Regression":
        return Regression(self.mean.part(periods), self.variance.part(periods))

    def applied(self, p: Parameters) -> Parameters:
        boosts = self.variance.effects(p).clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)
        return {**p, "r": p["r"] + self.mean.effects(p), SCALES: np.exp(boosts / 2)}
