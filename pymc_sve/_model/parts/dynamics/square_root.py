"""The paper's dynamics: V itself has the memory, and its noise grows with sqrt|V|."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from ...._numerics.dynamics import square_root
from ...._numerics.kernels import Kernel
from ...._numerics.parameters import Parameters
from ...._numerics.schemes.affine import Stationary
from ...._numerics.schemes.paths import starting_states, step_ahead
from ..domains import NOT_NEGATIVE, POSITIVE, Domains
from ..kernels import SLOWEST_RATE, spread_of_noise
from ..priors import Priors, log_normal
from ..year import IN_YEARS, VARIANCE, Conversions, Figures, Year
from .affine import AffineDynamics

# Where V's squared mean is so many times its variance, taking |V| adds too little to simulate.
_CLEAR_OF_ZERO = 8


class SquareRoot(AffineDynamics):
    name, numerics = "square-root", square_root.SquareRoot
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

    def conventional(self, annual: Parameters, kernel: Kernel) -> Figures:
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
    annual: Parameters, mean: float, kernel: Kernel, if_not_classical: str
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
