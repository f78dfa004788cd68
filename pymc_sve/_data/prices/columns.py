"""Choosing the column of closing prices."""

import re
from collections.abc import Callable

from ..._support.remedies import Setting
from .assets import asset_columns, has_a_range
from .bars import SAMPLE_ROWS, bar_by_behaviour, other_securities
from .dates import is_written_date
from .headers import (
    OTHER,
    PRICE,
    fold,
    is_no_name,
    names_return,
    names_volume,
    rank,
    rules_out_close,
    shared_prefix,
)
from .numerals import RETURNS, is_missing, looks_like_number, looks_like_returns
from .symbols import is_symbol_column
from .table import Table


class UnclearColumn(ValueError):
    def __init__(self, message: str, candidates: list[int]) -> None:
        super().__init__(message)
        self.candidates = candidates


def price_column(
    table: Table, wanted: str | int | None, taken: list[int], oldest_first: Callable[[], bool]
) -> int:
    """`taken` are the columns that hold something else, such as the time of day."""
    columns = [i for i in table.other_columns if i not in taken]
    if wanted is not None:
        return _chosen(table, columns, wanted)
    columns = [i for i in columns if not is_symbol_column(table, i)]
    numeric = [i for i in columns if _may_hold_prices(table.cells(i, SAMPLE_ROWS))]
    ticker = shared_prefix([table.headings[i][-1] for i in numeric if table.headings[i]])
    ranks = {
        i: max((rank(h.removeprefix(ticker)) for h in table.headings[i]), default=OTHER)
        for i in columns
    }
    filled = {i: ranks[i] for i in columns if ranks[i] and not all(map(is_missing, table.cells(i)))}
    ranks = filled or ranks
    best = max(ranks.values(), default=OTHER)
    if best != OTHER:
        candidates = [i for i in ranks if ranks[i] == best]
        # A vague heading such as "Value" must not overrule what the numbers show.
        closes = bar_by_behaviour(table, numeric, oldest_first)[3:] if best == PRICE else []
        if closes and not set(closes) & set(candidates):
            candidates += closes
        headings = (h.removeprefix(ticker) for h in table.headings[candidates[0]])
        if not (closes or has_a_range(table, ticker) or any(map(is_no_name, headings))):
            others = other_securities(table, candidates[0], asset_columns(table, numeric))
            candidates = sorted({*candidates, *others})
    else:
        candidates = (
            _only_numbers(table, columns, numeric)
            or bar_by_behaviour(table, numeric, oldest_first)[3:]
        )
    if len(candidates) == 1:
        return candidates[0]
    cause = "it is not clear which column holds the closes"
    error = _choose_error(table, candidates or columns, cause)
    for i in numeric[:1]:
        if not candidates and (
            looks_like_returns(table.cells(i)) or any(map(names_return, table.headings[i]))
        ):
            error = ValueError(f"{error} The numbers under {table.name(i)!r} {RETURNS}")
    raise UnclearColumn(str(error), candidates)


def named_column(table: Table, wanted: str | int) -> int:
    return _chosen(table, table.other_columns, wanted)


def volume_column(table: Table) -> int:
    found = [i for i in table.other_columns if any(map(names_volume, table.headings[i]))]
    if not found:
        raise ValueError(
            "no column is headed as a volume. "
            f"Keep the 'first' or 'last' with {Setting('repeated')}"
        )
    return found[0]


def _only_numbers(table: Table, columns: list[int], numeric: list[int]) -> list[int]:
    """The one column of numbers, beside at most a volume. Being left over is no evidence."""
    # A named column that starts empty may be the prices.
    late = [
        i
        for i in columns
        if table.headings[i] and all(map(is_missing, table.cells(i, SAMPLE_ROWS)))
    ]
    found = [i for i in {*numeric, *late} if fold(table.name(i)) not in ("volume", "vol")]
    return (
        found if len(found) == 1 and not any(map(rules_out_close, table.headings[found[0]])) else []
    )


def _may_hold_prices(cells: list[str]) -> bool:
    # Unreadable numbers count too, or some other column would win by default.
    digits = {cell for cell in cells if re.search(r"\d", cell) and ":" not in cell}
    if len(digits) == 1:
        return looks_like_number(*digits)
    return not all(map(is_written_date, digits))


def _choose_error(table: Table, columns: list[int], cause: str) -> ValueError:
    return ValueError(
        f"{cause}. Choose by name or number with {Setting('column')}; "
        f"there are {table.listed(columns)}."
    )


def _chosen(table: Table, columns: list[int], wanted: str | int) -> int:
    for key in (str, fold):
        names = {i: {key(name) for name in (*table.headings[i], table.name(i))} for i in columns}
        matches = [i for i in columns if isinstance(wanted, str) and key(wanted) in names[i]]
        if len(matches) > 1:
            raise _choose_error(table, matches, f"several columns are called {wanted!r}")
        if matches:
            return matches[0]
    if str(wanted).isdecimal() and int(wanted) in columns:
        return int(wanted)
    raise _choose_error(table, columns, f"it has no column {wanted!r}")
