"""What the guided proposal knows of the dynamics whose noise is the root of V."""

from typing import Any

from ...dynamics.heston import Heston
from ...dynamics.square_root import SquareRoot
from ...schemes.euler import Step
from ...simd.elementary import inverse_root
from ...simd.jit import inlined
from ...simd.lanes import Lanes, fabs, fma, sqrt
from ..twists.regression import features
from .guide import Guide, Prediction, predict_later_steps, predict_period


@inlined
def _floor(guide: Guide) -> float:
    """What one period's noise adds to a square-root |V| near zero."""
    return 0.5 * guide.response * guide.response + 1e-3 * guide.unit


@predict_period.register(Heston)
@predict_period.register(SquareRoot)
def _square_root_period(dynamics: Any, guide: Guide, forecast: Lanes) -> Any:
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


@features.register(Heston)
@features.register(SquareRoot)
def _square_root_features(dynamics: Any, guide: Any, near: Lanes, far: Lanes) -> Any:
    """On the square-root scale, on which V's noise has constant size."""
    near, far = near * (1 / guide.unit), far * (1 / guide.unit)
    floor = _floor(guide) / guide.unit
    near_size, far_size = fabs(near) + floor, fabs(far) + floor
    by_near, by_far = inverse_root(near_size), inverse_root(far_size)
    x, y = near * by_near, far * by_far
    return x, y, x * x, x * y, y * y, near_size * by_near, by_near, far_size * by_far
