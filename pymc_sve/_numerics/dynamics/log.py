"""The state is the logarithm of the variance, and its noise has constant size."""

import math
from typing import NamedTuple

import numpy as np

from ..parameters import Parameters
from ..schemes.means import Means, WithinStep
from ..simd.elementary import clip, exp
from ..simd.lanes import Lanes, fabs, fma, where

# A path beyond this has exploded. Within it, the variance and its reciprocal are below 1e100.
LARGEST_STATE = 230.0
_NOTHING = WithinStep()


class Log(NamedTuple):
    """Its drift is affine: see `schemes.affine`."""

    start: float
    inflow: float
    reversion: float
    nu: float
    own: float  # the slope of a step's log variance in its own increment
    isometry: float  # takes out what that slope adds to the spread of sqrt(v) w

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int, within: WithinStep = _NOTHING) -> "Log":
        first, damping, unseen = within
        reversion, level, nu = p["lam"] / steps_per_period, math.log(p["theta"]), damping * p["nu"]
        # A step's mean V exceeds the exponential of its mean x.
        start = level + damping * (math.log(p["V0"]) - level) + unseen / 2
        isometry = (1 + (first * nu) ** 2 / (4 * steps_per_period)) ** -0.5
        return cls(start, reversion * (level + unseen / 2), reversion, nu, first * nu, isometry)

    @staticmethod
    def scheme() -> type[Means]:
        return Means

    def variance_at(self, x: Lanes) -> Lanes:
        return where(fabs(x) < LARGEST_STATE, exp(x), np.inf)

    def size_and_root(self, x: Lanes) -> tuple[Lanes, Lanes]:
        root = exp(0.5 * clip(x, -LARGEST_STATE, LARGEST_STATE + 20))
        return root * root, root

    def forcing(self, x: Lanes, root: Lanes, increment: Lanes) -> Lanes:
        return fma(self.nu, increment, fma(-self.reversion, x, self.inflow))
