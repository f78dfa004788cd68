"""Every series in some files: a file's only one, or one for each column or each symbol."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..._support.checks import doubts, some, warn
from ..series import without_zone
from .assets import asset_columns, has_a_range, headings_of
from .bars import bar_by_behaviour, other_securities
from .cells import Hints, Sheet
from .columns import UnclearColumn, price_column
from .containers import read_cells
from .headers import CLOSE, rank
from .numerals import is_missing
from .reader import check_choices, closes_in, read_closes, reporting, stamps_of
from .symbols import SeveralSymbols, check_one_symbol, is_symbol_column, split_by_symbol
from .table import Table, find_table
from .times import time_column

_PACKINGS = (".gz", ".bz2", ".xz", ".zip")


class Listed(NamedTuple):
    """One series' fault does not stop the others."""

    name: str
    closes: pd.Series | Exception
    remarks: Sequence[str] = ()


def read_book(
    *paths: str | PathLike[str],
    column: str | int | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    repeated: Literal["first", "last", "volume"] | None = None,
) -> pd.DataFrame:
    """Closes by date, with a column for each series in the files, and NaN where one has no price.

    A file may hold one series, a column for each, or rows with a column of symbols. A series is
    named by its heading or its symbol; if it is alone and has neither, by its file. Any column or
    series that is left out is warned of. The options are those of `read_prices`.
    """
    if not paths:
        raise TypeError('Give one file or several, as in read_book("stocks.csv", "bitcoin.csv").')
    hints, closes = Hints(encoding, sheet, date_format, None), {}
    listed = [
        one
        for path in paths
        for one in series_in(Path(path).expanduser(), hints, column, decimal, repeated)
    ]
    faults = [one.closes for one in listed if isinstance(one.closes, Exception)]
    if len(faults) == len(listed):
        raise faults[0]
    if twice := namesakes(listed):
        raise ValueError(f"Several series are called {twice[0]!r}. Rename a file or a heading.")
    for remark in dict.fromkeys(remark for one in listed for remark in one.remarks):
        warn(remark)
    for name, found, _ in listed:
        if isinstance(found, Exception):
            warn(f"{name!r} is left out. {found}")
        else:
            closes[name] = found
    return pd.concat(closes, axis=1, sort=True).rename_axis("date")


def namesakes(listed: Sequence[Listed]) -> list[str]:
    return [name for name, count in Counter(one.name for one in listed).items() if count > 1]


def name_of(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in _PACKINGS else path).stem


def series_in(
    path: Path, hints: Hints, column: str | int | None, decimal: str | None, repeated: str | None
) -> Iterator[Listed]:
    def listed(name: str, read: Any, *arguments: Any) -> Listed:
        try:
            with doubts() as found, reporting(path) as remarks:
                table, _, more = read(*arguments)
                remarks += more
        except ValueError as error:
            return Listed(name, error)
        return Listed(name, without_zone(table["price"]), found)

    check_choices(decimal, repeated)
    with reporting(path) as remarks:
        sheet = read_cells(path, hints)
        whole = find_table(sheet.rows, hints)
        tables = _by_symbol(whole)
        names, left_out = ({}, []) if tables or column is not None else _assets(whole)
        remarks += [f"left out the columns {some(left_out)}"] if left_out else []
    options = (column, decimal, repeated)
    for symbol, table in tables.items():
        yield listed(symbol, read_closes, sheet, table, hints._replace(symbol=symbol), *options)
    for number, name in names.items():
        yield listed(name, partial(_one_of_many, sheet, whole, hints, decimal, repeated), number)
    if not (tables or names):
        yield listed(name_of(path), read_closes, sheet, whole, hints, *options)


def _by_symbol(whole: Table) -> dict[str, Table]:
    try:
        check_one_symbol(whole, stamps_of(whole))
    except SeveralSymbols as several:
        return split_by_symbol(whole, several.column)
    return {}


def _assets(whole: Table) -> tuple[dict[int, str], list[str]]:
    """Their names by column, unless the file must name its only one; and what is left out."""
    taken = [clock[0]] if (clock := time_column(whole)) else []
    columns = [i for i in whole.other_columns if i not in taken and not is_symbol_column(whole, i)]
    assets = asset_columns(whole, columns)
    headings = headings_of(whole, [i for i in columns if whole.headings[i]])
    try:
        only = price_column(whole, None, taken, lambda: True)
    except UnclearColumn as unclear:
        is_ones = has_a_range(whole) or bar_by_behaviour(whole, columns[:8], lambda: True)
        assets = unclear.candidates if is_ones else assets
    else:
        closed = {headings[i].asset for i in assets if rank(headings[i].figure) >= CLOSE}
        if len(closed - {""}) < 2 or has_a_range(whole):
            if assets == [only] and not (
                any(map(rank, whole.headings[only])) or has_a_range(whole)
            ):
                return ({} if whole.name(only) == "0" else _names_of(whole, assets)), []
            unnamed = [i for i in assets if not headings[i].figure]
            return {}, [whole.name(i) for i in other_securities(whole, only, unnamed)]
    if len(assets) < 2:
        return {}, []
    own = {headings[i].asset for i in assets if i in headings}
    left_out = [
        x.figure if x.asset in own and len(whole.headings[i]) > 1 else whole.name(i)
        for i, x in headings.items()
        if i not in assets and not whole.holds_dates(i) and any(whole.cells(i, 100))
    ]
    return _names_of(whole, assets), list(dict.fromkeys(left_out))


def _names_of(whole: Table, columns: list[int]) -> dict[int, str]:
    """Without a row of headings that only says what the numbers are, such as Close."""
    shared = set.intersection(*(set(whole.headings[i]) for i in columns))
    headings, names = headings_of(whole, [i for i in columns if whole.headings[i]]), {}
    for i in columns:
        parts = dict.fromkeys(whole.headings[i])
        own = [x for x in parts if x not in shared]
        names[i] = " / ".join([x for x in own if x != headings[i].figure] or own or parts)
    return names


def _one_of_many(
    sheet: Sheet, whole: Table, hints: Hints, decimal: str | None, repeated: str | None, column: int
) -> tuple[pd.DataFrame, str, list[str]]:
    """An empty cell is no fault here: it is a day when only the others traded."""
    table = whole.dated_for(column)
    traded = [row for row in table.records if not is_missing(row.cell(column))]
    if not traded:
        raise ValueError(f"{whole.name(column)!r} holds no prices. Fill the column, or delete it.")
    return closes_in(sheet, replace(table, records=traded), column, hints, decimal, repeated)
