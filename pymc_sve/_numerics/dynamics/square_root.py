"""The state is the variance itself, and its noise grows with the root of its size."""

from typing import NamedTuple

from ..parameters import Parameters
from ..schemes.euler import Euler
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

    def variance_at(self, x: Lanes) -> Lanes:
        return x

    def size_and_root(self, x: Lanes) -> tuple[Lanes, Lanes]:
        return fabs(x), sqrt(fabs(x))

    def forcing(self, x: Lanes, root: Lanes, increment: Lanes) -> Lanes:
        return fma(self.nu, root * increment, fma(-self.reversion, x, self.inflow))

    def drift_and_diffusion(self, period: int, x: Lanes) -> tuple[Lanes, Lanes]:
        return fma(-self.reversion, x, self.inflow), self.nu * sqrt(fabs(x))
