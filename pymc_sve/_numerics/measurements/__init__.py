"""The compiled half of a measurement: the density of a period's data, given the path.

Each is a NamedTuple in a module of its own, with the members of `Measurement` and a method for each
function here. It holds its own data and is asked by period, so it may hold several series, or
values that change from period to period.
"""

import math
from typing import Any, Protocol, Self

import numpy as np

from ..parameters import Parameters
from ..simd.jit import method, specialised
from ..simd.lanes import Lanes

LOG_2_PI = math.log(2 * math.pi)
# Where several columns observe the state, this names each one's sigma or law among the parameters.
COLUMN_PARAMETERS = "sve_column_parameters"


class Measurement(Protocol):
    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> Self: ...
    @staticmethod
    def spans_period() -> bool:
        """Whether it depends on every step of its period, rather than on V at the end."""


@method
def is_observed(measurement: Measurement, period: int) -> Any:
    """Whether the period has any data."""


@method
def log_density(measurement: Measurement, period: int, state: np.ndarray) -> Lanes:
    """Given one level's state after the period."""


@specialised
def close_period(measurement: Any, period: int, state: np.ndarray) -> None:
    """Leave in the state whatever a later observation needs of this period."""
