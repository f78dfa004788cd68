"""A kernel whose steps give the state the variance that it has in continuous time.

Averaging K over a step leaves out its variation within the step. A rough kernel has much of its
square there, and finer steps regain it only as their length to the power 2H. So the first weight is
raised until the squares add up. The excess is the weight of one more mode, which lasts one step.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..parameters import Parameters
from . import AVERAGED, Kernel


def excess_over(means: Any, squares: Any) -> Any:
    """From K's means over the first steps (last axis), and the sum of its squares' means there.

    It takes arrays or graphs.
    """
    first, left_out = means[..., :1], squares - (means**2).sum(axis=-1, keepdims=True)
    return first * ((1 + left_out / (first**2 + np.float64(1e-300))) ** 0.5 - 1)


@dataclass(frozen=True)
class Matched(Kernel):
    averaged: ClassVar[int] = AVERAGED  # type: ignore[misc]
    family: Kernel

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.family.parameters

    def decays(self, steps: int) -> np.ndarray:
        return np.append(0.0, self.family.decays(steps))

    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        with np.errstate(all="ignore"):  # At H = 0 the squares have no mean.
            excess = self.family.first_excess(p, steps_per_period)
        return np.append(excess, self.family.weights(p, steps, steps_per_period))

    def extended(self, memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
        others = self.family.extended(memory[..., 1:], steps, longer)
        return np.concatenate([memory[..., :1], others], axis=-1)

    def near_zero(self, p: Parameters) -> tuple[float, float]:
        return self.family.near_zero(p)

    def mismatch(self, p: Parameters, steps: int, steps_per_period: int) -> float:
        return self.family.mismatch(p, steps, steps_per_period)

    @property
    def is_power(self) -> bool:
        return self.family.is_power

    @property
    def is_smooth(self) -> bool:
        return self.family.is_smooth
