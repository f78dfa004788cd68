"""The rough Heston variance, under the implicit scheme."""

from typing import NamedTuple

from ..parameters import Parameters
from ..proposals.guided.guide import predict_period
from ..proposals.twists.regression import features
from ..schemes.implicit import Implicit
from ..simd.lanes import Lanes, fma, where
from .square_root import predicted_period, root_features


class Heston(NamedTuple):
    """Solved for the step's own U, its forcing is z = inflow - reversion x + nu Z.

    So its drift is affine: see `schemes.affine`.
    """

    start: float
    inflow: float
    reversion: float
    nu: float
    lift: float  # U's slope in Z
    shrinkage: float  # V's slope in x
    least: float  # V at x = 0

    @classmethod
    def of(cls, p: Parameters, steps_per_period: int, first_integral: float = 0.0) -> "Heston":
        """`first_integral` is the kernel's, over one step."""
        shrinkage = 1 / (1 + p["lam"] * first_integral)
        reversion, nu = shrinkage * p["lam"] / steps_per_period, shrinkage * p["nu"]
        # The last term keeps V above zero where nothing flows in.
        least = (1 - shrinkage) * p["theta"] + 1e-12 * p["V0"]
        lift = nu * first_integral
        return cls(p["V0"], reversion * p["theta"], reversion, nu, lift, shrinkage, least)

    @staticmethod
    def scheme() -> type[Implicit]:
        return Implicit

    @staticmethod
    def takes_size() -> bool:
        return False

    def variance_at(self, x: Lanes) -> Lanes:
        """The mean over the next step. Only rounding can take x below zero."""
        return fma(self.shrinkage, where(x < 0.0, 0.0, x), self.least)


# Its noise is the root of V too.
predict_period.register(Heston)(predicted_period)
features.register(Heston)(root_features)
