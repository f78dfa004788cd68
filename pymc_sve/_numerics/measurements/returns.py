"""Returns: r, plus rho times the period's sum of sqrt|v| w, plus noise for the rest of |V|."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..parameters import Parameters
from ..simd.jit import inlined
from ..simd.lanes import Lanes, broadcast, fma, load, store
from ..state import LEVERAGE, UNSEEN_MEAN, UNSEEN_VARIANCE, VARIANCE
from . import close_period
from .spans import Spans
from .tails import TAILS, NormalTails, log_noise


@inlined
def _moments(returns: Any, period: int, state: np.ndarray) -> tuple[Lanes, Lanes]:
    """Of the move since the last price, without this period's r."""
    rho, scale = returns.rho, returns.spans.scales[period]
    return (
        fma(rho * scale, load(state, LEVERAGE), load(state, UNSEEN_MEAN)),
        fma((1 - rho**2) * scale**2, load(state, VARIANCE), load(state, UNSEEN_VARIANCE)),
    )


class Returns(NamedTuple):
    spans: Spans
    rho: float
    tails: Any

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "Returns":
        return cls(Spans.of(observations, p), p["rho"], p.get(TAILS, NormalTails).of(p))

    @staticmethod
    def spans_period() -> bool:
        return True

    def is_observed(self, period: int) -> bool:
        return self.spans.waits[period] == 0 and not math.isnan(self.spans.due[period])

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        mean, variance = _moments(self, period, state)
        return log_noise(self.tails, self.spans.due[period] - mean, variance)


@close_period.register(Returns)
def _carry_unseen_move(returns: Any, period: int, state: np.ndarray) -> None:
    mean = variance = broadcast(0.0)
    if returns.spans.waits[period]:
        mean, variance = _moments(returns, period, state)
        mean += returns.spans.means[period]
    store(state, UNSEEN_MEAN, mean)
    store(state, UNSEEN_VARIANCE, variance)
