"""The paper's model. V itself has the memory, and its noise grows with the root of its size:

    V(t) = V0 + integral of K(t - s) [(kappa - lam V(s)) ds + nu sqrt|V(s)| dW(s)]

A period's return is r, plus the integral of sqrt|V| (rho dW + sqrt(1 - rho^2) dB). The same
equation is the default of `sve_state_space`. It takes Euler's steps.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from pytensor.graph.basic import Variable

from .._data.stale import Zeros
from .._model.graph.build import VolterraVariables, add_model
from .._model.parts.domains import NOT_NEGATIVE, POSITIVE, Domains
from .._model.parts.kernels import (
    PAPER_KERNEL,
    SLOWEST_RATE,
    Kernel,
    Parameter,
    spread_of_noise,
)
from .._model.parts.measurements.returns import Returns
from .._model.parts.measurements.tails import tails_for
from .._model.parts.priors import Priors, log_normal
from .._model.parts.year import IN_YEARS, VARIANCE, Conversions, Figures, Year
from .._numerics import kernels
from .._numerics.dynamics import square_root
from .._numerics.filter.coupling import Coupling
from .._numerics.parameters import Parameters
from .._numerics.proposals.guided.proposal import GuidedProposal
from .._numerics.schemes.affine import Stationary
from .._numerics.schemes.paths import starting_states, step_ahead
from .affine import AffineDynamics

# Where V's squared mean is so many times its variance, taking |V| adds too little to simulate.
_CLEAR_OF_ZERO = 8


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


class SquareRoot(AffineDynamics):
    name, numerics, proposal = "square-root", square_root.SquareRoot, GuidedProposal
    domains: ClassVar[Domains] = {
        "V0": POSITIVE,
        "kappa": NOT_NEGATIVE,
        "lam": NOT_NEGATIVE,
        "nu": NOT_NEGATIVE,
    }
    can_be_negative = has_paper_priors = True
    alternative = " The implicit steps of sve_rough_heston never overshoot, and keep V positive."

    def default_prior(self, name: str, priors: Priors) -> Variable:
        unit = priors.variance
        if priors.wide:
            return _wide_prior(name, unit, priors)
        return log_normal(name, {"V0": unit, "kappa": unit, "lam": 1.0, "nu": unit**0.5}[name])

    def levels(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {"V0": p["V0"], "kappa / lam": p["kappa"] / p["lam"]}

    def annual(self, year: Year) -> Conversions:
        return {
            "V0": (year.variance, VARIANCE),
            "kappa": (year.variance * year.rate, IN_YEARS),
            "lam": (year.rate, IN_YEARS),
            "nu": (year.variance**0.5 * year.noise, IN_YEARS),
        }

    def conventional(self, annual: Parameters, kernel: kernels.Kernel) -> Figures:
        mean = np.divide(annual["kappa"], annual["lam"])
        return in_hestons_convention(annual, mean, kernel, "not Heston's {} with this kernel")

    def long_run_variance(
        self, p: Parameters, scheme: Any, law: Stationary, rng: np.random.Generator
    ) -> float:
        """V's mean is known. The variance is |V|, and what that adds is simulated."""
        mean, periods = law.mean, int(np.clip(40 * law.half_life, 400, 4000))
        if mean > _CLEAR_OF_ZERO * law.variance:
            return mean
        scheme = scheme._replace(
            dynamics=scheme.dynamics._replace(start=mean, inflow=mean * scheme.dynamics.reversion)
        )
        V = step_ahead(scheme, starting_states(scheme), periods, rng).V[periods // 4 :]
        return mean + np.mean(np.abs(V) - V)

    def noises(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {"kappa": p["kappa"], "nu": p["nu"] ** 2}

    def slowed(self, p: Parameters, factor: float, exponent: float) -> dict[str, float]:
        return super().slowed(p, factor, exponent) | {"kappa": p["kappa"] / factor}


def in_hestons_convention(
    annual: Parameters, mean: float, kernel: kernels.Kernel, if_not_classical: str
) -> Figures:
    """For dV = speed (mean - V) dt + vol_of_vol sqrt(V) dW, under t^(a - 1) / Gamma(a).

    That kernel has no constant of its own, so a power kernel's moves into the parameters.
    """
    amplitude, exponent = kernel.near_zero(annual)
    constant = amplitude * math.gamma(exponent + 1)
    figures = {
        "reversion_speed": (constant * annual["lam"], IN_YEARS, "kappa"),
        "reversion_mean": (mean, VARIANCE, "theta"),
        "vol_of_vol": (constant * annual["nu"], IN_YEARS, "sigma"),
    }
    meaning = "Heston's {}" if kernel.is_constant else if_not_classical
    return {
        name: (value, f"{unit}; {meaning.format(symbol)}")
        for name, (value, unit, symbol) in figures.items()
    }


def _wide_prior(name: str, unit: float, priors: Priors) -> Variable:
    """Whatever lam is, V's long-run mean and its spread are of the data's size."""
    if name == "kappa":
        return log_normal(name, unit * (priors["lam"] + SLOWEST_RATE))
    if name == "nu":
        return log_normal(name, unit**0.5 / spread_of_noise(priors), 0.75)
    return log_normal(name, math.exp(-3) if name == "lam" else unit, 1.5)
