"""Choosing the column of closing prices."""

import re
from collections.abc import Callable
from itertools import permutations

import numpy as np

from .dates import is_written_date
from .headers import OTHER, PRICE, fold, names_return, names_volume, rank, rules_out_close
from .numerals import (
    RETURNS,
    Unreadable,
    evident_decimal,
    is_missing,
    looks_like_number,
    looks_like_returns,
    parse_numbers,
)
from .symbols import is_symbol_column
from .table import Table

_SAMPLE_ROWS = 500
_WIDEST_BAR = 0.4  # the usual log of high over low; a volume or a count is much further off


def price_column(
    table: Table, wanted: str | int | None, taken: list[int], oldest_first: Callable[[], bool]
) -> int:
    """`taken` are the columns that hold the time of day."""
    columns = [i for i in table.other_columns if i not in taken]
    if wanted is not None:
        return _chosen(table, columns, wanted)
    columns = [i for i in columns if not is_symbol_column(table, i)]
    numeric = [i for i in columns if _may_hold_prices(table.cells(i, _SAMPLE_ROWS))]
    ticker = _shared_prefix([table.headings[i][-1] for i in numeric if table.headings[i]])
    ranks = {
        i: max((rank(h.removeprefix(ticker)) for h in table.headings[i]), default=OTHER)
        for i in columns
    }
    best = max(ranks.values(), default=OTHER)
    if best != OTHER:
        candidates = [i for i in columns if ranks[i] == best]
        if best == PRICE:
            # A vague heading such as "Value" must not overrule what the numbers show.
            closes = _close_of_bars(table, numeric, oldest_first)
            if closes and not set(closes) & set(candidates):
                candidates += closes
    else:
        candidates = _only_numbers(table, columns, numeric) or _close_of_bars(
            table, numeric, oldest_first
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
    raise error


def volume_column(table: Table) -> int:
    found = [i for i in table.other_columns if any(map(names_volume, table.headings[i]))]
    if not found:
        raise ValueError(
            "no column is headed as a volume. Keep the 'first' or 'last' with repeated=..."
        )
    return found[0]


def _shared_prefix(headings: list[str]) -> str:
    """The ticker in headings such as LOW.Open, LOW.High, LOW.Low and LOW.Close."""
    prefixes = {re.sub(r"[^._ ]*$", "", heading) for heading in headings}
    return prefixes.pop() if len(prefixes) == 1 and len(headings) > 3 else ""


def _only_numbers(table: Table, columns: list[int], numeric: list[int]) -> list[int]:
    """The one column of numbers, beside at most a volume. Being left over is no evidence."""
    # A named column that starts empty may be the prices.
    late = [
        i
        for i in columns
        if table.headings[i] and all(map(is_missing, table.cells(i, _SAMPLE_ROWS)))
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
    names = ", ".join(f"{i}: {table.name(i)!r}" if table.headings[i] else str(i) for i in columns)
    return ValueError(f"{cause}. Choose by name or number with column=...; there are {names}.")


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


def _close_of_bars(table: Table, columns: list[int], oldest_first: Callable[[], bool]) -> list[int]:
    """Without known headings: the close among open, high, low and close, by how they behave.

    Open and close lie between low and high, and each open is near the close before it. Any further
    column that follows the price may be an adjusted close, and is returned as a candidate too.
    """
    series = {}
    for column in columns:
        cells = table.cells(column, _SAMPLE_ROWS)
        try:
            values = np.array(parse_numbers(cells, evident_decimal(cells) or "."))
        except Unreadable:
            continue
        # A constant is a code, which would pass for the high or the low.
        if not np.any(values <= 0) and len(set(cells)) > 1:
            series[column] = np.log(values)
    if len(series) < 4:
        return []
    if not oldest_first():
        series = {column: values[::-1] for column, values in series.items()}
    complete = np.isfinite(list(series.values())).all(axis=0)
    series = {column: values[complete] for column, values in series.items()}
    order = list(series)
    for start in range(len(order) - 3 if complete.sum() >= 4 else 0):
        bar = order[start : start + 4]
        top, bottom = (f([series[i] for i in bar], axis=0) for f in (np.max, np.min))
        if np.median(top - bottom) > _WIDEST_BAR:
            continue
        for open_, high, low, close in permutations(bar):
            if min(np.mean(series[high] == top), np.mean(series[low] == bottom)) < 0.98:
                continue
            forward = np.abs(series[open_][1:] - series[close][:-1]).mean()
            backward = np.abs(series[close][1:] - series[open_][:-1]).mean()
            if forward < 0.7 * backward and not any(map(rules_out_close, table.headings[close])):
                moves = np.diff(series[close])
                others = [i for i in order if i not in bar and np.any(series[i] != series[close])]
                return [close, *(i for i in others if _follows(np.diff(series[i]), moves))]
    return []


def _follows(moves: np.ndarray, price_moves: np.ndarray) -> bool:
    return bool(np.median(np.abs(moves - price_moves)) < 0.3 * np.mean(np.abs(price_moves)))
