"""Tests of a value at risk, by Kupiec (1995) and Christoffersen (1998), and of a shortfall."""

import numpy as np
from scipy import fft
from scipy.special import chdtrc, xlogy

TESTS = ("coverage_p_value", "independence_p_value", "joint_p_value")
_DEPTHS = 64  # the steps in which a breach's depth is measured


def breach_tests(breach: np.ndarray, observed: np.ndarray, probability: float) -> list[float]:
    """The p-values of `TESTS`: the rate is right, no breach foretells the next, and both."""
    counts = np.bincount(breach[observed], minlength=2)
    coverage = _deviance(counts, counts.sum() * np.array([1 - probability, probability]))
    pairs = (2 * breach[:-1] + breach[1:])[observed[:-1] & observed[1:]]
    table = np.bincount(pairs, minlength=4).reshape(2, 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / max(len(pairs), 1)
    independence = _deviance(table, expected)
    return [chdtrc(1, coverage), chdtrc(1, independence), chdtrc(2, coverage + independence)]


def _deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    return max(2 * float(np.sum(xlogy(counts, counts) - xlogy(counts, expected))), 0.0)


def shortfall_test(places: np.ndarray, probability: float) -> float:
    """Du and Escanciano's (2017), from each value's predicted chance of a lower one. Two-sided.

    If the tail is right, a breach's depth within it is uniform. The statistic is the sum of the
    depths. Its law is found by convolution, since few breaches are far from the normal limit.
    """
    places = places[~np.isnan(places)]
    depths = np.ceil(_DEPTHS * (1 - places / probability)).clip(min=0)
    one = np.append(1 - probability, np.full(_DEPTHS, probability / _DEPTHS))
    size = _DEPTHS * (len(places) + 1) + 1
    law, total = fft.irfft(fft.rfft(one, size) ** len(places), size), int(depths.sum())
    return float(np.clip(2 * min(law[: total + 1].sum(), law[total:].sum()), 0.0, 1.0))
