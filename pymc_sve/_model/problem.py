"""What defines a likelihood, apart from the values of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.stale import Zeros, per_period
from .._data.time_unit import TimeUnit
from .._numerics.cloud import STATE
from .._numerics.filter.coupling import Coupling
from .._numerics.filter.run import Filter
from .._numerics.grid import Grid
from .._numerics.kernels.projection import KERNEL
from .._numerics.parameters import Parameters, Tabulated
from .._numerics.schemes import Scheme, discretise
from .._storage.record import path_names
from .._support.memory import check_memory
from .functions import Function
from .parts.domains import Domains
from .parts.dynamics import Dynamics
from .parts.measurements import Measurement
from .parts.regressors import Regressors

COUPLED_LIKELIHOOD = "coupled_likelihood"
_PATTERN = 60  # periods, which are enough to show one


@dataclass(frozen=True, eq=False)
class Problem:
    data: pd.DataFrame  # a column for each of the measurement's channels
    stale: np.ndarray  # by period: it has no price, and the next return spans it
    zeros: Zeros  # which later returns of zero are stale
    regressors: Regressors
    times: pd.Index  # the data's index, with any time zone that it came with
    grid: Grid
    dynamics: Dynamics
    measurement: Measurement
    domains: Domains  # of every parameter: the dynamics', measurement's, kernel's and regressors'
    defaulted: frozenset[str]  # the parameters that have default priors, the kernel's aside
    unit: float  # a typical size of V
    # A tracker's problem, which is never sampled, needs none of the rest.
    coupling: Coupling = None
    time_unit: TimeUnit | None = None  # if the rows keep real time, and not a market's
    functions: Mapping[str, Function] = field(default_factory=dict)  # the user's; also parameters
    priors: str = "wide"  # or "paper"
    scale: float = 1.0  # of the default priors
    has_given_rows: bool = True  # whether each row that the user gave is one period, as it stands
    data_fingerprint: int = 0
    data_digest: float = 0.0
    kernel_fingerprint: int = 0
    euler_fingerprint: int = 0  # the same under Euler's scheme, which was once the default

    @cached_property
    def series(self) -> pd.Series:
        """The main one."""
        return self.data[self.data_name]

    @cached_property
    def per_period(self) -> pd.Series:
        """The same, with each return scaled to the size that one period's would have."""
        return per_period(self.series, self.stale)

    @property
    def path_names(self) -> list[str]:
        """Of the Deterministics."""
        return path_names(bool(self.coupling), self.dynamics.reports, is_stale=bool(self.stale[-1]))

    @property
    def period_ends(self) -> pd.Index:
        """The labels that later periods go on from. For uneven rows, some that are even."""
        if not (self.grid.edges and self.time_unit):
            return self.times
        return self.time_unit.after(self.times[[-1] * _PATTERN], np.arange(1 - _PATTERN, 1))

    @property
    def is_scored(self) -> np.ndarray:
        """The rows that have a log density. A measure beside returns has one of its own."""
        return self.data.drop(columns=self.measures).notna().any(axis=1).to_numpy()

    @property
    def measures(self) -> list[str]:
        """The series beside a price's returns, which are scored apart from those."""
        return list(self.data)[1:] if self.measurement.moves_price else []

    @property
    def hides_sign(self) -> bool:
        """Whether V can be negative, and the data then see only its size."""
        return self.dynamics.can_be_negative and self.measurement.moves_price

    @property
    def data_name(self) -> str:
        return self.measurement.data_name

    @property
    def likelihood_names(self) -> list[str]:
        return [COUPLED_LIKELIHOOD] if self.coupling else list(self.data)

    @property
    def motions(self) -> int:
        """The Brownian motions that drive it. Their increments take turns in one vector."""
        return self.dynamics.numerics.scheme().motions()

    @property
    def increment_count(self) -> int:
        return self.grid.rows * self.grid.width * self.motions

    def parameters(self, values: Mapping[str, Any]) -> Parameters:
        """From a number or an array for each name, which for a function is its table."""
        return {
            **values,
            **{name: Tabulated(f, values[name]) for name, f in self.functions.items()},
        }

    def uncoupled_at(self, level: int) -> "Problem":
        return replace(self, grid=replace(self.grid, level=level), coupling=None)

    def scheme(self, parameters: Parameters) -> Scheme:
        return discretise(self.grid, self.dynamics.numerics, parameters)

    def overshoot(self, parameters: Parameters) -> float:
        return self.dynamics.overshoot(self.scheme(parameters))

    def kernel_exponent(self, parameters: Parameters) -> float:
        return self.grid.kernel.near_zero(parameters)[1]

    def slowed(self, parameters: Parameters, factor: float) -> dict[str, float]:
        return self.dynamics.slowed(parameters, factor, self.kernel_exponent(parameters))

    def check_particles(self, particles: int) -> None:
        """Refuse more than memory holds."""
        rows = STATE + (2 if self.coupling else 1) * self.grid.state_rows
        # Two runs are held at once, each with an ancestor of 4 bytes for every period.
        each = 2 * (8 * rows + 4 * len(self.data))
        check_memory(particles * each, f"{particles:,} particles", "Use fewer particles.")
        if self.functions.keys() - {KERNEL} or self.grid.edges:  # A twist keeps every step.
            size = 2 * 8 * rows * self.increment_count
            check_memory(size, "The filter's twist", "Use a lower level, or fewer periods.")

    def make_filter(self) -> Filter:
        return Filter(
            (self.data if self.measurement.companions else self.series).to_numpy(),
            self.grid,
            self.dynamics.numerics,
            self.measurement.numerics,
            unit=self.unit,
            proposal=self.dynamics.proposal,
            coupling=self.coupling,
            regression=self.regressors.numerics,
            stale=self.stale,
            known=self.measurement.known,
        )


def check_rows(values: np.ndarray, by_period: bool, periods: int) -> None:
    if by_period and len(values) != periods:
        raise ValueError(
            f"The model has {periods} periods, and one of its inputs now has {len(values)}. After "
            "pm.set_data the length must stay; give forecast or backtest later ones as future=."
        )
