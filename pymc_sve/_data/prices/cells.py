"""A text file as rows of trimmed text cells."""

import csv
import datetime as dt
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Literal, NamedTuple, TypeAlias, TypeVar

from charset_normalizer import from_bytes

from ..._support.remedies import Setting
from .dates import EPOCH_1900, fits_format, looks_like_date, other_calendar
from .limits import MOST_COLUMNS, MOST_ROWS, check_shape
from .numerals import looks_like_number

_SAMPLE_ROWS = 200
_DELIMITERS = ";\t|,"
# A table of numbers has too few words to tell other code pages apart.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# A quoted cell of a few lines, as a spreadsheet saves a wrapped heading or name.
_WRAPPED = re.compile(
    rf'(?<![^{_DELIMITERS}\n])"[^"\n]*(\n[^"\n]*){{1,3}}"(?![^{_DELIMITERS}\r\n])'
)
_NO_TABLES = {
    r'\s*(\[\s*[][{]|\{\s*["}])': "JSON",
    r"\s*<(!doctype|html|head|body|table|meta|div|\?xml)\b": "HTML or XML",
}

_Item = TypeVar("_Item")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    kind: Literal["workbook", "commas", "other"]
    epoch: dt.datetime = EPOCH_1900  # of its day numbers


# Several, for a security that was renamed.
Symbols: TypeAlias = str | int | Sequence[str | int]


def each_symbol(symbols: Symbols) -> list[str]:
    return [str(x).strip() for x in (symbols if isinstance(symbols, list | tuple) else [symbols])]


class Hints(NamedTuple):
    """What the user has said about the file."""

    encoding: str | None
    sheet: str | None
    date_format: str | None
    symbol: Symbols | None

    def is_date(self, cell: str) -> bool:
        return looks_like_date(cell) or fits_format(cell, self.date_format)


def sample(rows: list[_Item]) -> list[_Item]:
    """The first rows and some from all over, since a long file may begin with a single date."""
    head = _SAMPLE_ROWS // 2
    return rows[:head] + rows[head :: max(len(rows) // head, 1)]


def text_sheet(content: bytes, hints: Hints) -> Sheet:
    text = _WRAPPED.sub(lambda cell: " ".join(cell[0].split()), _decode(content, hints.encoding))
    for start, kind in _NO_TABLES.items():
        if re.match(start, text, re.IGNORECASE):
            raise ValueError(
                f"it is {kind}, not a table of delimited text. Save it as CSV, or load it with "
                "pandas and pass the closes to log_returns."
            )
    lines = list(islice(_lines(text), MOST_ROWS + 1))
    if hints.symbol is not None and len(lines) > MOST_ROWS:
        wanted = re.compile("|".join(re.escape(x.casefold()) for x in each_symbol(hints.symbol)))
        later = (
            x for x in islice(_lines(text), _SAMPLE_ROWS, None) if wanted.search(x[1].casefold())
        )
        lines[_SAMPLE_ROWS:] = islice(later, MOST_ROWS)
    long = (line for _, line in lines if len(line) > MOST_COLUMNS)
    check_shape(len(lines), max((x.count(d) for x in long for d in _DELIMITERS + " "), default=0))
    some = sample(lines)

    def merit(delimiter: str) -> tuple[int, int]:
        rows = _split(some, delimiter)
        records = count_records(rows, hints.is_date)
        # A portfolio's weights have no dates, and come in pairs.
        return records, 0 if records else sum(len(row.cells) > 1 for row in rows)

    delimiter = max([*_DELIMITERS, " "], key=merit)
    return Sheet(_split(lines, delimiter), "commas" if delimiter == "," else "other")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that are not blank, with their numbers. Some programs end each with two returns."""
    for number, line in enumerate(io.StringIO(text.replace("\r\r\n", "\n"), newline=None), 1):
        if not line.isspace():
            yield number, line.removesuffix("\n")


def _decode(content: bytes, encoding: str | None) -> str:
    remedy = f"Name its code page with {Setting('encoding')}, or save it as UTF-8 or xlsx."
    try:
        found = (
            content.decode(encoding)
            if encoding
            else from_bytes(content, cp_isolation=_ENCODINGS).best()
        )
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it cannot be decoded ({error}). {remedy}") from None
    text = str(found).rstrip("\x00\x1a")
    if found is None or "\x00" in text:
        raise ValueError(f"it is not a text file in Unicode or a Western code page. {remedy}")
    return text


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    # Line by line, so that one stray quote cannot swallow the rows after it.
    for number, line in lines:
        line = line.replace("\ufeff", "")
        try:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            rows.append(Row(number, [tidy(cell) for cell in next(reader, [])]))
        except csv.Error as error:
            raise ValueError(f"row {number} cannot be read ({error}). Is this a table?") from None
    return [row for row in rows if any(row.cells)]


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    # Spreadsheets protect text as ="..." or with a leading apostrophe.
    return cell.strip().removeprefix('="').strip("\"' \t")


def count_records(rows: list[Row], is_date: Callable[[str], bool]) -> int:
    """Rows with a date, of any calendar, and a number."""
    count = 0
    for row in rows:
        dated = [is_date(cell) or bool(other_calendar(cell)) for cell in row.cells]
        count += (
            any(dated)
            and sum(d or looks_like_number(c) for d, c in zip(dated, row.cells, strict=True)) > 1
        )
    return count
