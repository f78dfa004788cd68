"""Tables that will be opened in a spreadsheet."""

import csv
import io
import re
from typing import Any

import pandas as pd

MARK = "\N{BYTE ORDER MARK}".encode()  # At a file's start, it tells Excel the encoding.
# A spreadsheet would take these for a formula, a number, a date or a truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    r"[\s=+\-@'\uff1d\uff0b\uff0d\uff20].*|[\W\d_e]+|true|false|[\d: ]+[ap]m?"
    rf"|\d*\W*({_MONTHS})[a-z]*\W*\d+|\d+\W*({_MONTHS})[a-z]*",
    re.IGNORECASE | re.DOTALL,
)


def as_csv(table: pd.DataFrame, digits: int, has_heading: bool = True) -> bytes:
    """Text that would not stay text gets an apostrophe in front."""
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([table.columns] * has_heading)
    writer.writerows([_cell(x, digits) for x in row] for row in table.astype(object).to_numpy())
    return MARK * has_heading + text.getvalue().encode(errors="replace")


def _cell(value: Any, digits: int) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _NOT_TEXT.fullmatch(value) else value
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return float(f"{value:.{digits}g}") + 0.0 if isinstance(value, float) else value
