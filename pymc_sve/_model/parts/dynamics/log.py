"""log V has the memory, and constant noise: a fractional Ornstein-Uhlenbeck process."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ...._numerics.dynamics import log
from ...._numerics.kernels import AVERAGED, TWICE_AVERAGED
from ...._numerics.parameters import Parameters
from ...._numerics.schemes import Scheme
from ...._numerics.schemes.affine import Stationary
from ...._numerics.schemes.means import MOST_UNSEEN
from ..domains import NOT_NEGATIVE, POSITIVE, Domains
from ..johnson import Johnson
from ..kernels import spread_of_noise, variance_within_a_period
from ..priors import Priors, log_normal, log_normal_about
from ..year import IN_YEARS, VARIANCE, Conversions, Year
from .affine import AffineDynamics

LogScheme: TypeAlias = Literal["means", "euler"]


class Log(AffineDynamics):
    """Under Euler's scheme."""

    name, numerics = "log", log.Log
    domains: ClassVar[Domains] = {
        "V0": POSITIVE,
        "theta": POSITIVE,
        "lam": NOT_NEGATIVE,
        "nu": NOT_NEGATIVE,
    }
    averages_kernel = AVERAGED
    alternative = " The default scheme never overshoots, and its levels agree."

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if name == "lam":
            # Below this bound no level's steps overshoot, so no path explodes.
            return Johnson(name, -3.0, 1.5, 0.0, 1 / priors.kernel.gain(priors))
        if name == "nu":
            return log_normal(name, 1 / spread_of_noise(priors), 0.5)
        # The data's variance is a mean of V, which lies above V's median.
        return log_normal(name, 0.6 * priors.variance, 1.5)

    def levels(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {"V0": p["V0"], "theta": p["theta"]}

    def annual(self, year: Year) -> Conversions:
        levels = dict.fromkeys(("V0", "theta"), (year.variance, VARIANCE))
        return levels | {"lam": (year.rate, IN_YEARS), "nu": (year.noise, IN_YEARS)}

    def long_run_variance(
        self, p: Parameters, scheme: Scheme, law: Stationary, rng: np.random.Generator
    ) -> float:
        return np.exp(law.mean + law.variance / 2)


class LogMeans(Log):
    """The same equation under the scheme of step means, whose levels agree."""

    name = "log means"
    averages_kernel = TWICE_AVERAGED
    has_euler_scheme = True
    alternative = ""
    stored_name = "step means "

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if name in ("V0", "theta"):
            # A period's variance lies above V's median, by more the more V varies within it.
            within = pt.minimum(priors["nu"] ** 2 * variance_within_a_period(priors), MOST_UNSEEN)
            return log_normal_about(name, np.log(0.6 * priors.variance) - within / 2, 1.5)
        return super().default_prior(name, priors)


def log_dynamics(scheme: Any) -> Log:
    """The one that a `scheme` argument asks for."""
    if not isinstance(scheme, str) or scheme not in ("means", "euler"):
        raise ValueError(f'scheme must be "means" or "euler", not {scheme!r}.')
    return LogMeans() if scheme == "means" else Log()
