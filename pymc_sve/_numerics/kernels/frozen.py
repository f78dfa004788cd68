"""A kernel whose weights were worked out once, so that its own function is no longer needed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..parameters import Parameters, Tabulated
from . import Kernel

WEIGHTS = "sve_kernel_weights"  # their name among the parameters


@dataclass(frozen=True)
class Frozen(Kernel):
    """It has the modes of the `family` on a grid of so many `steps`, and serves any shorter one."""

    parameters: ClassVar[tuple[str, ...]] = (WEIGHTS,)
    by_period: ClassVar[bool] = False
    family: Kernel
    steps: int

    def tabulated(self, weights: np.ndarray) -> Tabulated:
        return Tabulated(self, weights[None])

    def decays(self, steps: int) -> np.ndarray:
        return self.family.decays(self.steps)

    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        return p[WEIGHTS].rows[0]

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
