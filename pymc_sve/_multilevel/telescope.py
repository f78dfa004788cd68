"""Summing the levels' terms into moments, quantiles and errors of one function."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from .terms import Function, Term

# Bounds on the order at which the discretisation error is taken to fall.
_ORDERS = (0.25, 1.0)


class Telescope:
    """Every result is an array over the function's flattened quantities.

    With `skip_nan`, a draw whose value is NaN gets no weight; otherwise it makes the result NaN.
    """

    def __init__(self, terms: Sequence[Term], function: Function, skip_nan: bool = False) -> None:
        self._samples, self.contributions = [], []
        for term in terms:
            samples, self.template = term.evaluate(function, skip_nan)
            self._samples += samples
            self.contributions.append(term.contribution(samples))
        self.mean = np.sum([part.value for part in self.contributions], axis=0)
        self.mcse = np.sqrt(np.sum([part.error_variance for part in self.contributions], axis=0))

    def labelled(self, values: np.ndarray) -> xr.DataArray:
        return self.template.copy(data=values.reshape(self.template.shape))

    @cached_property
    def sd(self) -> np.ndarray:
        """NaN where noise in the corrections makes the variance negative."""
        variance = sum(
            sign * np.mean(weights * (values - self.mean) ** 2, axis=(0, 1))
            for sign, values, weights in self._samples
        )
        return np.sqrt(np.where(variance >= 0, variance, np.nan))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Invert the telescoped distribution function; shape (probabilities, quantities)."""
        result = np.empty((len(probabilities), len(self.mean)))
        for column in range(len(self.mean)):
            values = np.concatenate([s.values[..., column].ravel() for s in self._samples])
            masses = np.concatenate(
                [
                    s.sign * s.weights[..., column].ravel() / s.weights[..., 0].size
                    for s in self._samples
                ]
            )
            points, group = np.unique(values[masses != 0], return_inverse=True)
            if not len(points) or np.isnan(points[-1]):
                result[:, column] = np.nan
                continue
            # Negative masses can make it fall; take the middle of its two monotone envelopes.
            below = np.cumsum(np.bincount(group, masses[masses != 0]))
            rising = (np.maximum.accumulate(below) + np.minimum.accumulate(below[::-1])[::-1]) / 2
            result[:, column] = points[
                np.searchsorted(rising, probabilities).clip(max=len(points) - 1)
            ]
        return result

    def remaining_bias(self, upto: int) -> np.ndarray:
        """The size of all corrections beyond term `upto`, if they go on falling geometrically.

        Their order is taken as half the rate at which their variance falls, which is cautious.
        """
        corrections = self.contributions[1 : upto + 1]
        if not corrections:
            return np.full_like(self.mean, np.nan)
        sizes = [np.sqrt(part.value**2 + part.error_variance) for part in corrections[-2:]]
        if len(sizes) == 1:
            return sizes[0] / (2**0.5 - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.log2(corrections[-2].variance / corrections[-1].variance) / 2
        fall = 2 ** np.nan_to_num(order).clip(*_ORDERS)
        # One correction can be small by chance, so the one before it has a say.
        return np.maximum(sizes[1], sizes[0] / fall / 2) / (fall - 1)
