"""The user's own distribution, whose log density is a compiled function of V and the data."""

import math
from typing import NamedTuple

import numpy as np

from ..parameters import Parameters
from ..simd.lanes import Lanes, broadcast, load
from ..simd.pointers import call, row_of
from ..state import V
from . import COLUMN_PARAMETERS

OBSERVATION = "sve_observation"  # its name among the parameters


class Own(NamedTuple):
    observations: np.ndarray  # by period, the value of any column that has one
    columns: np.ndarray  # (periods, columns)
    laws: np.ndarray  # by column: its function's address, and where its part of a row starts
    rows: np.ndarray

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "Own":
        laws = [p[name] for name in p.get(COLUMN_PARAMETERS, [OBSERVATION])]
        columns = np.ascontiguousarray(observations.reshape(len(observations), -1))
        ends = np.cumsum([0, *(law.rows.shape[1] for law in laws)])
        rows = np.empty((max(len(law.rows) for law in laws), ends[-1]))
        for law, start, end in zip(laws, ends, ends[1:], strict=False):
            rows[:, start:end] = law.rows
        places = np.column_stack([[law.function.address for law in laws], ends[:-1]])
        return cls(np.fmax.reduce(columns, axis=1), columns, places, rows)

    @staticmethod
    def spans_period() -> bool:
        return False

    def is_observed(self, period: int) -> bool:
        return not math.isnan(self.observations[period])

    def log_density(self, period: int, state: np.ndarray) -> Lanes:
        x, row, density = load(state, V), row_of(self.rows, period), broadcast(0.0)
        for column in range(len(self.laws)):
            if not math.isnan(self.columns[period, column]):
                y, start = broadcast(self.columns[period, column]), self.laws[column, 1]
                density += call(self.laws[column, 0], x, y, y, self.rows[row][start:])
        return density
