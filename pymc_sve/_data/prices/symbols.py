"""Long files, which stack several securities and name each in a column."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import chain, groupby

from ..._support.remedies import Setting
from .cells import Row, Symbols, each_symbol
from .headers import SYMBOL, symbol_rank
from .table import Table

_TICKER = re.compile(r"[\^$]?[A-Z0-9]*[A-Z][A-Z0-9.:/=_-]*")


class SeveralSymbols(ValueError):
    def __init__(self, message: str, column: int) -> None:
        super().__init__(message)
        self.column = column


def select_symbol(table: Table, symbols: Symbols) -> Table:
    rows = {row.number: row for text in each_symbol(symbols) for row in _rows_of(table, text)}
    if not rows:
        raise ValueError("symbol is an empty list. Name a security, or leave it out.")
    return replace(table, records=sorted(rows.values()))


def _rows_of(table: Table, text: str) -> list[Row]:
    columns = sorted(table.other_columns, key=lambda column: -_rank(table, column))
    for column in columns:
        rows = [row for row in table.records if _plain(row.cell(column)) == _plain(text)]
        exact = [row for row in rows if row.cell(column) == text]
        # Spellings that share a date are different securities, as BCPC and BCpC are.
        if exact and _dates(table, exact) & _dates(
            table, [r for r in rows if r.cell(column) != text]
        ):
            rows = exact
        # One price may equal a numeric code by chance.
        if _plain(text) and len(rows) > (0 if _rank(table, column) else 1):
            return rows
    known = [column for column in columns if _rank(table, column)]
    remedy = (
        f"{_listed(table, known[0])}."
        if known
        else f"For one of several columns, use {Setting('column')}"
    )
    raise ValueError(f"no row has the symbol {text!r}. {remedy}")


def split_by_symbol(table: Table, column: int) -> dict[str, Table]:
    """Each under its commonest spelling. As above, spellings that share a date stay apart."""
    spellings: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in table.records:
        spellings[_plain(row.cell(column))][row.cell(column)].append(row)
    groups: dict[str, list[Row]] = {}
    for spelt in spellings.values():
        rows = sorted(chain(*spelt.values()))
        is_one = len(_dates(table, rows)) == sum(len(_dates(table, x)) for x in spelt.values())
        groups |= {max(spelt, key=lambda name: len(spelt[name])): rows} if is_one else spelt
    return {name or "(no symbol)": replace(table, records=rows) for name, rows in groups.items()}


def _plain(symbol: str) -> str:
    return symbol.casefold().lstrip("0").rstrip(".")


def _dates(table: Table, rows: list[Row]) -> set[str]:
    return {row.cell(table.date_column) for row in rows}


def check_one_symbol(table: Table, dates: list[str]) -> None:
    ranks = {column: _rank(table, column) for column in table.other_columns}
    # A name may change while the code stays.
    best = max(ranks.values(), default=0)
    named = [column for column in ranks if best and ranks[column] == best]
    one_code = best == SYMBOL and any(len(set(table.cells(column))) == 1 for column in named)
    for column in [*named, *(column for column in ranks if column not in named)]:
        cells = table.cells(column)
        values = set(cells) - {""}
        shared = len(set(zip(dates, cells, strict=True))) - len(set(dates))
        # An evening's file may have each symbol only once.
        if len(values) < 2 or (2 * len(values) > len(cells) and not (shared and column in named)):
            continue
        runs = sum(1 for _ in groupby(filter(None, cells)))
        is_text = all(re.search(r"[^\W\d]", value) for value in values) and all(cells)
        is_named = column in named and not one_code
        if (is_named and (shared or runs > len(values))) or (
            is_text and shared > 0.2 * len(set(dates))
        ):
            raise SeveralSymbols(
                f"it holds several series. {_listed(table, column)}; "
                f"choose one with {Setting('symbol')}",
                column,
            )
        if is_named or (
            not one_code and runs == len(values) and all(map(_TICKER.fullmatch, values))
        ):
            raise SeveralSymbols(
                f"it holds several series, one after another. {_listed(table, column)}; choose one "
                f"with {Setting('symbol')}, or name them all if they are one security "
                "that was renamed.",
                column,
            )


def is_symbol_column(table: Table, column: int) -> bool:
    return bool(_rank(table, column))


def _rank(table: Table, column: int) -> int:
    rank = max(map(symbol_rank, table.headings[column]), default=0)
    # A heading such as COIN may itself be a ticker, above prices.
    return (
        0
        if rank and any(re.fullmatch(r"\d+[.,]\d+", c) for c in table.cells(column, 200))
        else rank
    )


def _listed(table: Table, column: int) -> str:
    values = [value for value in Counter(table.cells(column)) if value]
    more = ", ..." if len(values) > 8 else ""
    return f"The column {table.name(column)!r} has {', '.join(map(repr, values[:8]))}{more}"
