"""A portfolio's weights, from a file or a list."""

import re
from collections.abc import Collection
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .cells import Hints, Row
from .containers import read_cells
from .headers import fold, symbol_rank
from .numerals import Unreadable, evident_decimal, is_missing, looks_like_number, parse_numbers
from .reader import reporting

MOST_LEVERAGE = 10  # Weights whose sizes sum to more are amounts.
_WEIGHT = re.compile(r"weight|gewicht|poids|peso|alloc|anteil|\b(share|wt|w|pct|percent\w*)\b|%")
_AMOUNT = re.compile(r"\b(shares|quantity|qty|units|amount|value|stuck|anzahl|notional)\b")
_PERCENT = re.compile(r"%|\b(pct|percent\w*|prozent)\b")
_TOTAL, _CASH = re.compile(r"(grand )?total|sum|summe"), re.compile(r"cash( usd| eur| gbp)?")
_ROUNDING = 0.01


def read_weights(
    path: str | PathLike[str], *, encoding: str | None = None, sheet: str | None = None
) -> pd.Series:
    """Shares of a portfolio's value by name, from a table with a name and a weight in each row.

    Weights are percentages if they or their heading have a % sign, or if they sum to 100. A short
    position is negative. Rows for cash and for the total are left out, since cash is what remains.
    """
    return weights_in(Path(path).expanduser(), Hints(encoding, sheet, None, None), ())


def weights_in(path: Path, hints: Hints, known: Collection[str]) -> pd.Series:
    """A `known` series may be called CASH."""
    with reporting(path):
        return _weights(read_cells(path, hints).rows, known)


def listed_weights(text: str, known: Collection[str]) -> pd.Series:
    """From such as AAPL=0.6,KO=40%."""
    pairs = [[part.strip() for part in pair.rsplit("=", 1)] for pair in text.split(",") if pair]
    return _shares([Row(n, pair) for n, pair in enumerate(pairs, 1)], 0, 1, "", known)


def _weights(rows: list[Row], known: Collection[str]) -> pd.Series:
    if len(rows) == 2 and not any(map(_is_number, rows[0].cells)) and _is_number(rows[1].cells[-1]):
        pairs = [pair for pair in zip(rows[0].cells, rows[1].cells, strict=False) if pair[0]]
        if len(pairs) > 1 and all(_is_number(weight) for _, weight in pairs):  # It runs across.
            rows = [Row(rows[1].number, list(pair)) for pair in pairs]
    first = next((i for i, x in enumerate(rows) if _is_holding(x)), None)
    if first is None:
        raise ValueError("it has no row with a name and a weight. Give one for each holding.")
    # A first holding whose weight cannot be read must not pass for a heading.
    headings = [i for i in range(first) if _is_heading(rows[i])]
    first = headings[-1] + 1 if headings else first
    while first and not headings and _lacks_its_weight(rows[first - 1], len(rows[first].cells)):
        first -= 1
    heading, rows = rows[first - 1] if first else Row(0, []), rows[first:]
    rows = [row for row in rows if sum(map(bool, row.cells)) > 1 or len(row.cells) > 1]
    columns = [i for i in range(max(len(x.cells) for x in rows)) if any(x.cell(i) for x in rows)]
    numeric = [i for i in columns if 2 * sum(_is_number(x.cell(i)) for x in rows) >= len(rows)]
    texts = [i for i in columns if i not in numeric or symbol_rank(heading.cell(i))] or columns
    name = max(texts, key=lambda i: symbol_rank(heading.cell(i)))
    numeric = [i for i in numeric if i != name]
    headed = [i for i in numeric if _WEIGHT.search(fold(heading.cell(i)))]
    found = headed or [i for i in numeric if not _AMOUNT.search(fold(heading.cell(i)))]
    if not found:
        raise ValueError(
            "it has numbers of shares or amounts, and no weights. Give each holding's share of the "
            "portfolio's value, such as 0.25 or 25%."
        )
    if len(found) > 1:
        raise ValueError("it is not clear which column holds the weights. Head just that Weight.")
    return _shares(rows, name, found[0], heading.cell(found[0]), known)


def _is_number(cell: str) -> bool:
    """A ticker such as 7203.T is none."""
    return looks_like_number(cell.removesuffix("%").strip()) and not re.search("[A-DF-Z]", cell)


def _is_holding(row: Row) -> bool:
    """pandas heads an unnamed Series with a lone 0."""
    return sum(map(bool, row.cells)) > 1 and any(map(_is_number, row.cells))


def _is_heading(row: Row) -> bool:
    words = [fold(cell) for cell in row.cells if cell]
    return len(row.cells) > 1 and any(_WEIGHT.search(x) or _AMOUNT.search(x) for x in words)


def _lacks_its_weight(row: Row, width: int) -> bool:
    is_blank = is_missing(last := row.cells[-1]) or last.startswith("#")
    return len(row.cells) == width and bool(row.cells[0]) and is_blank


def _shares(
    rows: list[Row], name: int, weight: int, heading: str, known: Collection[str]
) -> pd.Series:
    rows = [x for x in rows if x.cell(name) in known or not _TOTAL.fullmatch(fold(x.cell(name)))]
    names, cells = pd.Index([x.cell(name) for x in rows]), [x.cell(weight) for x in rows]
    numerals = [cell.removesuffix("%").strip() for cell in cells]
    try:
        mark = evident_decimal(numerals) or (None if "," in "".join(numerals) else ".")
        shares = np.array(parse_numbers(numerals, mark))
        if (is_bad := np.isnan(shares) | (names == "")).any():
            raise Unreadable(int(is_bad.argmax()), "")
    except Unreadable as error:
        row = rows[error.position]
        raise ValueError(
            f"{' '.join(row.cells)[:60]!r} is not a name and a share. Give each holding's share of "
            "the portfolio's value, such as AAPL and 0.25, or 25%."
        ) from None
    if names.has_duplicates:
        raise ValueError(f"{names[names.duplicated()][0]!r} is named twice. Give it one share.")
    has_sign = np.array([cell.endswith("%") for cell in cells])
    is_percent = bool(_PERCENT.search(fold(heading))) and abs(shares.sum() - 1) > _ROUNDING
    if is_percent and not has_sign.any() and np.abs(shares).sum() < 2:
        raise ValueError(
            f"under {heading!r}, {cells[0]} may be a share or a percentage. Put a % after each "
            "percentage, or take it out of the heading."
        )
    is_percent = is_percent or abs(shares.sum() / 100 - 1) < _ROUNDING
    shares = np.where(has_sign | is_percent, shares / 100, shares)
    is_held = [x in known or not _CASH.fullmatch(fold(x)) for x in names]
    return checked_leverage(pd.Series(shares, names.rename("series"), name="weight")[is_held])


def checked_leverage(weights: pd.Series) -> pd.Series:
    if not (size := weights.abs().sum()) <= MOST_LEVERAGE:
        raise ValueError(
            f"The sizes of the weights sum to {size:g}. Give shares of the portfolio's value, such "
            "as 0.25 for a quarter."
        )
    return weights
