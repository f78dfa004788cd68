"""The mean of a Gaussian process with a quadratic trend, by the subset of regressors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from .approximation import Approximation
from .mixture import squares

_POINTS_PER_CENTRE = 3
_SQUARED_LENGTH = 9.0  # the kernel's, for each dimension
_TREND_REACH = 4.0  # Further out, the trend stays level.


class Regression(NamedTuple):
    """A function of the position."""

    origin: np.ndarray
    units: np.ndarray
    relevance: np.ndarray  # of each axis: the kernel is that much shorter along it
    centres: np.ndarray  # columns whose products with (1, |x|^2, x) are 1 + |x - c|^2
    coefficients: np.ndarray  # of the kernel at each centre
    trend: np.ndarray  # a quadratic form in the number one and the point

    @classmethod
    def fitted(
        cls,
        posterior: Approximation,
        positions: np.ndarray,
        values: np.ndarray,
        precisions: np.ndarray,
        most_centres: int,
        prior_variance: float,
        rng: np.random.Generator,
        relevance: np.ndarray | float = 1.0,
    ) -> "Regression":
        roots, count = np.sqrt(precisions), min(most_centres, len(values) // _POINTS_PER_CENTRE)
        chosen = rng.choice(positions, count, replace=False, p=roots / roots.sum())
        size, trend = len(posterior.mean), np.zeros((len(posterior.mean) + 1,) * 2)
        units, unknown = 2**0.5 * posterior.deviations, np.empty(0)
        new = cls(posterior.mean, units, np.full(size, relevance), unknown, unknown, trend)
        c = new._squashed(chosen)
        new = new._replace(centres=np.vstack([1 + squares(c), np.ones(count), -2 * c.T]))
        linear, (rows, columns) = new._linear_terms(positions), np.triu_indices(size + 1)
        design = np.hstack([new._kernel(positions), linear[:, rows] * linear[:, columns]])
        design *= roots[:, None]
        penalty = (new._kernel(chosen) + 1e-5 * np.eye(count)) / prior_variance
        factor = cho_factor(design.T @ design + block_diag(penalty, np.eye(len(rows))))
        solution = cho_solve(factor, design.T @ (values * roots))
        trend[rows, columns] = solution[count:]
        return new._replace(coefficients=solution[:count])

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        linear = self._linear_terms(positions)
        trend = np.einsum("ij,ij->i", linear @ self.trend, linear)
        return trend + self._kernel(positions) @ self.coefficients

    def relevance_at(self, positions: np.ndarray) -> np.ndarray:
        """For the next fit: how far from a quadratic it is along each axis, about these places."""
        linear, values = self._linear_terms(positions), self(positions)
        slopes = np.column_stack([self(positions + x) - values for x in np.diag(self.units / 20)])
        sizes = np.std(slopes - linear @ np.linalg.lstsq(linear, slopes)[0], axis=0) + 1e-9
        return sizes / np.sqrt(np.mean(sizes**2))

    def _linear_terms(self, positions: np.ndarray) -> np.ndarray:
        terms = np.ones((len(positions), len(self.origin) + 1))
        terms[:, 1:] = ((positions - self.origin) / self.units).clip(-_TREND_REACH, _TREND_REACH)
        return terms

    def _squashed(self, positions: np.ndarray) -> np.ndarray:
        """With the tails drawn in, and in units of the kernel's length."""
        length = (_SQUARED_LENGTH * max(len(self.origin), 2)) ** 0.5
        return np.arcsinh((positions - self.origin) / self.units) * (1.2 * self.relevance / length)

    def _kernel(self, positions: np.ndarray) -> np.ndarray:
        """The rational quadratic 1 / (1 + |x - c|^2), which needs no exponentials."""
        terms = np.ones((len(positions), len(self.centres)))
        terms[:, 2:] = x = self._squashed(positions)
        terms[:, 1] = squares(x)
        values = terms @ self.centres
        return np.reciprocal(values, out=values)
