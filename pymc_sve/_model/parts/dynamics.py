"""What an equation must say of itself. Each has a page in `_equations/`, with a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from ..._numerics import dynamics, kernels
from ..._numerics.parameters import Parameters, Tabulated
from ..._numerics.proposals import Proposal
from ..._numerics.schemes import Scheme
from ..._numerics.state import Path
from ..._support.named import Named
from ..functions.covariates import Covariates
from .domains import Domains
from .kernels import KernelPart
from .priors import Priors
from .year import Conversions, Figures, Year


class Dynamics(Named, ABC):
    """Only `numerics`, `domains` and `default_prior` are needed to fit it. The rest add checks."""

    numerics: ClassVar[type[dynamics.Dynamics]]
    domains: ClassVar[Domains]
    proposal: ClassVar[type[Proposal] | None] = None  # its own, for the measurements that it suits
    averages_kernel: int = kernels.AT_END
    reports: ClassVar[tuple[str, ...]] = ("V", "volatility")  # what results give of a path
    can_be_negative: ClassVar[bool] = False  # whether V can
    has_paper_priors: ClassVar[bool] = False  # whether its model function takes `priors`
    has_euler_scheme: ClassVar[bool] = False  # whether `scheme="euler"` asks for another
    has_spot_variance: ClassVar[bool] = False  # whether a pricer can start from its latest V
    reversion: ClassVar[str | None] = None  # the parameter that, if too large, makes paths explode
    alternative: ClassVar[str] = ""  # a sentence on what to use where its scheme is at fault
    # This joins the kernel's fingerprint, to tell it from another with the same parameters.
    stored_name: ClassVar[str] = ""

    def checked_kernel(self, kernel: KernelPart, periods: int) -> KernelPart:
        """With the domains that suit it. One that cannot suit it is refused."""
        return kernel

    @abstractmethod
    def default_prior(self, name: str, priors: Priors) -> Variable:
        """Add the prior of one of the parameters to the current model."""

    def functions(self, covariates: Covariates) -> dict[str, Tabulated]:
        """Any of the user's, each with the graph of its table."""
        return {}

    def reported(self, path: Path) -> dict[str, Any]:
        """For arrays and for graphs alike."""
        return {name: path.V if name == "V" else path.variance**0.5 for name in self.reports}

    def levels(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """The values of V that parameters stand for, which should be of the data's size."""
        return {}

    def noises(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """The values of V that noise alone brings about, which should not be far above it."""
        return {}

    def annual(self, year: Year) -> Conversions:
        """How the parameters change with the clock and the returns' units."""
        return {}

    def conventional(self, annual: Parameters, kernel: kernels.Kernel) -> Figures:
        """Annual parameters as the literature writes them, where that differs from the model."""
        return {}

    def long_run(
        self, p: Parameters, scheme: Scheme, kernel: kernels.Kernel, rng: np.random.Generator
    ) -> tuple[float, float]:
        """A period's mean variance once the start is forgotten, and a shock's half-life."""
        return np.nan, np.nan

    def overshoot(self, scheme: Scheme) -> float:
        """How near the scheme is to exploding, which it does above one. Zero if it never does."""
        return 0.0

    def slowed(self, p: Parameters, factor: float, exponent: float) -> dict[str, float]:
        """The values that change if `reversion` falls by `factor`, and the long-run law stays.

        The kernel is a multiple of t^exponent.
        """
        return {}
