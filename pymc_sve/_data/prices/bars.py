"""Finding the columns of a bar: its open, high, low and close."""

from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ..._support.remedies import Setting
from .headers import (
    OTHER,
    bar_part,
    is_adjusted,
    names_other_figure,
    rank,
    rules_out_close,
    shared_prefix,
)
from .numerals import Unreadable, evident_decimal, parse_numbers
from .table import Table

PARTS = ("open", "high", "low", "close")
SAMPLE_ROWS = 500
_WIDEST_BAR = 0.4  # the usual log of high over low; a volume or a count is much further off
_LARGEST_USUAL_MOVE = 0.08  # in a price's log; a volume's is several times that
_MOSTLY = 0.98
OFTEN_OUTSIDE = 0.2  # of closes beyond their bar's range, if the two are not adjusted alike


def _log_prices(table: Table, columns: Sequence[int]) -> dict[int, np.ndarray]:
    """Of those columns that can be prices; NaN where there is none."""
    series = {}
    for column in columns:
        cells = table.cells(column, SAMPLE_ROWS)
        try:
            values = np.array(parse_numbers(cells, evident_decimal(cells) or "."))
        except Unreadable:
            continue
        # A constant is a code, which would pass for the high or the low.
        if (
            not np.any(values < 0)
            and np.mean(values == 0) < 0.2
            and (len(set(cells)) > 1 or len(cells) < 3)
        ):
            series[column] = np.log(np.where(values > 0, values, np.nan))
    return series


def bar_by_behaviour(
    table: Table, columns: list[int], oldest_first: Callable[[], bool]
) -> list[int]:
    """Without known headings: open, high, low and close by how they behave; or nothing.

    Open and close lie between low and high, and each open is near the close before it. Any further
    column that follows the price may be an adjusted close, and comes after the four.
    """
    series = _log_prices(table, columns)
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
            if min(np.mean(series[high] == top), np.mean(series[low] == bottom)) < _MOSTLY:
                continue
            forward = np.abs(series[open_][1:] - series[close][:-1]).mean()
            backward = np.abs(series[close][1:] - series[open_][:-1]).mean()
            if forward < 0.7 * backward and not any(map(rules_out_close, table.headings[close])):
                moves = np.diff(series[close])
                others = [i for i in order if i not in bar and np.any(series[i] != series[close])]
                followers = [i for i in others if _follows(np.diff(series[i]), moves)]
                return [open_, high, low, close, *followers]
    return []


def _follows(moves: np.ndarray, price_moves: np.ndarray) -> bool:
    return bool(np.median(np.abs(moves - price_moves)) < 0.3 * np.mean(np.abs(price_moves)))


def other_securities(table: Table, price: int, columns: list[int]) -> list[int]:
    """Those of the columns that may be prices, and are not seen to go with this one."""
    logs, found = _log_prices(table, [price, *columns]), []
    for column in (x for x in logs if x != price and price in logs):
        both = np.isfinite(logs[column] + logs[price])
        own, theirs = logs[column][both], logs[price][both]
        is_figure = any(map(names_other_figure, table.headings[column]))
        if both.sum() < 3:
            found.append(column)
            continue
        moves, price_moves = np.diff(own), np.diff(theirs)
        # A mean or an opening price stays near the close, where another security wanders off.
        gap = np.median(np.abs(own - theirs))
        is_near = gap < 3 * np.abs(price_moves).mean()
        is_near &= is_figure or gap < 1.5 * np.median(np.abs(moves - price_moves))
        is_price = np.mean(np.abs(moves)) > 0 and np.median(np.abs(moves)) < _LARGEST_USUAL_MOVE
        if is_price and not is_near and not _follows(moves, price_moves):
            found.append(column)
    return found


def bar_beside(table: Table, price: int, oldest_first: Callable[[], bool]) -> list[int]:
    """The bar of the security whose closes, perhaps adjusted, are in the column `price`."""
    columns = table.other_columns
    ticker = shared_prefix(
        [table.headings[i][-1] for i in _log_prices(table, columns) if table.headings[i]]
    )
    headings = {i: [h.removeprefix(ticker) for h in table.headings[i]] for i in columns}
    bar = []
    for part in PARTS[:3]:
        named = [i for i in columns if part in map(bar_part, headings[i])]
        plain = [i for i in named if not any(map(is_adjusted, headings[i]))] or named
        bar += plain if len(plain) == 1 else []
    if len(bar) == 3:
        closes = [i for i in columns if max(map(rank, headings[i]), default=OTHER) != OTHER]
        return [*bar, _close_within(table, bar, [price, *closes])]
    bar = bar_by_behaviour(table, columns, oldest_first)
    if price not in bar[3:]:
        raise ValueError(
            "it is not clear which columns hold the open, high, low and close. If it has them, "
            f"{_naming_the_four()}; there are {table.listed(columns)}."
        )
    return bar[:4]


def close_for(table: Table, bar: list[int]) -> int:
    """For a bar that the user named: its close, or if that is adjusted, the close as traded."""
    if _shares_outside(table, bar, bar[3:]).get(bar[3], 0.0) <= OFTEN_OUTSIDE:
        return bar[3]
    logs = _log_prices(table, [i for i in table.other_columns if i not in bar[:3]])
    moves = {column: np.nan_to_num(np.diff(values)) for column, values in logs.items()}
    alike = [column for column in moves if _follows(moves[column], moves[bar[3]])]
    outside = _shares_outside(table, bar, alike)
    return next((column for column in outside if outside[column] <= 1 - _MOSTLY), bar[3])


def _close_within(table: Table, bar: list[int], candidates: list[int]) -> int:
    """Highs and lows are seldom adjusted, and so belong with the close that is not."""
    outside = _shares_outside(table, bar, candidates)
    if candidates[0] not in outside:
        return candidates[0]  # Reading them names the fault.
    best = min(outside, key=lambda i: (outside[i], any(map(is_adjusted, table.headings[i]))))
    if outside[best] > OFTEN_OUTSIDE:
        raise ValueError(
            f"the closes under {table.name(best)!r} often lie outside the range from "
            f"{table.name(bar[2])!r} to {table.name(bar[1])!r}, so they are not adjusted alike. "
            f"Use a file with the unadjusted close too, or {_naming_the_four()}."
        )
    return best


def _shares_outside(table: Table, bar: list[int], closes: list[int]) -> dict[int, float]:
    """For those of the `closes` that can be read as prices, if the bar's high and low can."""
    logs = _log_prices(table, [*bar[1:3], *closes])
    if not {*bar[1:3]} <= logs.keys():
        return {}
    return {i: share_outside(logs[i], logs[bar[1]], logs[bar[2]]) for i in closes if i in logs}


def share_outside(close: Any, high: Any, low: Any) -> float:
    """Of log prices. An adjustment's rounding may put a close just beyond its high or low."""
    return float(np.mean((close > high + 1e-6) | (close < low - 1e-6)))


def _naming_the_four() -> str:
    by_name = Setting("columns").if_offered("name the four with {}")
    return by_name or "head them Open, High, Low and Close"
