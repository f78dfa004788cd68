"""Every series in a file: its only one, or one for each column or each symbol."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .cells import Hints, Sheet
from .columns import UnclearColumn, price_column, security_columns
from .containers import read_cells
from .numerals import is_missing
from .reader import closes_in, read_closes, reporting, stamps_of
from .symbols import SeveralSymbols, check_one_symbol, split_by_symbol
from .table import Table, find_table
from .times import time_column

_PACKINGS = (".gz", ".bz2", ".xz", ".zip")


class Listed(NamedTuple):
    name: str
    read: Callable[[], pd.Series]  # its prices. One series' fault does not stop the others.


def name_of(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in _PACKINGS else path).stem


def list_series(
    path: Path, hints: Hints, column: str | None, decimal: str | None, repeated: str | None
) -> list[Listed]:
    def prices(
        closes: Callable[..., tuple[pd.DataFrame, str, list[str]]], *arguments: Any
    ) -> pd.Series:
        with reporting(path) as remarks:
            table, _, found = closes(*arguments)
            remarks += found
        return table["price"]

    with reporting(path):
        sheet = read_cells(path, hints)
        whole = find_table(sheet.rows, hints)
        tables = _by_symbol(whole)
        if not tables and column is None and (columns := _several_columns(whole)):
            one = partial(_one_of_many, sheet, whole, hints, decimal, repeated)
            names = _names_of(whole, columns)
            return [Listed(names[i], partial(prices, one, i)) for i in columns]
    read, options = partial(prices, read_closes, sheet), (column, decimal, repeated)
    return [
        Listed(symbol, partial(read, table, hints._replace(symbol=symbol), *options))
        for symbol, table in tables.items()
    ] or [Listed(name_of(path), partial(read, whole, hints, *options))]


def _by_symbol(whole: Table) -> dict[str, Table]:
    try:
        check_one_symbol(whole, stamps_of(whole))
    except SeveralSymbols as several:
        return split_by_symbol(whole, several.column)
    return {}


def _several_columns(whole: Table) -> list[int]:
    taken = [clock[0]] if (clock := time_column(whole)) else []
    try:
        price_column(whole, None, taken, lambda: True)
    except UnclearColumn as unclear:
        return unclear.candidates or security_columns(whole, taken)
    return []


def _names_of(whole: Table, columns: list[int]) -> dict[int, str]:
    """Without a heading that all share, such as Close above each ticker."""
    shared = set.intersection(*(set(whole.headings[i]) for i in columns))
    own = {i: [part for part in whole.headings[i] if part not in shared] for i in columns}
    return {i: " / ".join(own[i]) or whole.name(i) for i in columns}


def _one_of_many(
    sheet: Sheet, whole: Table, hints: Hints, decimal: str | None, repeated: str | None, column: int
) -> tuple[pd.DataFrame, str, list[str]]:
    """An empty cell is no fault here: it is a day when only the others traded."""
    table = whole.dated_for(column)
    traded = [row for row in table.records if not is_missing(row.cell(column))]
    if not traded:
        raise ValueError(f"{whole.name(column)!r} holds no prices. Fill the column, or delete it.")
    return closes_in(sheet, replace(table, records=traded), column, hints, decimal, repeated)
