"""The mean of a Gaussian process with a quadratic trend, by the subset of regressors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from .approximation import squares

_POINTS_PER_CENTRE = 3
_SQUARED_LENGTH = 9.0  # the kernel's, for each dimension
_TREND_REACH = 4.0  # Further out, the trend stays level.


class Regression(NamedTuple):
    """Its points should have a spread of about one along each axis."""

    centres: np.ndarray  # as `as_centres` gives them
    coefficients: np.ndarray  # of the kernel at each centre
    trend: np.ndarray  # a quadratic form in the number one and the point

    @classmethod
    def fitted(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        precisions: np.ndarray,
        most_centres: int,
        prior_variance: float,
        rng: np.random.Generator,
    ) -> "Regression":
        roots, count = np.sqrt(precisions), min(most_centres, len(points) // _POINTS_PER_CENTRE)
        chosen = rng.choice(points, count, replace=False, p=roots / roots.sum())
        centres = as_centres(chosen)
        linear, trend = _linear_terms(points), np.zeros((points.shape[1] + 1,) * 2)
        rows, columns = np.triu_indices(len(trend))
        design = np.hstack([_kernel(points, centres), linear[:, rows] * linear[:, columns]])
        design *= roots[:, None]
        penalty = (_kernel(chosen, centres) + 1e-5 * np.eye(count)) / prior_variance
        factor = cho_factor(design.T @ design + block_diag(penalty, np.eye(len(rows))))
        solution = cho_solve(factor, design.T @ (values * roots))
        trend[rows, columns] = solution[count:]
        return cls(centres, solution[:count], trend)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        linear = _linear_terms(points)
        trend = np.einsum("ij,ij->i", linear @ self.trend, linear)
        return trend + _kernel(points, self.centres) @ self.coefficients

    def scaled(self, factor: float) -> "Regression":
        return Regression(self.centres, factor * self.coefficients, factor * self.trend)

    def shifted(self, offset: float) -> "Regression":
        trend = self.trend.copy()
        trend[0, 0] += offset
        return self._replace(trend=trend)


def _linear_terms(points: np.ndarray) -> np.ndarray:
    terms = np.ones((len(points), points.shape[1] + 1))
    terms[:, 1:] = points.clip(-_TREND_REACH, _TREND_REACH)
    return terms


def _squashed(points: np.ndarray) -> np.ndarray:
    """With the tails drawn in, and in units of the kernel's length."""
    return np.arcsinh(1.2 * points) / (_SQUARED_LENGTH * max(points.shape[1], 2)) ** 0.5


def as_centres(points: np.ndarray) -> np.ndarray:
    """Columns whose products with (1, |x|^2, x) are 1 + |x - c|^2."""
    c = _squashed(points)
    return np.vstack([1 + squares(c), np.ones(len(c)), -2 * c.T])


def _kernel(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The rational quadratic 1 / (1 + |x - c|^2), which needs no exponentials."""
    terms = np.ones((len(points), len(centres)))
    terms[:, 2:] = x = _squashed(points)
    terms[:, 1] = squares(x)
    values = terms @ centres
    return np.reciprocal(values, out=values)
