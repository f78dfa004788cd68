"""What defines a likelihood, apart from the values of its parameters."""

from dataclasses import dataclass, replace

import pandas as pd

from .._numerics.dynamics import Parameters
from .._numerics.filter import Coupling, Filter
from .._numerics.grid import Grid
from .._numerics.scheme import Scheme, discretise
from .domains import Domains
from .dynamics import Dynamics
from .measurements import Measurement

COUPLED_LIKELIHOOD = "coupled_likelihood"


@dataclass(frozen=True, eq=False)
class Problem:
    series: pd.Series
    times: pd.Index  # the series' index, with any time zone that it came with
    grid: Grid
    coupling: Coupling
    dynamics: Dynamics
    measurement: Measurement
    domains: Domains  # of every parameter: the dynamics', the measurement's and the kernel's
    priors: str  # "paper" or "wide" ...
    defaulted: frozenset[str]  # ... and the parameters that have them, the kernel's aside
    unit: float  # a typical size of V
    data_fingerprint: int
    data_digest: float
    kernel_fingerprint: int

    @property
    def data_name(self) -> str:
        return self.measurement.data_name

    @property
    def likelihood_name(self) -> str:
        return COUPLED_LIKELIHOOD if self.coupling else self.data_name

    def uncoupled_at(self, level: int) -> "Problem":
        return replace(self, grid=replace(self.grid, level=level), coupling=None)

    def scheme(self, parameters: Parameters) -> Scheme:
        return discretise(self.grid, self.dynamics.numerics, parameters)

    def make_filter(self) -> Filter:
        return Filter(
            self.series.to_numpy(),
            self.grid,
            self.dynamics.numerics,
            self.measurement.numerics,
            unit=self.unit,
            coupling=self.coupling,
        )
