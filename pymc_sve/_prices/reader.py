"""From a vendor's file to dated closes, and from closes to log returns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._checks import warn
from .._series import as_series, label, moment, with_zone_noted
from .cells import read_cells
from .columns import price_column
from .dates import parse_dates
from .headers import rank
from .numerals import Unreadable, evident_decimal, parse_numbers
from .table import Table, find_table

_SUSPICIOUS_JUMP = 5


def read_prices(
    path: str | PathLike[str],
    *,
    column: str | int | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Closing prices by date, oldest first, from a delimited text file or an xlsx workbook.

    The layout is worked out from the file, and an adjusted close is preferred. Where the file is
    ambiguous, the error names the option that settles it. Every row left out is warned of.

    Parameters
    ----------
    column : str or int, optional
        The prices' heading, or their position counting from 0.
    date_format : str, optional
        As for `datetime.strptime`, such as "%d/%m/%Y".
    decimal : "." or ",", optional
    encoding : str, optional
    sheet : str, optional
        The name of a workbook's sheet.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    path = Path(path).expanduser()
    try:
        rows, dot_is_decimal = read_cells(path, encoding, sheet)
        table = find_table(rows)
        with _naming_the_row(table, table.date_column):
            dates = _daily(parse_dates(table.cells(table.date_column), date_format))
        chosen = price_column(table, column, dates[0] <= dates[-1])
        _check_widths(table, chosen)
        with _naming_the_row(table, chosen):
            mark = decimal or _decimal(table, chosen, dot_is_decimal)
            prices = np.array(parse_numbers(table.cells(chosen), mark))
            if np.any(prices <= 0):
                remedy = "Correct it, or leave it empty; if these are not prices, use column=..."
                raise Unreadable(int(np.argmax(prices <= 0)), f"is not a positive price. {remedy}")
        frame = pd.DataFrame({"price": prices, "row": [row.number for row in table.records]}, dates)
        closes, remarks = _one_price_per_date(frame, table.name(chosen))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    if table.notes:
        remarks.append(f"left out {_rows([row.number for row in table.notes])}, which hold no data")
    for remark in remarks:
        warn(f"{path.name}: {remark}.")
    name = max(table.headings[chosen], key=rank, default=table.name(chosen))
    return closes.rename(name).rename_axis("date")


@contextmanager
def _naming_the_row(table: Table, column: int) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        row = table.records[error.position]
        where = f"in row {row.number}, {row.cell(column)[:40]!r} under {table.name(column)!r}"
        raise ValueError(f"{where} {error}") from None


def _daily(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drop the time of day, unless the data are intraday."""
    dates = times.normalize()
    return dates if dates.nunique() > 0.75 * times.nunique() else times


def _check_widths(table: Table, column: int) -> None:
    usual = np.median([len(row.cells) for row in table.records])
    for row in table.records:
        if len(row.cells) < usual - 0.5 and column < len(row.cells) and row.cells[column]:
            raise ValueError(
                f"row {row.number} has fewer cells than the others, so its price may be cut short "
                "or shifted. Complete the row, or delete it."
            )


def _decimal(table: Table, column: int, dot_is_decimal: bool) -> str | None:
    cells = table.cells(column)
    if dot_is_decimal and "," not in "".join(cells):
        return evident_decimal(cells) or "."
    neighbours = [cell for row in table.records[:200] for cell in row.cells]
    return evident_decimal(cells) or evident_decimal(neighbours)


def _rows(numbers: Sequence[int]) -> str:
    listed = ", ".join(map(str, numbers[:12])) + (", ..." if len(numbers) > 12 else "")
    return f"row {listed}" if len(numbers) == 1 else f"{len(numbers)} rows ({listed})"


def _one_price_per_date(frame: pd.DataFrame, name: str) -> tuple[pd.Series, list[str]]:
    remarks = []
    if (empty := frame["price"].isna()).all():
        raise ValueError(f"{name!r} holds no prices. Choose another with column=...")
    if empty.any():
        remarks.append(f"left out {_rows(list(frame['row'][empty]))} with no price")
    frame = frame[~empty]
    repeated = frame.reset_index(names="date").duplicated(["date", "price"]).to_numpy()
    if repeated.any():
        remarks.append(
            f"left out {_rows(list(frame['row'][repeated]))} with a date and price already seen"
        )
    frame = frame[~repeated]
    if frame.index.has_duplicates:
        date = frame.index[frame.index.duplicated()][0]
        first, second = frame.loc[date].iloc[:2].itertuples()
        raise ValueError(
            f"the date {moment(date)} is repeated with two prices, "
            f"{first.price} in row {first.row} and {second.price} in row {second.row}. Keep one."
        )
    steps = np.sign(np.diff(frame.index.to_numpy()).astype(np.int64))
    if len(against := np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))):
        row = frame["row"].iloc[against[0] + 1]
        remarks.append(f"the dates are out of order at row {row}, and were sorted; check them")
    frame = frame.sort_index()
    jumps = np.log(frame["price"]).diff().abs() > np.log(_SUSPICIOUS_JUMP)
    if jumps.any():
        where = _rows(list(frame["row"][jumps]))
        remarks.append(f"the price changes over {_SUSPICIOUS_JUMP}-fold at {where}; check it")
    return frame["price"], remarks


def log_returns(prices: Any) -> pd.Series:
    """Each period's log return, dated at its end. Dated prices may come in any order.

    A missing price leaves the returns on both sides of it missing. Dates lose their time zone and
    keep its clock, unless one falls in an hour that it repeats.
    """
    series = as_series(prices, "prices", sort_dates=True)
    if (series <= 0).any():
        where = label(series.index, int(np.argmax(series <= 0)))
        raise ValueError(
            f"prices must be positive, and the one at {where} is not. Are these returns already?"
        )
    if len(series) < 2:
        raise ValueError("A return needs two prices, and there is only one.")
    name = prices.index.name if isinstance(prices, pd.Series) else None
    return with_zone_noted(np.log(series).diff().iloc[1:].rename("returns").rename_axis(name))
