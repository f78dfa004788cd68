"""Observations of V at the end of each period, with normal noise."""

import math
from typing import NamedTuple

import numpy as np

from ..parameters import Parameters
from ..simd.jit import inlined
from ..simd.lanes import Lanes, fma, load
from ..simd.pointers import row_of
from ..state import V
from . import COLUMN_PARAMETERS, LOG_2_PI


class Direct(NamedTuple):
    """Several columns act as one observation: their mean, weighted by their precisions."""

    observations: np.ndarray
    noise: np.ndarray  # for each period or for all: sigma, and the log density's peak

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "Direct":
        if observations.ndim == 1:
            sigma = np.atleast_1d(p["sigma"])
            return cls(observations, np.column_stack([sigma, -LOG_2_PI / 2 - np.log(sigma)]))
        y, is_seen = np.nan_to_num(observations.T), ~np.isnan(observations.T)
        sigmas = np.array([np.broadcast_to(p[name], y.shape[1]) for name in p[COLUMN_PARAMETERS]])
        with np.errstate(all="ignore"):
            precisions = is_seen / sigmas**2
            mean = (precisions * y).sum(axis=0) / precisions.sum(axis=0)
            peaks = -precisions * (y - mean) ** 2 / 2 - is_seen * (LOG_2_PI / 2 + np.log(sigmas))
            noise = np.column_stack([precisions.sum(axis=0) ** -0.5, peaks.sum(axis=0)])
        return cls(mean, np.ascontiguousarray(noise))

    @staticmethod
    def spans_period() -> bool:
        return False

    def is_observed(self, period: int) -> bool:
        return not math.isnan(self.observations[period])

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        sigma, peak = sigma_and_peak(self, period)
        residual = (self.observations[period] - load(state, V)) * (1 / sigma)
        return fma(-0.5 * residual, residual, peak)


@inlined
def sigma_and_peak(direct: Direct, period: int) -> tuple[float, float]:
    row = row_of(direct.noise, period)
    return direct.noise[row, 0], direct.noise[row, 1]
