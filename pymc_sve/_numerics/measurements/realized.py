"""Returns beside a measure of each period's variance, whose log is normal about that of |V|'s sum.

Observations have two columns, the return and the measure. Either may be missing without the other.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..parameters import Parameters
from ..simd.elementary import log
from ..simd.lanes import Lanes, broadcast, fma, load
from ..state import VARIANCE
from . import LOG_2_PI, close_period, is_observed, log_density
from .returns import Returns


class Realized(NamedTuple):
    returns: Returns
    logs: np.ndarray  # of the measures
    centres: np.ndarray  # those, less their bias and any regressors' effect
    sd: float

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> Self:
        returns = Returns.of(observations[:, 0], p)
        logs = np.log(observations[:, 1])
        centres = logs - p["realized_bias"] - 2 * np.log(returns.spans.scales)
        return cls(returns, logs, centres, p["realized_sd"])

    @staticmethod
    def spans_period() -> bool:
        return True

    def is_observed(self, period: int) -> bool:
        return is_observed(self.returns, period) or not math.isnan(self.centres[period])

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        density, centre = broadcast(0.0), self.centres[period]
        if is_observed(self.returns, period):
            density = log_density(self.returns, period, state)
        if not math.isnan(centre):
            residual = (centre - log(load(state, VARIANCE))) * (1 / self.sd)
            constant = 0.5 * LOG_2_PI + math.log(self.sd) + self.logs[period]
            density = fma(-0.5 * residual, residual, density - constant)
        return density


@close_period.register(Realized)
def _close_for_returns(realized: Any, period: int, state: np.ndarray) -> None:
    close_period(realized.returns, period, state)
