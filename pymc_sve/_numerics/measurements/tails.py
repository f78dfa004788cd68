"""The compiled half of a tail law: the density of the part of a return that V does not share.

Each is a NamedTuple with a class method `of(p)`, and a method for each function here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..parameters import Parameters
from ..simd.elementary import log
from ..simd.jit import method
from ..simd.lanes import Lanes, fma, where
from . import LOG_2_PI

TAILS = "sve_tails"  # the name of its class among the parameters
# Beyond this the t is normal to seven digits, and its density's terms start to cancel.
LARGEST_DF = 1e7


@method
def log_noise(tails: Any, residual: Lanes, variance: Lanes) -> Lanes:
    """The log density of a residual, under this law scaled to this variance."""


@method
def degrees_of_freedom(tails: Any) -> Any:
    """Of the Student t that a proposal should take it for. They affect only the filter's noise."""


class NormalTails(NamedTuple):
    unused: bool = True  # Numba takes a tuple with no fields for the plain empty one.

    @classmethod
    def of(cls, p: Parameters) -> "NormalTails":
        return cls()

    def log_noise(self, residual: Lanes, variance: Lanes) -> Lanes:
        return -0.5 * (residual * residual / variance + log(variance) + LOG_2_PI)

    def degrees_of_freedom(self) -> float:
        return np.inf


class StudentTails(NamedTuple):
    df: float
    log_peak: float  # of the t with variance one

    @classmethod
    def of(cls, p: Parameters) -> "StudentTails":
        df = min(p["df"], LARGEST_DF)
        gammas = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
        return cls(df, gammas - math.log(math.pi * (df - 2)) / 2)

    def log_noise(self, residual: Lanes, variance: Lanes) -> Lanes:
        base = 1.0 + residual * residual / ((self.df - 2) * variance)
        density = self.log_peak - 0.5 * fma(self.df + 1, log(base), log(variance))
        return where(base < np.inf, density, -np.inf)

    def degrees_of_freedom(self) -> float:
        return self.df
