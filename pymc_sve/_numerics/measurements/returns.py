"""Returns: r, plus rho times the period's sum of sqrt|v| w, plus noise for the rest of |V|."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..cloud import LEVERAGE, VARIANCE
from ..dynamics import Outlook, Parameters
from ..elementary import log
from ..jit import inlined
from ..lanes import Lanes, broadcast, fma, load, sqrt
from . import LOG_2_PI, Progress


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
