"""A return spans the time since the last price. See docs/methods.md.

A period without a fresh price is stale. It has no return, and its move joins the next one.
"""

from typing import NamedTuple

import numpy as np

from ..parameters import Parameters

# Among the parameters, by period: `waits_of` the data, and a factor on the size of the moves.
WAITS, SCALES = "sve_waits", "sve_scales"


def waits_of(stale: np.ndarray) -> np.ndarray:
    """The periods from each to the end of its span, which may be the one after the data."""
    periods = np.arange(len(stale))
    ends = np.append(np.flatnonzero(~stale), len(stale))
    return ends[np.searchsorted(ends, periods)] - periods


class Spans(NamedTuple):
    """Each field has an entry for every period."""

    waits: np.ndarray  # above zero where the price is stale
    due: np.ndarray  # the return that ends its span, less the `means` from here to there; or NaN
    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, returns: np.ndarray, p: Parameters) -> "Spans":
        count = len(returns)
        means, scales = np.zeros(count) + p["r"], p[SCALES] if SCALES in p else np.ones(count)
        if WAITS not in p:
            return cls(np.zeros(count, np.int64), returns - means, means, scales)
        ends, totals = np.minimum(np.arange(count) + p[WAITS], count - 1), means.cumsum()
        # A span that is still open ends on a stale period here, whose return is NaN.
        return cls(p[WAITS], returns[ends] - means - (totals[ends] - totals), means, scales)
