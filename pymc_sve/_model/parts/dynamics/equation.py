"""The user's own equation. Its parameters are variables of their model, so it adds none."""

from typing import Any, ClassVar, Literal, TypeAlias

from pytensor.graph.basic import Variable

from ...._numerics.dynamics import equation
from ...._numerics.kernels import AVERAGED, MATCHED
from ...._numerics.parameters import Tabulated
from ...functions.covariates import Covariates
from ...functions.equation import Term, tabulated_equation
from ..domains import Domains
from ..priors import Priors
from . import Dynamics

EquationScheme: TypeAlias = Literal["matched", "euler"]
# Within 5% of the continuous variances where reversion takes some periods; level 1 is within 7%.
DEFAULT_LEVEL = 2


def averaging_of(scheme: Any) -> int:
    """How a `scheme` argument lays the kernel on the grid."""
    if not isinstance(scheme, str) or scheme not in ("matched", "euler"):
        raise ValueError(f'scheme must be "matched" or "euler", not {scheme!r}.')
    return MATCHED if scheme == "matched" else AVERAGED


class Equation(Dynamics):
    numerics = equation.Equation
    domains: ClassVar[Domains] = {}
    has_paper_priors = has_euler_scheme = True
    reports = ("V",)  # Its state need not be a variance.

    def __init__(self, start: Any, drift: Term, diffusion: Term, scheme: EquationScheme) -> None:
        self._terms, self.averages_kernel = (start, drift, diffusion), averaging_of(scheme)

    def functions(self, covariates: Covariates) -> dict[str, Tabulated]:
        return {equation.EQUATION: tabulated_equation(*self._terms, covariates)}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        raise KeyError(name)
