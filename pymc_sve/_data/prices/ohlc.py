"""From a vendor's file to dated bars."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ..._support.checks import warn
from ..._support.remedies import renamed
from .bars import OFTEN_OUTSIDE, PARTS, bar_beside, close_for, share_outside
from .cells import Hints, Symbols
from .closes import name_rows
from .columns import named_column
from .reader import read_table
from .table import Table


def read_ohlc(
    path: str | PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    symbol: Symbols | None = None,
    repeated: Literal["first", "last", "volume"] | None = None,
) -> pd.DataFrame:
    """`open`, `high`, `low` and `close` by date, oldest first, from a file as for `read_prices`.

    `close` is what `read_prices` gives. Where that is an adjusted close, the other three are
    adjusted alike. A row whose high is below its low keeps only its close, and is warned of.

    Parameters
    ----------
    columns : sequence of four str or int, optional
        The headings of the open, high, low and close, or their positions counting from 0.
    date_format, decimal, encoding, sheet, symbol, repeated
        As in `read_prices`.
    """
    if columns is not None and (isinstance(columns, str) or len(set(columns)) != len(PARTS)):
        raise ValueError(f"columns must name the open, high, low and close, not {columns!r}.")

    def beside(table: Table, price: int, oldest_first: Callable[[], bool]) -> dict[str, int]:
        if columns is None:
            return dict(zip(PARTS, bar_beside(table, price, oldest_first), strict=True))
        named = [named_column(table, name) for name in columns]
        return dict(zip(PARTS, [*named[:3], close_for(table, named)], strict=True))

    hints = Hints(encoding, sheet, date_format, symbol)
    with renamed("column", "columns"):
        column = None if columns is None else columns[3]
        table, _ = read_table(path, hints, column, decimal, repeated, beside)
    bars = table[list(PARTS)].where(table[list(PARTS)] > 0)
    faults = {
        "without an open, high or low": bars.isna().any(axis=1),
        "where the high is below the low": bars["high"] < bars["low"],
    }
    for fault, rows in faults.items():
        if rows.any():
            where = name_rows(list(table["row"][rows]))
            warn(f"{Path(path).name}: kept only the close of {where}, {fault}.")
            bars.loc[rows] = np.nan
    if share_outside(*np.log(bars[["close", "high", "low"]]).to_numpy().T) > OFTEN_OUTSIDE:
        warn(
            f"{Path(path).name}: the closes often lie outside the range from the low to the high, "
            "so they are not adjusted alike. Use a file with the unadjusted close too."
        )
    return bars.mul(table["price"] / bars["close"], axis=0).assign(close=table["price"])
