"""Returns: r, plus rho times the period's sum of sqrt|v| w, plus noise for the rest of |V|."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..parameters import Parameters
from ..simd.elementary import log
from ..simd.jit import inlined
from ..simd.lanes import Lanes, broadcast, fma, load, store, where
from ..state import LEVERAGE, UNSEEN_MEAN, UNSEEN_VARIANCE, VARIANCE
from . import LOG_2_PI, close_period
from .spans import Spans

# Beyond this the t is normal to seven digits, and its density's terms start to cancel.
LARGEST_DF = 1e7


@inlined
def _moments(returns: Any, period: int, state: np.ndarray) -> tuple[Lanes, Lanes]:
    """Of the move since the last price, without this period's r."""
    rho, scale = returns.rho, returns.spans.scales[period]
    return (
        fma(rho * scale, load(state, LEVERAGE), load(state, UNSEEN_MEAN)),
        fma((1 - rho**2) * scale**2, load(state, VARIANCE), load(state, UNSEEN_VARIANCE)),
    )


@inlined
def _has_return(spans: Spans, period: int) -> bool:
    return spans.waits[period] == 0 and not math.isnan(spans.due[period])


class NormalReturns(NamedTuple):
    spans: Spans
    rho: float

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "NormalReturns":
        return cls(Spans.of(observations, p), p["rho"])

    @staticmethod
    def spans_period() -> bool:
        return True

    def is_observed(self, period: int) -> bool:
        return _has_return(self.spans, period)

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        mean, variance = _moments(self, period, state)
        residual = self.spans.due[period] - mean
        return -0.5 * (residual * residual / variance + log(variance) + LOG_2_PI)


class StudentReturns(NamedTuple):
    spans: Spans
    rho: float
    df: float
    log_peak: float  # of the t with variance one

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "StudentReturns":
        df = min(p["df"], LARGEST_DF)
        gammas = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
        log_peak = gammas - math.log(math.pi * (df - 2)) / 2
        return cls(Spans.of(observations, p), p["rho"], df, log_peak)

    @staticmethod
    def spans_period() -> bool:
        return True

    def is_observed(self, period: int) -> bool:
        return _has_return(self.spans, period)

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        mean, variance = _moments(self, period, state)
        residual = self.spans.due[period] - mean
        base = 1.0 + residual * residual / ((self.df - 2) * variance)
        density = self.log_peak - 0.5 * fma(self.df + 1, log(base), log(variance))
        return where(base < np.inf, density, -np.inf)


@close_period.register(NormalReturns)
@close_period.register(StudentReturns)
def _carry_unseen_move(returns: Any, period: int, state: np.ndarray) -> None:
    mean = variance = broadcast(0.0)
    if returns.spans.waits[period]:
        mean, variance = _moments(returns, period, state)
        mean += returns.spans.means[period]
    store(state, UNSEEN_MEAN, mean)
    store(state, UNSEEN_VARIANCE, variance)
