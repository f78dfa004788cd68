"""The user's own equation. Its parameters are variables of their model, so it adds none."""

from typing import Any, ClassVar

from pytensor.graph.basic import Variable

from ...._numerics.dynamics import equation
from ...._numerics.parameters import Tabulated
from ...functions.equation import Term, tabulated_equation
from ..domains import Domains
from ..priors import Priors
from . import Dynamics


class Equation(Dynamics):
    numerics = equation.Equation
    domains: ClassVar[Domains] = {}
    averages_kernel = has_paper_priors = True

    def __init__(self, start: Any, drift: Term, diffusion: Term) -> None:
        self._terms = start, drift, diffusion

    def functions(self, periods: int) -> dict[str, Tabulated]:
        return {equation.EQUATION: tabulated_equation(*self._terms, periods)}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        raise KeyError(name)
