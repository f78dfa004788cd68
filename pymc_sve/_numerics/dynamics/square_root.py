"""The state is the variance itself, and its noise grows with the root of its size."""

from typing import Any, NamedTuple

from ..parameters import Parameters
from ..proposals.guided.guide import Guide, Prediction, predict_later_steps, predict_period
from ..proposals.twists.regression import features
from ..schemes.euler import Euler, Step
from ..simd.elementary import inverse_root
from ..simd.jit import inlined
from ..simd.lanes import Lanes, fabs, fma, sqrt


class SquareRoot(NamedTuple):
    """Its drift is affine: see `schemes.affine`."""

    start: float
    inflow: float
    reversion: float
    nu: float

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int) -> "SquareRoot":
        return cls(p["V0"], p["kappa"] / steps_per_period, p["lam"] / steps_per_period, p["nu"])

    @staticmethod
    def scheme() -> type[Euler]:
        return Euler

    @staticmethod
    def takes_size() -> bool:
        """Whether a state below zero counts as one above."""
        return True

    def variance_at(self, x: Lanes) -> Lanes:
        return x

    def size_and_root(self, x: Lanes) -> tuple[Lanes, Lanes]:
        return fabs(x), sqrt(fabs(x))

    def forcing(self, x: Lanes, root: Lanes, increment: Lanes) -> Lanes:
        return fma(self.nu, root * increment, fma(-self.reversion, x, self.inflow))

    def drift_and_diffusion(self, period: int, x: Lanes) -> tuple[Lanes, Lanes]:
        return fma(-self.reversion, x, self.inflow), self.nu * sqrt(fabs(x))


# What the guided proposal and the regression twist know of it.


@inlined
def _floor(guide: Guide) -> float:
    """What one period's noise adds to a square-root |V| near zero."""
    return 0.5 * guide.response * guide.response + 1e-3 * guide.unit


@predict_period.register(SquareRoot)
def predicted_period(dynamics: Any, guide: Guide, forecast: Lanes) -> Any:
    size = fma(_floor(guide), 1 - 1 / len(guide.trend), fabs(forecast))
    return Prediction(forecast, size, guide.response * sqrt(size))


@predict_later_steps.register(SquareRoot)
def _square_root_later_steps(dynamics: Any, guide: Guide, now: Step, increment: Lanes) -> Any:
    steps = len(guide.trend)
    floor = 2 * _floor(guide) * (steps - 1 - now.number) / steps
    response = guide.later_response[now.number] * now.root
    x = fma(response, increment, now.upcoming)
    size = fabs(x) + floor
    return sqrt(size), 0.5 * response * x / (size * (size + fabs(response)))


@features.register(SquareRoot)
def root_features(dynamics: Any, guide: Any, near: Lanes, far: Lanes) -> Any:
    """On the square-root scale, on which V's noise has constant size."""
    near, far = near * (1 / guide.unit), far * (1 / guide.unit)
    floor = _floor(guide) / guide.unit
    near_size, far_size = fabs(near) + floor, fabs(far) + floor
    by_near, by_far = inverse_root(near_size), inverse_root(far_size)
    x, y = near * by_near, far * by_far
    return x, y, x * x, x * y, y * y, near_size * by_near, by_near, far_size * by_far
