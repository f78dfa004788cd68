"""The columns of a table of several assets.

Every column of prices is an asset, whatever its heading says, unless it is another figure of an
asset that has a better column: its volume, its high, or its close beside an adjusted one.
"""

import re
from collections import defaultdict
from itertools import filterfalse, islice, pairwise
from typing import NamedTuple

from .bars import SAMPLE_ROWS
from .headers import (
    CLOSE,
    OTHER,
    bar_part,
    fold,
    is_plain,
    names_other_figure,
    names_volume,
    rank,
    rules_out_close,
)
from .numerals import is_missing, looks_like_number
from .table import Table

_FIGURES = ("change", "chg", "dividends", "stock splits", "capital gains")
_WORD = re.compile(r"[^\W_]+|%")


class Heading(NamedTuple):
    asset: str
    figure: str  # such as "Adj Close"; empty if it names none


def has_a_range(table: Table, ticker: str = "") -> bool:
    """Whether it has one high and one low, as a single asset's table has."""
    words = [[fold(h.removeprefix(ticker)) for h in parts] for parts in table.headings]
    parts = [bar_part(x) for own in words for x in own if " " not in x]
    return parts.count("high") == parts.count("low") == 1


def asset_columns(table: Table, columns: list[int]) -> list[int]:
    """Those among these columns. An empty one counts, since its download may have failed."""
    columns = [i for i in columns if table.headings[i] and _holds_prices(table, i)]
    headings, by_asset, kept = headings_of(table, columns), defaultdict(list), []
    for column in columns:
        by_asset[headings[column].asset].append(column)
    for asset, own in by_asset.items():
        figures = {i: headings[i].figure for i in own}
        prices = [i for i in own if rank(figures[i]) or not figures[i]]
        if closes := [i for i in own if rank(figures[i]) >= CLOSE]:
            merits = {i: (any(_cells(table, i)), rank(figures[i])) for i in closes}
            prices = [i for i in closes if merits[i] == max(merits.values())]
        # With no name beside them, words such as LOW and Value are names themselves.
        kept += prices if asset and prices else [i for i in own if fold(figures[i]) != "volume"]
    return sorted(kept)


def headings_of(table: Table, columns: list[int]) -> dict[int, Heading]:
    """A table puts its figures all after the names, or all before them."""
    readings = [{i: _split(table.headings[i], end) for i in columns} for end in (-1, 0)]
    return max(readings, key=lambda found: sum(bool(x.figure) for x in found.values()))


def _split(parts: list[str], end: int) -> Heading:
    if len(parts) > 1:
        is_figure = rank(parts[end]) != OTHER or names_other_figure(parts[end])
        others = parts[:-1] if end else parts[1:]
        return (
            Heading(" / ".join(others), parts[end]) if is_figure else Heading(" / ".join(parts), "")
        )
    words = list(_WORD.finditer(text := parts[0]))
    for count in range(min(len(words), 2), 0, -1):
        cut = words[-count].start() if end else words[count - 1].end()
        asset, figure = (text[:cut], text[cut:]) if end else (text[cut:], text[:cut])
        is_price = rank(figure) != OTHER and is_plain(figure)
        is_other = count == 1 and bool(bar_part(figure) or names_volume(figure)) and len(figure) < 8
        if is_price or is_other or rules_out_close(figure) or fold(figure) in _FIGURES:
            return Heading(fold(asset), figure)
    return Heading(fold(text), "")


def _cells(table: Table, column: int) -> list[str]:
    cells = (row.cell(column) for row in table.records)
    return list(islice(filterfalse(is_missing, cells), SAMPLE_ROWS))


def _holds_prices(table: Table, column: int) -> bool:
    """As opposed to text, or to a count of the rows."""
    cells = _cells(table, column)
    counts = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    is_count = sum(abs(b - a) == 1 for a, b in pairwise(counts)) > max(0.9 * len(cells), 2)
    return 2 * sum(map(looks_like_number, cells)) >= len(cells) and not is_count
