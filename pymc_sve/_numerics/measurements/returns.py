"""Returns: r, plus rho times the period's sum of sqrt|v| w, plus noise for the rest of |V|."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..cloud import LEVERAGE, VARIANCE
from ..dynamics import Outlook, Parameters
from ..elementary import log, maximum
from ..jit import inlined
from ..lanes import Lanes, broadcast, fma, load, sqrt, where
from . import LOG_2_PI, Progress

# Beyond this the t is normal to seven digits, and its density's terms start to cancel.
LARGEST_DF = 1e7


@inlined
def _residual(part: Any, period: int, leverage: Lanes) -> Lanes:
    return fma(-part.rho, leverage, part.observations[period] - part.r)


@inlined
def _residual_variance(rho: float, guide: Any, now: Progress) -> Lanes:
    """Of what is left of the return, in units of one step, as if |V| stayed put."""
    variance = fma(now.later + 1.0, now.size, (1 - rho**2) * now.sizes + now.growth)
    return variance + 1e-12 * guide.unit


@inlined
def _regress(rho: float, root: Lanes, residual: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """The normal law of an increment that adds rho * root of itself to the residual."""
    pull = rho * root / variance
    return pull * residual, sqrt(1.0 - rho * pull * root)


class NormalReturns(NamedTuple):
    observations: np.ndarray
    r: float
    rho: float

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "NormalReturns":
        return cls(observations, p["r"], p["rho"])

    @staticmethod
    def spans_period() -> bool:
        return True

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        variance = (1 - self.rho**2) * load(state, VARIANCE)
        residual = _residual(self, period, load(state, LEVERAGE))
        return -0.5 * (residual * residual / variance + log(variance) + LOG_2_PI)

    def aim_period(self, period: int, guide: Any, expected: Outlook) -> tuple[Lanes, Lanes]:
        mean = self.rho * (self.observations[period] - self.r) / sqrt(expected.size)
        return mean, broadcast(math.sqrt(1 - guide.narrowing * self.rho**2))

    def aim_step(self, period: int, guide: Any, now: Progress) -> tuple[Lanes, Lanes]:
        """The last step's is exact."""
        residual = _residual(self, period, now.leverage)
        return _regress(self.rho, now.root, residual, _residual_variance(self.rho, guide, now))


@inlined
def _outlier_variance(df: float, noise: Lanes, total: Lanes, square: Lanes) -> Lanes:
    """What to add to the `total` variance of a residual with this `square`, of which `noise` is t.

    A t is a normal of unknown variance. A few EM steps estimate that variance, so that the aim
    follows a large return and lets go of an outlier.
    """
    signal, estimate = total - noise, noise
    for _ in range(3):
        share = estimate / (signal + estimate)
        expected_square = share * fma(share, square, signal)
        estimate = maximum(fma(df - 2, noise, expected_square) * (1 / (df + 1)), noise)
    return estimate - noise


class StudentReturns(NamedTuple):
    observations: np.ndarray
    r: float
    rho: float
    df: float
    log_peak: float  # of the t with variance one

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "StudentReturns":
        df = min(p["df"], LARGEST_DF)
        gammas = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
        return cls(observations, p["r"], p["rho"], df, gammas - math.log(math.pi * (df - 2)) / 2)

    @staticmethod
    def spans_period() -> bool:
        return True

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        variance = (1 - self.rho**2) * load(state, VARIANCE)
        residual = _residual(self, period, load(state, LEVERAGE))
        base = 1.0 + residual * residual / ((self.df - 2) * variance)
        density = self.log_peak - 0.5 * fma(self.df + 1, log(base), log(variance))
        return where(base < np.inf, density, -np.inf)

    def aim_period(self, period: int, guide: Any, expected: Outlook) -> tuple[Lanes, Lanes]:
        z = (self.observations[period] - self.r) / sqrt(expected.size)
        noise = broadcast(1 - self.rho**2)
        pull = self.rho / (1.0 + _outlier_variance(self.df, noise, 1.0, z * z))
        return pull * z, sqrt(1.0 - guide.narrowing * self.rho * pull)

    def aim_step(self, period: int, guide: Any, now: Progress) -> tuple[Lanes, Lanes]:
        residual = _residual(self, period, now.leverage)
        variance = _residual_variance(self.rho, guide, now)
        noise = (1 - self.rho**2) * fma(now.later + 1.0, now.size, now.sizes)
        square = len(guide.tilt) * residual * residual
        variance += _outlier_variance(self.df, noise, variance, square)
        return _regress(self.rho, now.root, residual, variance)
