"""Tests of a value at risk and of a shortfall. All are exact, since breaches are few."""

import numpy as np
from scipy import fft, stats

TESTS = ("coverage_p_value", "independence_p_value", "joint_p_value")
_DEPTHS = 64  # the steps in which a breach's depth is measured
# Each zone ends where a right model has this chance of no more breaches (Basel Committee, 1996).
_ZONES = {"green": 0.95, "yellow": 0.9999, "red": np.inf}


def breach_tests(breach: np.ndarray, observed: np.ndarray, probability: float) -> list[float]:
    """The p-values of `TESTS`: the rate is right, no breach foretells the next, and both.

    These are Christoffersen's (1998) questions. The second test is conditional on the count that
    the first one judges, so Fisher's method can join them.
    """
    if not observed.any():
        return [np.nan] * len(TESTS)
    coverage = stats.binomtest(int(breach[observed].sum()), int(observed.sum()), probability).pvalue
    pairs = (2 * breach[:-1] + breach[1:])[observed[:-1] & observed[1:]]
    independence = stats.fisher_exact(np.bincount(pairs, minlength=4).reshape(2, 2)).pvalue
    joint = stats.chi2.sf(-2 * np.log(max(coverage * independence, 1e-300)), 4)
    return [coverage, independence, joint]


def traffic_light(breach: np.ndarray, observed: np.ndarray, probability: float) -> str:
    """At 250 days and 1%, up to four breaches are green, and ten are red."""
    if not observed.any():
        return ""
    count = breach[observed].sum()
    # In a short sample even no breach at all is that likely.
    chance = stats.binom.cdf(count, observed.sum(), probability) if count else 0.0
    return next(zone for zone, end in _ZONES.items() if chance < end)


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
