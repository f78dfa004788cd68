"""The state is the logarithm of the variance, and its noise has constant size."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..elementary import clip, exp
from ..lanes import Lanes, fabs, where
from . import Outlook, Parameters

# A path beyond this has exploded. Within it, the variance and its reciprocal are below 1e100.
_LARGEST_STATE = 230.0
# Features are for particles near the data, and must stay finite for the others.
_LARGEST_FEATURE = 20.0


class Log(NamedTuple):
    start: float
    inflow: float
    reversion: float
    nu: float

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int) -> "Log":
        reversion = p["lam"] / steps_per_period
        return cls(math.log(p["V0"]), reversion * math.log(p["theta"]), reversion, p["nu"])

    def variance_at(self, x: Lanes) -> Lanes:
        return where(fabs(x) < _LARGEST_STATE, exp(x), np.inf)

    def size_and_root(self, x: Lanes) -> tuple[Lanes, Lanes]:
        root = exp(0.5 * clip(x, -_LARGEST_STATE, _LARGEST_STATE + 20))
        return root * root, root

    def noise_of(self, root: Lanes, increment: Lanes) -> Lanes:
        return increment

    def outlook(self, guide: Any, forecast: Lanes) -> Outlook:
        V = exp(clip(forecast, -_LARGEST_STATE, _LARGEST_STATE))
        return Outlook(V, V, guide.response * V)

    def features(self, guide: Any, near: Lanes, far: Lanes) -> tuple[Lanes, ...]:
        """A quadratic, and the powers of the volatility by which the next return is divided."""
        centre = math.log(guide.unit)
        x = clip(near - centre, -_LARGEST_FEATURE, _LARGEST_FEATURE)
        y = clip(far - centre, -_LARGEST_FEATURE, _LARGEST_FEATURE)
        reciprocal = exp(-0.5 * x)
        return x, y, x * x, x * y, y * y, reciprocal, reciprocal * reciprocal, y * reciprocal
