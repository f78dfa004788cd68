"""The user's own equation, whose drift and diffusion are compiled. Its state is called V."""

from typing import Any, NamedTuple

import numpy as np

from ..parameters import Parameters
from ..schemes.convolution import make_advance
from ..schemes.euler import Euler
from ..simd.jit import inlined
from ..simd.lanes import Lanes, fabs, load
from ..simd.pointers import call, row_of
from . import drift_and_diffusion

EQUATION = "sve_equation"  # its name among the parameters


@inlined
def _take_step(
    scheme: Any, x: Lanes, upcoming: Lanes, w: np.ndarray, number: int, sums: Any, period: int
) -> Any:
    drift, diffusion = drift_and_diffusion(scheme.dynamics, period, x)
    return drift + diffusion * load(w, number), (sums[0], sums[1] + fabs(x))


_advance = make_advance(_take_step)


class EulerByPeriod(Euler):
    """The coefficients may differ by period. No returns use the path, so it has no leverage."""

    def advance(self, period: int, state: np.ndarray, increments: np.ndarray) -> None:
        _advance(self, state, increments, period)


class Equation(NamedTuple):
    start: float
    length: float  # of a step
    drift: int  # the address of a function of x
    diffusion: int
    rows: np.ndarray  # whose first column is the start

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int) -> "Equation":
        terms, rows = p[EQUATION].function, np.array(p[EQUATION].rows, order="C")
        addresses = terms.drift.address, terms.diffusion.address
        return cls(float(rows[0, 0]), 1 / steps_per_period, *addresses, rows)

    @staticmethod
    def scheme() -> type[Euler]:
        return EulerByPeriod

    def variance_at(self, x: Lanes) -> Lanes:
        return x

    def drift_and_diffusion(self, period: int, x: Lanes) -> tuple[Lanes, Lanes]:
        row = self.rows[row_of(self.rows, period)]
        return self.length * call(self.drift, x, x, x, row), call(self.diffusion, x, x, x, row)
