"""The rough Heston model. Its implicit steps keep V positive:

    V(t) = V0 + integral of K(t - s) [lam (theta - V(s)) ds + nu sqrt(V(s)) dW(s)]

A period's return is r, plus the integral of sqrt(V) (rho dW + sqrt(1 - rho^2) dB).
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from pytensor.graph.basic import Variable

from .._data.stale import Zeros
from .._model.graph.build import VolterraVariables, add_model
from .._model.parts.domains import NOT_NEGATIVE, POSITIVE, Domains
from .._model.parts.kernels import (
    ESTIMATED_ROUGHNESS,
    Kernel,
    KernelPart,
    Parameter,
    spread_of_noise,
)
from .._model.parts.measurements.returns import Returns
from .._model.parts.measurements.tails import tails_for
from .._model.parts.priors import Priors, log_normal
from .._model.parts.year import IN_YEARS, VARIANCE, Conversions, Figures, Year
from .._numerics import kernels
from .._numerics.dynamics import heston
from .._numerics.parameters import Parameters
from .._numerics.proposals.guided.heston_steps import ImplicitProposal
from .._numerics.schemes import Scheme
from .._numerics.schemes.affine import Stationary
from .affine import AffineDynamics
from .square_root import in_hestons_convention


def sve_rough_heston(
    returns: Any,
    *,
    level: int = 2,
    kernel: Kernel = ESTIMATED_ROUGHNESS,
    scale: float | Literal["auto"] = "auto",
    V0: Parameter = None,
    theta: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
    rho: Parameter = None,
    r: Parameter = None,
    df: Parameter = np.inf,
    zeros: Zeros = "auto",
) -> VolterraVariables:
    """Add the rough Heston model of `returns` to the current PyMC model.

    Its variance has the drift lam (theta - V) and the noise nu sqrt(V) dW, under the kernel. An
    implicit scheme keeps it positive, and approaches the continuous-time model as the level rises.
    `V` in the trace is the variance that is expected over the next step.

    Parameters
    ----------
    kernel : RoughKernel or function
        By default it is rough, with H estimated. `RoughKernel(0.5)` gives Heston's own model. A
        function must be positive, never rise, and have a convex logarithm.
    V0, theta, lam, nu, rho, r : number, PyMC variable or None
        Initial variance, long-run mean variance, reversion, volatility of variance, leverage and
        mean return. A number fixes the parameter, a variable is its prior, and None is the default
        prior. `r` may also have a value for each period.
    returns, level, scale, df, zeros
        As in `sve_log_volatility`. For a single stock, pass `df=None`.
    """
    arguments = {"V0": V0, "theta": theta, "lam": lam, "nu": nu, "rho": rho, "r": r, "df": df}
    parts = (Heston(), Returns(tails_for(df)), kernel)
    return add_model(returns, *parts, arguments, level, scale, None, "wide", zeros=zeros)


class Heston(AffineDynamics):
    name, numerics, proposal = "rough-heston", heston.Heston, ImplicitProposal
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

    def conventional(self, annual: Parameters, kernel: kernels.Kernel) -> Figures:
        return in_hestons_convention(annual, annual["theta"], kernel, "rough Heston's {}")

    def long_run_variance(
        self, p: Parameters, scheme: Scheme, law: Stationary, rng: np.random.Generator
    ) -> float:
        return scheme.dynamics.shrinkage * law.mean + scheme.dynamics.least

    def overshoot(self, scheme: Scheme) -> float:
        return 0.0
