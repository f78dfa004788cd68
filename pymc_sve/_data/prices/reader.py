"""From a vendor's file to dated closes, and from closes to log returns."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._support.checks import one_of, warn
from ..._support.remedies import Setting, renamed
from ..series import as_series, label, with_zone_noted
from .cells import Hints, Row, Sheet, Symbols
from .closes import name_rows, one_price_per_date
from .columns import named_column, price_column, volume_column
from .containers import read_cells
from .dates import fits_format, parse_dates
from .headers import rank
from .numerals import (
    RETURNS,
    Unreadable,
    decimals_called_for,
    evident_decimal,
    looks_like_number,
    looks_like_returns,
    parse_numbers,
)
from .symbols import check_one_symbol, select_symbol
from .table import Table, find_table
from .times import settle, time_column

# Further columns to read, by name. It is given the prices' column, and a test of the rows' order.
Beside: TypeAlias = Callable[[Table, int, Callable[[], bool]], dict[str, int]]


class UnreadableFile(ValueError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"Cannot read {self.path}: {self.cause}"


def read_prices(
    path: str | PathLike[str],
    *,
    column: str | int | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    symbol: Symbols | None = None,
    repeated: Literal["first", "last", "volume"] | None = None,
) -> pd.Series:
    """Closing prices by date, oldest first, from delimited text, a workbook or Parquet.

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
        The name of a workbook's sheet, or of a file in a zip archive.
    symbol : str, int or a list of them, optional
        The security to read from a file that stacks several. If it was renamed, list its names.
    repeated : "first", "last" or "volume", optional
        Which row to keep of a date with several prices: by its place in the file, or the one with
        the most volume.
    """
    hints = Hints(encoding, sheet, date_format, symbol)
    table, name = read_table(path, hints, column, decimal, repeated)
    return table["price"].rename(name)


def read_table(
    path: str | PathLike[str],
    hints: Hints,
    column: str | int | None,
    decimal: str | None,
    repeated: str | None,
    beside: Beside | None = None,
    measure: str | None = None,
) -> tuple[pd.DataFrame, str]:
    """By date each `price`, its `row`, any `measure` and what is `beside` it; and its heading."""
    check_choices(decimal, repeated)
    with reporting(Path(path).expanduser()) as remarks:
        sheet = read_cells(Path(path).expanduser(), hints)
        whole = find_table(sheet.rows, hints)
        table, name, found = read_closes(
            sheet, whole, hints, column, decimal, repeated, beside, measure
        )
        remarks += found
    return table, name


def check_choices(decimal: str | None, repeated: str | None) -> None:
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if repeated is not None:
        one_of("repeated", repeated, ("first", "last", "volume"))


@contextmanager
def reporting(path: Path) -> Iterator[list[str]]:
    """Errors get the file's name, and so do the remarks that are added to the list."""
    remarks: list[str] = []
    try:
        yield remarks
    except ValueError as error:
        raise UnreadableFile(path, str(error)) from None
    for remark in remarks:
        warn(f"{path.name}: {remark.removesuffix('.')}.")


def read_closes(
    sheet: Sheet,
    whole: Table,
    hints: Hints,
    column: str | int | None,
    decimal: str | None,
    repeated: str | None,
    beside: Beside | None = None,
    measure: str | None = None,
) -> tuple[pd.DataFrame, str, list[str]]:
    """As `read_table`, with the remarks."""

    def oldest_first() -> bool:
        dates = _dates(whole.dated_for(whole.date_column + 1), sheet, hints.date_format)[0]
        return bool(dates[0] <= dates[-1])

    if hints.symbol is not None:
        whole = select_symbol(whole, hints.symbol)
    clock = time_column(whole)
    if hints.symbol is None:
        check_one_symbol(whole, stamps_of(whole))
    remarks = []
    measured = {} if measure is None else {"measure": _measure_column(whole, measure)}
    taken = [*measured.values(), *([clock[0]] if clock else [])]
    chosen = price_column(whole, column, taken, oldest_first)
    table = whole.dated_for(chosen)
    if table.headings[table.date_column][-1:] != whole.headings[whole.date_column][-1:]:
        remarks.append(f"took the dates from {table.name(table.date_column)!r}, beside the prices")

    def further() -> dict[str, int]:
        return measured | (beside(table, chosen, oldest_first) if beside else {})

    closes, name, more = closes_in(sheet, table, chosen, hints, decimal, repeated, further)
    return closes, name, remarks + more


def closes_in(
    sheet: Sheet,
    table: Table,
    chosen: int,
    hints: Hints,
    decimal: str | None,
    repeated: str | None,
    further: Callable[[], dict[str, int]] = dict,
) -> tuple[pd.DataFrame, str, list[str]]:
    """The same, once the prices' column is known."""
    dates, remarks = _dates(table, sheet, hints.date_format)
    _check_widths(table, chosen)
    mark = decimal or _decimal(table, chosen, sheet)
    rows = [row.number for row in table.records]
    frame = pd.DataFrame({"price": _prices(table, chosen, mark), "row": rows}, dates)
    for name, other in further().items():
        _check_widths(table, other)
        frame[name] = _numbers(table, other, decimal, mark)
    if repeated == "volume":
        frame["volume"] = _numbers(table, volume_column(table), None, mark)
    closes, price_remarks = one_price_per_date(frame, table.name(chosen), repeated)
    remarks = remarks + price_remarks
    if table.notes:
        remarks.append(
            f"left out {name_rows([row.number for row in table.notes])}, which hold no data"
        )
    heading = max(table.headings[chosen], key=rank, default=table.name(chosen))
    return closes.rename_axis("date"), heading, remarks


def _measure_column(table: Table, wanted: str) -> int:
    with renamed("column", "realized"):
        return named_column(table, wanted)


@contextmanager
def _naming_the_row(table: Table, column: int) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        row = table.records[error.position]
        where = f"in row {row.number}, {row.cell(column)[:40]!r} under {table.name(column)!r}"
        raise ValueError(f"{where} {error}") from None


def stamps_of(table: Table) -> list[str]:
    """Each row's date, with its time if that has a column of its own."""
    dates, clock = table.cells(table.date_column), time_column(table)
    return (
        [f"{date} {time}" for date, time in zip(dates, clock[1], strict=True)] if clock else dates
    )


def _dates(
    table: Table, sheet: Sheet, date_format: str | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    cells, clock = table.cells(table.date_column), time_column(table)
    if date_format and not fits_format(cells[0], date_format):
        # The format may cover the next column too. A workbook's own dates need none.
        joined = [
            f"{row.cell(table.date_column)} {row.cell(table.date_column + 1)}"
            for row in table.records
        ]
        if fits_format(joined[0], date_format):
            cells, clock = joined, None
        elif sheet.kind == "workbook" and re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            date_format = None
    with _naming_the_row(table, table.date_column):
        times = parse_dates(cells, date_format, sheet.epoch)
    if clock:
        with _naming_the_row(table, clock[0]):
            hours = parse_dates([f"2000-01-01 {time}" for time in clock[1]], None)
        times = times.normalize() + (hours - pd.Timestamp("2000-01-01"))
    return settle(times, cells)


def _prices(table: Table, column: int, mark: str | None) -> np.ndarray:
    """NaN where there is none, and zero in a row of zeros."""
    cells = table.cells(column)
    if looks_like_returns(cells):
        raise ValueError(
            f"the numbers under {table.name(column)!r} {RETURNS} "
            f"For another, use {Setting('column')}"
        )
    with _naming_the_row(table, column):
        prices = np.array(parse_numbers(cells, mark))
        for position in np.flatnonzero(prices <= 0):
            if prices[position] or not _is_suspended(table.records[position], table.date_column):
                other = Setting("column")
                remedy = f"Correct it, or leave it empty; if these are not prices, use {other}"
                raise Unreadable(int(position), f"is not a positive price. {remedy}")
    return prices


def _is_suspended(row: Row, date_column: int) -> bool:
    """Whether a zero comes with others: a lone one may be a slip."""
    numbers = [
        cell for i, cell in enumerate(row.cells) if i != date_column and looks_like_number(cell)
    ]
    zeros = sum(not re.search("[1-9]", cell) for cell in numbers)
    return zeros >= 3 or 2 <= zeros == len(numbers)


def _numbers(table: Table, column: int, given: str | None, prices_mark: str | None) -> list[float]:
    cells = table.cells(column)
    with _naming_the_row(table, column):
        return parse_numbers(cells, given or evident_decimal(cells) or prices_mark)


def _check_widths(table: Table, column: int) -> None:
    usual = np.median([len(row.cells) for row in table.records])
    for row in table.records:
        if len(row.cells) < usual - 0.5 and column < len(row.cells) and row.cells[column]:
            raise ValueError(
                f"row {row.number} has fewer cells than the others, so its price may be cut short "
                "or shifted. Complete the row, or delete it."
            )


def _decimal(table: Table, column: int, sheet: Sheet) -> str | None:
    """The prices' own mark, or else that of the numbers beside them; None if it is in doubt."""
    cells = table.cells(column)
    if mark := evident_decimal(cells):
        return mark
    marks = decimals_called_for([cell for i in table.other_columns for cell in table.cells(i, 200)])
    plain = "," not in "".join(cells)
    if plain and (sheet.kind == "workbook" or (sheet.kind == "commas" and not marks)):
        marks.add(".")
    return marks.pop() if len(marks) == 1 else None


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
