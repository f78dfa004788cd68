"""The evening's table, which will be opened in a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..._storage.writing import write_whole
from ..files import prepare_folder

HORIZON = 10
DOUBTED, UNCONVERGED, FAILED = "check data", "not converged", "error"  # statuses
_DIGITS = 4
# A spreadsheet would take these for a formula, a number, a date or a truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    r"[\s=+\-@'\uff1d\uff0b\uff0d\uff20].*|[\W\d_e]+|true|false|[\d: ]+[ap]m?"
    rf"|\d*\W*({_MONTHS})[a-z]*\W*\d+|\d+\W*({_MONTHS})[a-z]*",
    re.IGNORECASE | re.DOTALL,
)


class Row(NamedTuple):
    """Volatility is in percent a year, and losses are in percent of a holding's value."""

    series: str
    date: str | None = None
    volatility: float | None = None
    probability: float | None = None
    value_at_risk_1: float | None = None
    expected_shortfall_1: float | None = None
    value_at_risk_10: float | None = None
    expected_shortfall_10: float | None = None
    relative_mcse: float | None = None  # the larger of the two values at risk's
    last_loss: float | None = None
    last_limit: float | None = None
    breach: bool | None = None
    status: str = ""
    note: str = ""

    def noting(self, notes: Sequence[str]) -> "Row":
        return self._replace(note=" ".join([self.note, *notes]).strip())


def check_writable(path: Path, sources: Sequence[Path]) -> None:
    """An earlier evening's table is replaced, and nothing else is."""
    remedy = "Give another --out, such as risk.csv."
    if os.path.lexists(path):
        if not path.is_file() or any(x.exists() and path.samefile(x) for x in sources):
            raise ValueError(f"{path} is a folder, a device or one of the price files. {remedy}")
        with path.open("rb") as file:
            heading = file.readline(1000)
        if heading and b"value_at_risk_1" not in heading:
            raise ValueError(f"{path} exists, and is no table of this command. {remedy}")
    prepare_folder(path.parent, remedy)


def write(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(Row._fields)
    latest = max((pd.Timestamp(row.date) for row in rows if row.date), default=None)
    for row in rows:
        if row.date and pd.Timestamp(row.date).date() < pd.Timestamp(latest).date():
            row = row.noting(["Other series have later prices."])
            row = row if row.status == UNCONVERGED else row._replace(status="stale")
        row = row._replace(series=_as_text(row.series), note=_as_text(row.note))
        writer.writerow(map(_cell, row))
    # The mark at the start tells Excel the encoding.
    write_whole(path, text.getvalue().encode("utf-8-sig", errors="replace"))


def _as_text(text: str) -> str:
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}")
    return "" if value is None else value
