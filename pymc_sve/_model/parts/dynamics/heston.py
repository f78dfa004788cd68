"""The rough Heston model: V has the memory and square-root noise, and reverts to theta."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from ...._numerics.dynamics import heston
from ...._numerics.kernels import Kernel
from ...._numerics.parameters import Parameters
from ...._numerics.schemes import Scheme
from ...._numerics.schemes.affine import Stationary
from ..domains import NOT_NEGATIVE, POSITIVE, Domains
from ..kernels import KernelPart, spread_of_noise
from ..priors import Priors, log_normal
from ..year import IN_YEARS, VARIANCE, Conversions, Figures, Year
from .affine import AffineDynamics
from .square_root import in_hestons_convention


class Heston(AffineDynamics):
    name, numerics = "rough-heston", heston.Heston
    domains: ClassVar[Domains] = {
        "V0": POSITIVE,
        "theta": POSITIVE,
        "lam": NOT_NEGATIVE,
        "nu": NOT_NEGATIVE,
    }
    averages_kernel = has_spot_variance = True
    reversion = None  # No lam makes an implicit step overshoot.
    stored_name = "rough Heston "

    def checked_kernel(self, kernel: KernelPart, periods: int) -> KernelPart:
        if (falling := kernel.log_convex(periods)) is None:
            raise ValueError(
                "Under this kernel the rough Heston variance could turn negative. Use "
                "RoughKernel(...), or a positive kernel that never rises and has a convex "
                "logarithm, such as a falling power times an exponential."
            )
        return falling

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if name == "nu":
            return log_normal(name, priors.variance**0.5 / spread_of_noise(priors), 0.5)
        return log_normal(name, np.exp(-3) if name == "lam" else priors.variance, 1.0)

    def levels(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {"V0": p["V0"], "theta": p["theta"]}

    def noises(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {"nu": p["nu"] ** 2}

    def annual(self, year: Year) -> Conversions:
        return dict.fromkeys(("V0", "theta"), (year.variance, VARIANCE)) | {
            "lam": (year.rate, IN_YEARS),
            "nu": (year.variance**0.5 * year.noise, IN_YEARS),
        }

    def conventional(self, annual: Parameters, kernel: Kernel) -> Figures:
        return in_hestons_convention(annual, annual["theta"], kernel, "rough Heston's {}")

    def long_run_variance(
        self, p: Parameters, scheme: Scheme, law: Stationary, rng: np.random.Generator
    ) -> float:
        return scheme.dynamics.shrinkage * law.mean + scheme.dynamics.least

    def overshoot(self, scheme: Scheme) -> float:
        return 0.0
