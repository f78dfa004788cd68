"""A column of text as numbers, by one convention for the whole column."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..._support.remedies import Setting

_MISSING = re.compile(
    r"[-.–—?]*|#?n[./]?[adv]\.?( n/a)?|<na>|nan|null|none|k\.a\.|missing|no data"
    r"|(\w+ )?(holiday|closed)",
    re.IGNORECASE,
)
_SIGNS = r"\-−–("
_PARTS = re.compile(
    rf"([{_SIGNS}+]?)\s*([^\d\s.,+{_SIGNS}]{{0,4}}(?:(?<=[^\W\d])\.)?)\s*([{_SIGNS}]?)"
    r"([.,]?\d(?:[\d.,'’ ]*\d)?[.,]?(?:[eE][-+]?\d+)?)\s*([^\d\s)-]{0,4})\s*([-)]?)"
)
_NOT_CURRENCIES = frozenset(["%", "k", "m", "b", "t"])


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of three, or of two before the last three as in India.
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}'’ ]\d{{2,3}})*[{grouping}'’ ]\d{{3}}"
    return re.compile(rf"({grouped}|\d*)(?:[{decimal}](\d*))?([eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


RETURNS = (
    "look like returns, not prices. Load returns with pandas.read_csv, and pass them straight to "
    "the model."
)


class Unreadable(ValueError):
    """The cell at `position` of a column is not what the others are."""

    def __init__(self, position: int, complaint: str) -> None:
        super().__init__(complaint)
        self.position = position


class _Numeral(NamedTuple):
    sign: int
    digits: str
    unit: str


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def looks_like_number(cell: str) -> bool:
    numeral = _take_apart(cell)
    return numeral is not None and any(g.fullmatch(numeral.digits) for g in _GRAMMARS.values())


def _take_apart(cell: str) -> _Numeral | None:
    if not (match := _PARTS.fullmatch(cell)):
        return None
    before, prefix, inside, digits, suffix, after = match.groups()
    return _Numeral(-1 if before.strip("+") or inside or after else 1, digits, prefix + suffix)


def _value(numeral: _Numeral | None, decimal: str) -> float | None:
    if numeral is None or not (match := _GRAMMARS[decimal].fullmatch(numeral.digits)):
        return None
    whole, fraction, power = match.groups("")
    value = numeral.sign * float(f"0{re.sub('[^0-9]', '', whole)}.{fraction}{power}")
    return value if math.isfinite(value) else None


def evident_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark that most of the cells which allow only one of them call for."""
    numerals = list(map(_take_apart, cells))
    dots, commas = (sum(_value(n, mark) is not None for n in numerals) for mark in ".,")
    return None if dots == commas else ".,"[commas > dots]


def decimals_called_for(cells: Sequence[str]) -> set[str]:
    """The marks that a fair share of the cells which allow only one of them call for."""
    readable = [
        [mark for mark in ".," if _value(n, mark) is not None] for n in map(_take_apart, cells)
    ]
    votes = Counter(marks[0] for marks in readable if len(marks) == 1)
    return {mark for mark, count in votes.items() if count > 0.05 * votes.total()}


def looks_like_returns(cells: Sequence[str]) -> bool:
    """Whether the numbers have both signs, and change from one to the other often."""
    signs = [numeral.sign for numeral in map(_take_apart, cells) if numeral]
    changes = sum(a != b for a, b in pairwise(signs))
    return signs.count(-1) > 1 and changes > 0.2 * len(signs)


def parse_numbers(cells: Sequence[str], decimal: str | None) -> list[float]:
    """NaN for a missing value. Without `decimal`, each cell must mean the same either way."""
    numerals = list(map(_take_apart, cells))
    units = Counter(numeral.unit for numeral in numerals if numeral)
    usual = units.most_common(1)[0][0] if units else ""
    values = []
    for position, (cell, numeral) in enumerate(zip(cells, numerals, strict=True)):
        readings = {_value(numeral, mark) for mark in decimal or ".,"}
        if is_missing(cell):
            readings = {math.nan}
        elif numeral is None or readings == {None} or not _is_plain(numeral.unit, usual):
            raise Unreadable(position, "is not a price. Correct it, or leave it empty.")
        if len(readings) > 1:
            raise Unreadable(
                position, f"may have either decimal mark. Say which with {Setting('decimal')}"
            )
        values.append(readings.pop() or 0.0)
    return values


def _is_plain(unit: str, usual: str) -> bool:
    """A currency is the same down the column; a stray letter is a typing error."""
    if unit.casefold() in _NOT_CURRENCIES:
        return False
    is_sign = len(unit) == 1 and unicodedata.category(unit) == "Sc"
    return unit in ("", usual) or (is_sign and not usual)
