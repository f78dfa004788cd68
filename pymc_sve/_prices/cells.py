"""A text or xlsx file as rows of trimmed text cells."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer

from .dates import looks_like_date
from .headers import rank
from .numerals import looks_like_number

MOST_BYTES = 32 * 2**20
MOST_ROWS = 250_000
_MOST_UNZIPPED_BYTES = 4 * MOST_BYTES
_SAMPLE_ROWS = 200
_DELIMITERS = ";\t|,"
# Tried for the words in the header, since a few words are too little for a detector.
_COMMON_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1254")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    dot_is_decimal: bool  # unless the numbers themselves show otherwise


def read_cells(path: Path, encoding: str | None, sheet: str | None) -> Sheet:
    if path.is_dir():
        raise ValueError("this is a folder. Give the price file inside it.")
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB. Keep one series of closes.")
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_spreadsheet_rows(content, sheet), True)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise ValueError("it is neither text nor xlsx. Unpack it, or save it as CSV or xlsx.")
    lines = re.split("\r*\n|\r", _decode(content, encoding))
    _check_length(len(lines))
    sample = [line for line in lines if line.strip()][:_SAMPLE_ROWS]
    delimiter = max([*_DELIMITERS, " "], key=lambda d: _count_records(_split(sample, d)))
    return Sheet(_split(lines, delimiter), delimiter == ",")


def _check_length(rows: int) -> None:
    if rows > MOST_ROWS:
        raise ValueError(f"it has more than {MOST_ROWS:,} rows. Keep one series of closes.")


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    try:
        text = content.decode(encoding or marked or _detect(content))
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"it cannot be decoded ({error}). Name its code page with encoding=..."
        ) from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("it is not a text file. Save it as CSV or xlsx, or pass encoding=...")
    return text


def _detect(content: bytes) -> str:
    start = content[:2000]
    if start.count(0) > len(start) / 5:
        return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be"
    decodable = [name for name in ("utf-8", *_COMMON_CODE_PAGES) if _decodes(content, name)]
    if "utf-8" in decodable:
        return "utf-8"
    foreign = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
    for name in decodable:
        words = re.split(f"[{_DELIMITERS}\n]", foreign[:2000].decode(name, "ignore"))
        if any(rank(word) and not word.isascii() for word in words):
            return name
    matches = charset_normalizer.from_bytes(foreign)
    plausible = [name for match in matches for name in match.could_be_from_charset]
    # A lone currency sign or accent fits many code pages, of which this is by far the commonest.
    if "cp1252" in decodable and (
        "cp1252" in plausible or not re.search(b"[\x80-\xff]{3}", foreign)
    ):
        return "cp1252"
    return next((name for name in plausible if _decodes(content, name)), "latin-1")


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _split(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    # Line by line, so that one stray quote cannot swallow the rows after it.
    for number, line in enumerate(lines, 1):
        line = line.replace("\ufeff", "")
        try:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            rows.append(Row(number, [_tidy(cell) for cell in next(reader, [])]))
        except csv.Error as error:
            raise ValueError(f"row {number} cannot be read ({error}). Is this a table?") from None
    return [row for row in rows if any(row.cells)]


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    # Spreadsheets protect text as ="..." or with a leading apostrophe.
    return cell.strip().removeprefix('="').strip("\"' \t")


def _count_records(rows: list[Row]) -> int:
    return sum(
        any(map(looks_like_date, row.cells))
        and sum(looks_like_date(c) or looks_like_number(c) for c in row.cells) > 1
        for row in rows
    )


def _spreadsheet_rows(content: bytes, name: str | None) -> list[Row]:
    import openpyxl  # Slow to import, and most files are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unzipped = sum(entry.file_size for entry in archive.infolist())
        if unzipped > _MOST_UNZIPPED_BYTES:
            raise ValueError(
                f"it unpacks to over {_MOST_UNZIPPED_BYTES // 2**20} MB. Keep one series."
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError(
            "it is a zip archive but no whole xlsx file. Unpack it, or save it as CSV."
        ) from None
    names = [sheet.title for sheet in book.worksheets]
    if name is not None and name not in names:
        raise ValueError(f"it has no sheet {name!r}. Choose one of {names} with sheet=...")
    sheets = {title: _sheet_rows(book[title]) for title in (names if name is None else [name])}
    tables = [title for title, rows in sheets.items() if _count_records(rows[:_SAMPLE_ROWS]) > 1]
    if len(tables) > 1:
        raise ValueError(
            f"several sheets hold dated numbers. Choose one of {tables} with sheet=..."
        )
    return sheets[tables[0]] if tables else next(iter(sheets.values()), [])


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some writers state them wrongly, which would cut rows off.
    rows = []
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        _check_length(number)
        rows.append(Row(number, [_cell_text(value) for value in values]))
    # A sheet does not store a row's empty last cells, so short rows are not cut ones.
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(r.number, r.cells + [""] * (width - len(r.cells))) for r in rows if any(r.cells)]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else _tidy(str(value))
