"""The models of returns: each picks a dynamics and a measurement."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..._data.measure_checks import RANGE_NOISE, RANGES
from ..._data.stale import Zeros
from ..._numerics.filter.coupling import Coupling
from ..graph.build import VolterraVariables, add_model
from ..parts.dynamics.heston import Heston
from ..parts.dynamics.log import LogScheme, log_dynamics
from ..parts.dynamics.square_root import SquareRoot
from ..parts.kernels import PAPER_KERNEL, Kernel, Parameter, RoughKernel
from ..parts.measurements.realized import Realized
from ..parts.measurements.returns import Returns
from ..parts.measurements.tails import tails_for

_ESTIMATED_ROUGHNESS = RoughKernel(H=None)


def sve_log_volatility(
    returns: Any,
    *,
    realized: Any = None,
    mean_regressors: Any = None,
    variance_regressors: Any = None,
    coefficients: Mapping[str, Parameter] | None = None,
    level: int | None = None,
    kernel: Kernel = _ESTIMATED_ROUGHNESS,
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


def sve_stochastic_volatility(
    returns: Any,
    *,
    level: int = 2,
    kernel: Kernel = PAPER_KERNEL,
    scale: float | Literal["auto"] = "auto",
    coupling: Coupling = None,
    V0: Parameter = None,
    kappa: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
    rho: Parameter = None,
    r: Parameter = None,
    df: Parameter = np.inf,
    priors: Literal["paper", "wide"] = "wide",
    zeros: Zeros = "auto",
) -> VolterraVariables:
    """Add the paper's model of `returns`, with a square-root variance, to the current PyMC model.

    Its Euler steps let V go below zero, and it then uses |V|. With a rough kernel that does not
    approach the rough Heston model at any level; `sve_rough_heston` does.

    Parameters
    ----------
    returns : Series, array or list
        Log returns, oldest first, one per unit of time. NaN means unobserved.
    level : int
        Each period takes 2**level Euler steps.
    kernel : PowerKernel, RoughKernel or function
        How the variance remembers its past. A function of the lag may use the model's variables.
    scale : float or "auto"
        The unit of returns in which the default priors are standard; "auto" is their standard
        deviation. Results are in the data's own units either way.
    coupling : None, "mixture" or "max"
        Couple this level with the one below, to make a trace for `combine_levels`.
    V0, kappa, lam, nu, rho, r : number, PyMC variable or None
        Initial variance, inflow, reversion, volatility of variance, leverage and mean return.
        A number fixes the parameter, a variable is its prior, and None is the default prior.
        `r` may also have a value for each period, as in `r=b * x`.
    df : number, PyMC variable or None
        Degrees of freedom of the returns' Student t noise, above 2. `np.inf` makes it normal.
    priors : "wide" or "paper"
        Which default priors. The wide ones suit any speed of reversion. The paper's expect the
        variance to revert within a few periods, where a market's takes weeks.
    zeros : "auto", "stale" or "keep"
        As in `sve_log_volatility`.
    """
    arguments = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu, "rho": rho, "r": r, "df": df}
    parts = (SquareRoot(), Returns(tails_for(df)), kernel)
    return add_model(returns, *parts, arguments, level, scale, coupling, priors, zeros=zeros)


def sve_rough_heston(
    returns: Any,
    *,
    level: int = 2,
    kernel: Kernel = _ESTIMATED_ROUGHNESS,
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
