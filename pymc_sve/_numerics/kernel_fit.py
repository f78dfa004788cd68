"""Powers of the lag as sums of exponentials, which turn a path's past into a few numbers."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lstsq

_FASTEST_RATE = 3.2
_RATES_PER_E_FOLD = 1.3
_SLOWEST_RATE_TIMES_STEPS = 0.4
_FEWEST_STEPS = 32
_FITTED_LAGS = 96


@lru_cache(maxsize=64)
def decays(steps: int, constant: bool = False) -> np.ndarray:
    """The factors q by which the modes shrink in one step; a constant kernel needs only q = 1.

    A longer grid appends slower modes and keeps the others.
    """
    span = math.log(_FASTEST_RATE * max(steps, _FEWEST_STEPS) / _SLOWEST_RATE_TIMES_STEPS)
    count = 0 if constant else math.ceil(_RATES_PER_E_FOLD * span) + 1
    rates = _FASTEST_RATE * np.exp(-np.arange(count) / _RATES_PER_E_FOLD)
    return np.exp(-np.append(0.0, rates))


@lru_cache(maxsize=64)
def _basis(steps: int) -> tuple[np.ndarray, np.ndarray]:
    lags = np.unique(np.round(np.geomspace(1, max(steps, _FEWEST_STEPS), _FITTED_LAGS)))
    return lags, decays(steps) ** (lags[:, None] - 1)


@lru_cache(maxsize=64)
def power_weights(steps: int, exponent: float) -> np.ndarray:
    """Weights c with sum(c * q**(i - 1)) = i**exponent on i = 1..steps, in relative error."""
    lags, basis = _basis(steps)
    design = basis / lags[:, None] ** exponent
    return lstsq(design, np.ones(len(lags)), lapack_driver="gelsy", check_finite=False)[0]


def extend_memory(memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
    """Restate the modes after `steps` steps (last axis) in the modes of a `longer` grid.

    Over the steps already taken, each added slow mode is a combination of the old ones.
    """
    lags, basis = _basis(steps)
    added = decays(longer)[basis.shape[1] :] ** (lags[:, None] - 1)
    combination = np.linalg.lstsq(basis, added, rcond=None)[0]
    return np.concatenate([memory, memory @ combination], axis=-1)
