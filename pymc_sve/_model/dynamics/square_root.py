"""The paper's dynamics: V itself has the memory, and its noise grows with sqrt|V|."""

from typing import ClassVar

from pytensor.graph.basic import Variable

from ..._numerics.dynamics import square_root
from ..domains import NOT_NEGATIVE, POSITIVE, Domains
from ..priors import Priors, log_normal
from . import Dynamics


class SquareRoot(Dynamics):
    numerics = square_root.SquareRoot
    domains: ClassVar[Domains] = {
        "V0": POSITIVE,
        "kappa": NOT_NEGATIVE,
        "lam": NOT_NEGATIVE,
        "nu": NOT_NEGATIVE,
    }

    def default_prior(self, name: str, priors: Priors) -> Variable:
        unit = priors.variance
        return log_normal(name, {"V0": unit, "kappa": unit, "lam": 1.0, "nu": unit**0.5}[name])
