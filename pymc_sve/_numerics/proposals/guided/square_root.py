"""What the guided proposal knows of the dynamics whose noise is the root of V."""

from typing import Any

from ...dynamics.heston import Heston
from ...dynamics.square_root import SquareRoot
from ...schemes.euler import Step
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
    near_root, far_root = sqrt(fabs(near) + floor), sqrt(fabs(far) + floor)
    reciprocal = 1.0 / (near_root * far_root)  # One division serves both.
    x, y = near * reciprocal * far_root, far * reciprocal * near_root
    return x, y, x * x, x * y, y * y, near_root, reciprocal * far_root, far_root
