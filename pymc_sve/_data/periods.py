"""From the rows that a user gives to the periods of a model, which keep the market's clock."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.checks import warn
from .regressor_rows import Times
from .series import label
from .skipped import skipped_within
from .stale import Zeros, is_shut, rule_for, stale_among
from .time_unit import TimeUnit


class Rows(NamedTuple):
    """The data as they were given, with any time zone."""

    table: pd.DataFrame  # a column for each channel; a companion may add dates
    given: pd.Index  # the main series' own labels
    labelled: bool
    unit: TimeUnit | None = None  # if the rows keep real time
    lengths: np.ndarray | None = None  # of the rows in periods, if they are uneven

    @property
    def main(self) -> pd.Series:
        return self.table.iloc[:, 0]

    @property
    def times(self) -> Times:
        index = self.table.index
        given = None if index.equals(self.given) else self.given
        return Times(index, self.labelled, given, self.lengths is not None)

    @property
    def is_added(self) -> np.ndarray:
        """The periods for which the main series has no row, and so no price."""
        return ~self.table.index.isin(self.given)

    def without(self, rows: np.ndarray) -> "Rows":
        return self._replace(table=self.table[~rows])

    def adding(self, dates: pd.Index) -> "Rows":
        table = self.table.reindex(self.table.index.union(dates)) if len(dates) else self.table
        return self._replace(table=table)


def in_spans(rows: Rows, zeros: Zeros) -> tuple[Rows, np.ndarray, Zeros]:
    """The periods of a fit, which of them are stale, and the rule for later zeros."""
    # A price that never moves has an error of its own.
    if zeros == "keep" or not rows.main.any():
        if (added := rows.is_added).any():
            warn(
                f"The measure has {added.sum()} date(s) that the returns lack, the first being "
                f'{label(rows.table.index, int(added.argmax()))}. Under zeros="keep" they are '
                "periods with no return, which the next return does not span."
            )
        return rows, np.zeros(len(rows.table), bool), zeros
    rows = rows.without(is_shut(rows.main))
    zeros = rule_for(rows.main, zeros)
    rows = rows.adding(skipped_within(rows.table.index))
    stale = stale_among((rows.main == 0).to_numpy() | rows.is_added, zeros) | rows.is_added
    return rows._replace(table=masked(rows.table, stale)), stale, zeros


def masked(table: pd.DataFrame, stale: np.ndarray) -> pd.DataFrame:
    """A stale period has no return. Nor has it a measure, if that is zero for want of trades."""
    is_unknown = (table.to_numpy() == 0) & stale[:, None]
    return table.mask(is_unknown)
