"""Option prices from simulated variance paths. The forward is one, and nothing is discounted.

Given a path, the log price is normal, so each path gives a Black-Scholes price (Romano and Touzi,
1997). Martingales of the path then serve as control variates.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

# An estimate that rests on fewer paths than this is noise, and so is its standard error.
_FEWEST_EFFECTIVE = 50.0
_BATCH = 4096  # paths, which fit in the processor's cache


class Sums(NamedTuple):
    """Up to one maturity, in decimal units, with a value for each path."""

    variance: np.ndarray
    shared: np.ndarray  # rho times the sum of sqrt(V) dW: the log price's part in V's own noise
    shared_variance: np.ndarray  # rho^2 times the variance


class Prices(NamedTuple):
    """By strike, of whichever of the call and the put is out of the money. NaN if unknown."""

    value: np.ndarray
    error: np.ndarray


def out_of_the_money(
    log_forward: np.ndarray, deviation: np.ndarray, strikes: np.ndarray
) -> np.ndarray:
    """Black-Scholes prices of puts below a strike of one, and of calls from there on."""
    sign = np.where(strikes < 1, -1.0, 1.0)
    upper = (log_forward - np.log(strikes)) * (sign / deviation) + sign * (deviation / 2)
    return sign * (np.exp(log_forward) * ndtr(upper) - strikes * ndtr(upper - sign * deviation))


def path_prices(sums: Sums, strikes: np.ndarray) -> np.ndarray:
    """With the strikes on a further axis."""
    log_forward = sums.shared - sums.shared_variance / 2
    deviation = np.sqrt(np.maximum(sums.variance - sums.shared_variance, 1e-300))
    return out_of_the_money(log_forward[..., None], deviation[..., None], strikes)


def martingales(sums: Sums) -> np.ndarray:
    """Each has mean zero, and they are on a further axis.

    Under step means the first is off by the cube of a step's volatility, times far less than one.
    """
    forward = np.expm1(sums.shared - sums.shared_variance / 2)
    return np.stack([forward, sums.shared**2 - sums.shared_variance], axis=-1)


def controlled(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """(paths, columns) less their regression on controls of mean zero. Their mean is the same."""
    centred = controls - controls.mean(axis=0)
    slopes = np.linalg.pinv(centred.T @ centred, rcond=1e-14, hermitian=True) @ (centred.T @ values)
    return values - controls @ slopes


def prices(sums: Sums, strikes: np.ndarray) -> Prices:
    """The sums are (draws, paths). The error is that of the paths, for these very draws."""
    (draws, paths), flat = sums.variance.shape, Sums(*(x.ravel() for x in sums))
    values = np.empty((draws * paths, len(strikes)))
    for first in range(0, len(values), _BATCH):
        batch = slice(first, first + _BATCH)
        values[batch] = path_prices(Sums(*(x[batch] for x in flat)), strikes)
    effective = values.sum(axis=0) ** 2 / (np.einsum("ij,ij->j", values, values) + 1e-300)
    values = controlled(values, martingales(flat)).reshape(draws, paths, -1)
    means = values.mean(axis=1)
    scatter = np.einsum("ijk,ijk->k", values, values) - paths * np.einsum("ik,ik->k", means, means)
    value, error = means.mean(axis=0), np.sqrt(scatter.clip(min=0) / (paths - 1) / paths) / draws
    is_known = (effective >= _FEWEST_EFFECTIVE) & (value > 3 * error) & (value > 1e-100)
    return Prices(np.where(is_known, value, np.nan), np.where(is_known, error, np.nan))


def quick_prices(sums: Sums, strikes: np.ndarray) -> np.ndarray:
    """Means over the last axis, for few paths. Scaling their mean forward to one keeps parity."""
    forward = np.exp(sums.shared - sums.shared_variance / 2).mean(axis=-1, keepdims=True)
    scaled = sums._replace(shared=sums.shared - np.log(forward))
    return np.array(
        [path_prices(Sums(*x), strikes).mean(axis=-2) for x in zip(*scaled, strict=True)]
    )


def implied_deviation(values: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """The log price's standard deviation that gives these prices, by bisection in its logarithm."""
    low, high = np.full(values.shape, 1e-8), np.full(values.shape, 20.0)
    for _ in range(45):
        middle = np.sqrt(low * high)
        is_below = out_of_the_money(np.zeros(1), middle, strikes) < values
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.where(np.isnan(values), np.nan, middle)


def vega(deviation: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """A price's slope in that deviation."""
    return np.exp(-0.5 * (deviation / 2 - np.log(strikes) / deviation) ** 2) / np.sqrt(2 * np.pi)
