"""What defines a likelihood, apart from the values of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd
from pytensor.graph.basic import Variable

from .._numerics.filter import Coupling, Filter
from .._numerics.scheme import Grid

Observation: TypeAlias = Callable[[Variable], Variable]

COUPLED_LIKELIHOOD = "coupled_likelihood"


@dataclass(frozen=True, eq=False)
class Problem:
    series: pd.Series
    grid: Grid
    coupling: Coupling
    leverage: bool  # returns, rather than observations of V
    unit: float  # a typical size of V
    observation: Observation | None
    data_fingerprint: int
    kernel_fingerprint: int

    @property
    def data_name(self) -> str:
        return data_name(self.leverage)

    @property
    def likelihood_name(self) -> str:
        return COUPLED_LIKELIHOOD if self.coupling else self.data_name

    def uncoupled_at(self, level: int) -> "Problem":
        return replace(self, grid=replace(self.grid, level=level), coupling=None)

    def make_filter(self) -> Filter:
        return Filter(
            self.series.to_numpy(),
            self.grid,
            leverage=self.leverage,
            unit=self.unit,
            coupling=self.coupling,
        )


def data_name(leverage: bool) -> str:
    return "returns" if leverage else "observations"
