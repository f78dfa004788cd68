"""Pooling the one-step log densities of several draws' filters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._data.series import label
from .._support.checks import warn

# In one period's log density; and in their mean, where good models differ by about as much.
_LARGE_ERROR, _LARGE_MEAN_ERROR = 0.5, 0.01


class Scores(NamedTuple):
    """Of one period, by draw."""

    log_densities: np.ndarray
    ess: np.ndarray


def check_alive(living: list[int], index: pd.Index, position: int, name: str) -> None:
    """Draws whose particles have all died predict nothing."""
    if not living:
        raise ValueError(
            f"Every particle has died by {label(index, max(position, 0))} of {name}. "
            "Check the data there, or fit at a higher level."
        )


def pool(
    scores: list[Scores], observed: np.ndarray, particles: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each period's log density over all draws, its standard error, and that of their total.

    The draws are independent, so the jackknife covers both them and the particles. With a single
    draw it has nothing to go by, so the error is at least what the uneven weights imply.
    """
    logs, ess = np.transpose(scores, (1, 2, 0))[..., observed]
    count, ess = len(logs), ess.clip(min=1)
    pooled = logsumexp(logs, axis=0) - np.log(count)
    shares = np.exp(logs - pooled) / count
    variances = np.sum(shares**2 * (1 / ess - 1 / particles).clip(min=0), axis=0)
    total = variances.sum()
    if count > 1:
        left_out = np.log((1 - shares).clip(min=1e-12))
        variances = np.maximum(variances, (count - 1) * left_out.var(axis=0))
        total = max(total, (count - 1) * left_out.sum(axis=1).var())
    results = np.full((2, len(observed)), np.nan)
    results[:, observed] = pooled, np.sqrt(variances)
    return results[0], results[1], float(np.sqrt(total))


def check_errors(index: pd.Index, errors: np.ndarray, total: float) -> None:
    worst, count = int(np.nanargmax(errors)), np.count_nonzero(~np.isnan(errors))
    if errors[worst] > _LARGE_ERROR or total > max(_LARGE_MEAN_ERROR * count, 2 * _LARGE_ERROR):
        warn(
            f"The total log density has a Monte Carlo error of {total:.2g}, and that of "
            f"{label(index, worst)} alone one of {errors[worst]:.2g}. Few draws or particles can "
            "explain these data, so the score is likely too low. Raise `draws` and `particles`, "
            "or use a model with heavier tails."
        )
