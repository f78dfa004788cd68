"""Powers of the lag as sums of exponentials, which turn a path's past into a few numbers.

The rates are evenly spaced in their logarithm, and the weights are fitted by least squares. The
rates are part of the stored format.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import lstsq

from . import AT_END, AVERAGED, TWICE_AVERAGED

_FASTEST_RATE = 3.2
_RATES_PER_E_FOLD = 1.3
_SLOWEST_RATE_TIMES_STEPS = 0.4
FEWEST_STEPS = 32
_FITTED_LAGS = 96
_ORDERS = np.arange(32)


@lru_cache(maxsize=64)
def decays(steps: int, averaged: int = AT_END, density: int = 1) -> np.ndarray:
    """The factors q by which the modes shrink in one step.

    A longer grid appends slower modes and keeps the others. An `averaged` kernel needs one faster
    mode, for the peak in its first step. A `density` multiplies the number of modes.
    """
    span = math.log(_FASTEST_RATE * max(steps, FEWEST_STEPS) / _SLOWEST_RATE_TIMES_STEPS)
    per_e_fold = density * _RATES_PER_E_FOLD
    count = math.ceil(per_e_fold * span) + 1
    rates = _FASTEST_RATE * np.exp(-np.arange(-1 if averaged else 0, count) / per_e_fold)
    return np.exp(-np.append(0.0, rates))


@lru_cache(maxsize=64)
def _basis(steps: int, averaged: int, density: int = 1) -> tuple[np.ndarray, np.ndarray]:
    lags = np.unique(np.round(np.geomspace(1, max(steps, FEWEST_STEPS), density * _FITTED_LAGS)))
    return lags, decays(steps, averaged, density) ** (lags[:, None] - 1)


def twice_averaged_power(lags: np.ndarray, exponent: float) -> np.ndarray:
    """The mean of (t - s)**exponent where s < t, over two steps that lie so many apart."""
    raised, far = exponent + 2, np.maximum(lags, 2.0)
    # The second difference of a power, which at long lags would lose its digits.
    later, earlier = (np.expm1(raised * np.log1p(sign / far)) for sign in (1, -1))
    differences = np.where(
        lags > 1, far**raised * (later + earlier), (1 + lags) ** raised - 2 * lags
    )
    return differences / (raised * (raised - 1))


@lru_cache(maxsize=64)
def power_weights(steps: int, exponent: float, averaged: int = AT_END) -> np.ndarray:
    """Weights c with sum(c * q**(i - 1)) = i**exponent on i = 1..steps, in relative error.

    If it is `averaged`, the power's mean takes the place of its value at i.
    """
    lags, basis = _basis(steps, averaged)
    raised = exponent + 1
    if averaged == TWICE_AVERAGED:
        wanted = twice_averaged_power(lags, exponent)
    else:
        wanted = (lags**raised - (lags - 1) ** raised) / raised if averaged else lags**exponent
    design = basis / wanted[:, None]
    return lstsq(design, np.ones(len(lags)), lapack_driver="gelsy", check_finite=False)[0]


@lru_cache(maxsize=64)
def averaged_series(steps: int, averaged: int = AVERAGED) -> np.ndarray:
    """Chebyshev coefficients of the averaged `power_weights`, in twice the exponent."""
    nodes = chebyshev.chebpts1(len(_ORDERS))
    fits = [power_weights(steps, node / 2, averaged) for node in nodes]
    return chebyshev.chebfit(nodes, fits, len(_ORDERS) - 1)


def averaged_weights(steps: int, exponent: float, averaged: int = AVERAGED) -> np.ndarray:
    """The averaged `power_weights`, interpolated over exponents from -1/2 to 1/2.

    An estimated H needs new weights for every proposal, and this is faster than fitting them.
    """
    return np.cos(_ORDERS * math.acos(2 * exponent)).dot(averaged_series(steps, averaged))


def extend_memory(
    memory: np.ndarray, steps: int, longer: int, averaged: int = AT_END, density: int = 1
) -> np.ndarray:
    """Restate the modes after `steps` steps (last axis) in the modes of a `longer` grid.

    Over the steps already taken, each added slow mode is a combination of the old ones.
    """
    lags, basis = _basis(steps, averaged, density)
    added = decays(longer, averaged, density)[basis.shape[1] :] ** (lags[:, None] - 1)
    combination = np.linalg.lstsq(basis, added, rcond=None)[0]
    return np.concatenate([memory, memory @ combination], axis=-1)
