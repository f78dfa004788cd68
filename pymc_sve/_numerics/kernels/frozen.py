"""A kernel whose weights were worked out once, so that its own function is no longer needed."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..parameters import Parameters, Tabulated
from . import TWICE_AVERAGED, Kernel

WEIGHTS = "sve_kernel_weights"  # their name among the parameters


@dataclass(frozen=True)
class Frozen(Kernel):
    """It has the modes of the `family` on a grid of so many `steps`, and serves any shorter one.

    A draw's row holds the weights, and then anything that the family has `within_step`.
    """

    parameters: ClassVar[tuple[str, ...]] = (WEIGHTS,)
    by_period: ClassVar[bool] = False
    family: Any
    steps: int

    @property
    def averaged(self) -> int:  # type: ignore[override]
        return self.family.averaged

    def tabulated(self, weights: np.ndarray) -> Tabulated:
        return Tabulated(self, weights[None])

    def decays(self, steps: int) -> np.ndarray:
        return self.family.decays(self.steps)

    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        return p[WEIGHTS].rows[0, : len(self.decays(steps))]

    def within_step(self, p: Parameters, steps_per_period: int) -> tuple[float, float]:
        return tuple(p[WEIGHTS].rows[0, -2:])

    @property
    def width(self) -> int:
        """Of a row."""
        return len(self.decays(self.steps)) + 2 * (self.averaged == TWICE_AVERAGED)

    def row(self, p: Parameters, steps_per_period: int) -> np.ndarray:
        """From the family's own parameters."""
        weights = self.family.weights(p, self.steps, steps_per_period)
        if len(weights) == self.width:
            return weights
        return np.append(weights, self.family.within_step(p, steps_per_period))

    def extended(self, memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
        return memory

    def near_zero(self, p: Parameters) -> tuple[float, float]:
        return self.family.near_zero(p)

    def mismatch(self, p: Parameters, steps: int, steps_per_period: int) -> float:
        return 0.0 if steps <= self.steps or self.is_power else np.inf

    @property
    def is_power(self) -> bool:
        return self.family.is_power

    @property
    def is_smooth(self) -> bool:
        return self.family.is_smooth

    @property
    def is_constant(self) -> bool:
        return self.family.is_constant
