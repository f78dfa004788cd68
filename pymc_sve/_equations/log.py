"""The log model. The log variance x is a fractional Ornstein-Uhlenbeck process:

    x(t) = log V0 + integral of K(t - s) [lam (log theta - x(s)) ds + nu dW(s)],    V = exp(x)

A period's return is r, plus the integral of sqrt(V) (rho dW + sqrt(1 - rho^2) dB).
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._data.measure_checks import RANGE_NOISE, RANGES
from .._data.stale import Zeros
from .._model.graph.build import VolterraVariables, add_model
from .._model.parts.domains import NOT_NEGATIVE, POSITIVE, Domains
from .._model.parts.johnson import Johnson
from .._model.parts.kernels import (
    ESTIMATED_ROUGHNESS,
    Kernel,
    Parameter,
    spread_of_noise,
    variance_within_a_period,
)
from .._model.parts.measurements.realized import Realized
from .._model.parts.measurements.returns import Returns
from .._model.parts.measurements.tails import tails_for
from .._model.parts.priors import Priors, log_normal, log_normal_about
from .._model.parts.year import IN_YEARS, VARIANCE, Conversions, Year
from .._numerics.dynamics import log
from .._numerics.filter.coupling import Coupling
from .._numerics.kernels import AVERAGED, TWICE_AVERAGED
from .._numerics.parameters import Parameters
from .._numerics.proposals.guided.log_steps import MeansProposal
from .._numerics.schemes import Scheme
from .._numerics.schemes.affine import Stationary
from .._numerics.schemes.means import MOST_UNSEEN
from .._support.checks import one_of
from .affine import AffineDynamics

LogScheme: TypeAlias = Literal["means", "euler"]


def sve_log_volatility(
    returns: Any,
    *,
    realized: Any = None,
    mean_regressors: Any = None,
    variance_regressors: Any = None,
    coefficients: Mapping[str, Parameter] | None = None,
    level: int | None = None,
    kernel: Kernel = ESTIMATED_ROUGHNESS,
    scale: float | Literal["auto"] = "auto",
    coupling: Coupling = None,
    V0: Parameter = None,
    theta: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
    rho: Parameter = None,
    r: Parameter = None,
    df: Parameter = None,
    realized_bias: Parameter = None,
    realized_sd: Parameter = None,
    zeros: Zeros = "auto",
    scheme: LogScheme = "means",
) -> VolterraVariables:
    """Add a model of `returns` whose log variance has memory to the current PyMC model.

    This is the model to start with, for any asset. `V` in the trace is the variance, not its log.

    Parameters
    ----------
    returns : Series, array or list
        Log returns, oldest first, one per unit of time. NaN means unobserved.
    realized : Series, array or list, optional
        A positive measure of each period's variance, in the squared units of the returns, such as
        realised variance or `range_variance`. It is aligned by date, and may have gaps of its own.
    mean_regressors, variance_regressors : DataFrame or Series, optional
        Columns that add to the mean return, or to the log of the period's variance, about their
        own means. They are aligned by date. The column "x" has the coefficient `mean_x` or
        `variance_x`.
    coefficients : dict, optional
        A number or a prior for any of those coefficients, by its name.
    level : int, optional
        Each period takes 2**level steps. By default it is 0, which is already near the
        continuous-time model. With `realized`, a `coupling` or Euler's scheme it is 1.
    kernel : RoughKernel, PowerKernel or function
        How the log variance remembers its past. By default it is rough, with H estimated. A
        function of the lag may use the model's variables, as in `lambda t: pt.exp(-rate * t)`.
    scale : float or "auto"
        The size of returns that the default priors expect; "auto" is their standard deviation.
        Results are in the data's own units either way.
    coupling : None, "mixture" or "max"
        Couple this level with the one below, to make a trace for `combine_levels`.
    V0, theta, lam, nu, rho, r : number, PyMC variable or None
        Initial variance, long-run median variance, reversion, volatility of the log variance,
        leverage and mean return. A number fixes the parameter, a variable is its prior, and None
        is the default prior. `r` may also have a value for each period, as in `r=b * x`.
    df : number, PyMC variable or None
        Degrees of freedom of the returns' Student t noise, above 2. `np.inf` makes it normal.
    realized_bias, realized_sd : number, PyMC variable or None
        The mean and standard deviation of the log of `realized` over the period's true variance.
        For `range_variance`, `realized_sd` is by default fixed at its known value.
    zeros : "auto", "stale" or "keep"
        Which returns of zero are a stale price, so that the next return spans their periods too.
        "auto" takes those that come in runs, or all if chance does not explain their share;
        "stale" takes all. Both also span periods that the dates skip, and leave out days on which
        the market is regularly shut. "keep" takes each row as one period, and as it stands.
    scheme : "means" or "euler"
        "means" takes a step's log variance to be its mean over the step, so the parameters are the
        continuous-time model's at any level. "euler" takes it at the step's start. That suits a
        discrete-time model such as the textbook AR(1), whose parameters belong to their level.
    """
    arguments = {"V0": V0, "theta": theta, "lam": lam, "nu": nu, "rho": rho, "r": r, "df": df}
    has_ranges = RANGES in getattr(realized, "attrs", {})
    if realized is not None:
        realized_sd = RANGE_NOISE if has_ranges and realized_sd is None else realized_sd
        arguments |= {"realized_bias": realized_bias, "realized_sd": realized_sd}
    elif realized_bias is not None or realized_sd is not None:
        raise ValueError(
            "realized_bias and realized_sd describe a measure. Pass it as realized=..."
        )
    if level is None:
        # A measure sees how the variance moves within its period, and one step does not have that.
        level = int(realized is not None or coupling is not None or scheme == "euler")
    return add_model(
        returns,
        log_dynamics(scheme),
        Returns(tails_for(df)) if realized is None else Realized(tails_for(df), has_ranges),
        kernel,
        arguments,
        level,
        scale,
        coupling,
        "wide",
        companions=[] if realized is None else [realized],
        regressors=(mean_regressors, variance_regressors),
        coefficients=coefficients,
        zeros=zeros,
    )


class Log(AffineDynamics):
    """Under Euler's scheme."""

    name, numerics, proposal = "log", log.Log, MeansProposal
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
    return LogMeans() if one_of("scheme", scheme, ("means", "euler")) == "means" else Log()
