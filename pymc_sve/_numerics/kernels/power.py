"""The kernels that are a power of the lag."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..parameters import Parameters
from . import AT_END, LAGS_WITHIN, Kernel, exponentials
from .matched import excess_over

_LAGS = np.arange(LAGS_WITHIN + 1.0)
_SECOND_DIFFERENCES = np.diff(np.eye(len(_LAGS)), 2, prepend=0.0)
_DIFFERENCES = np.diff(np.eye(LAGS_WITHIN), prepend=0.0)


def excess_of_power(exponent: Any) -> Any:
    """`first_excess` of t**exponent on steps of length one, for an array or a graph."""
    means = (_LAGS[1:] ** (exponent + 1)) @ _DIFFERENCES / (exponent + 1)
    return excess_over(means, _LAGS[-1] ** (2 * exponent + 1) / (2 * exponent + 1))


@dataclass(frozen=True)
class _PowerLaw(Kernel):
    has_zero_exponent: bool = False
    averaged: int = AT_END

    def decays(self, steps: int) -> np.ndarray:
        return np.ones(1) if self.is_constant else exponentials.decays(steps, self.averaged)

    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        amplitude, exponent = self.near_zero(p)
        if self.is_constant:
            shape = np.ones(1)
        elif self.averaged:
            shape = exponentials.averaged_weights(steps, exponent, self.averaged)
        else:
            # Not interpolated: a stored square-root path is replayed only by the very same weights.
            shape = exponentials.power_weights(steps, exponent)
        return amplitude / steps_per_period**exponent * shape

    def within_step(self, p: Parameters, steps_per_period: int) -> tuple[float, float]:
        amplitude, exponent = self.near_zero(p)
        size, once, twice = amplitude / steps_per_period**exponent, exponent + 2, 2 * exponent + 2
        # The twice-averaged K and K^2 are second differences, and those of K^2 sum to a first one.
        means = (_LAGS**once).dot(_SECOND_DIFFERENCES)
        scale, last = 1 / (once * (once - 1)), LAGS_WITHIN**twice - (LAGS_WITHIN - 1) ** twice
        squares = last / (twice * (twice - 1)) if twice > 1 else math.inf
        left_out = squares - scale**2 * float(means.dot(means))
        return size * scale * float(means[0]), size**2 * left_out / steps_per_period

    def first_excess(self, p: Parameters, steps_per_period: int) -> float:
        amplitude, exponent = self.near_zero(p)
        return amplitude / steps_per_period**exponent * excess_of_power(exponent).item()

    def extended(self, memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
        if self.is_constant:
            return memory
        return exponentials.extend_memory(memory, steps, longer, self.averaged)

    @property
    def is_constant(self) -> bool:
        return self.has_zero_exponent


class Power(_PowerLaw):
    """K(t) = C t^H."""

    name = "power"
    parameters: ClassVar[tuple[str, ...]] = ("H", "C")

    def near_zero(self, p: Parameters) -> tuple[float, float]:
        return p["C"], p["H"]

    @property
    def is_smooth(self) -> bool:
        return not self.is_constant


class Fractional(_PowerLaw):
    """K(t) = t^(H - 1/2) / Gamma(H + 1/2), the kernel of a Riemann-Liouville integral."""

    name = "rough"
    parameters: ClassVar[tuple[str, ...]] = ("H",)

    def near_zero(self, p: Parameters) -> tuple[float, float]:
        return 1 / math.gamma(p["H"] + 0.5), p["H"] - 0.5

    @property
    def is_smooth(self) -> bool:
        return False
