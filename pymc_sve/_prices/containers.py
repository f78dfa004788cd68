"""A file as sheets of text cells, whether it is text, a workbook, or an archive of those."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from .cells import Hints, Row, Sheet, check_length, count_records, sample, text_sheet, tidy

MOST_BYTES = 32 * 2**20
_MOST_UNPACKED_BYTES = 4 * MOST_BYTES
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_UNREAD = {
    b"%PDF": "a PDF",
    b"PAR1": "Parquet",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def read_cells(path: Path, hints: Hints) -> Sheet:
    if path.is_dir():
        raise ValueError("this is a folder. Give the price file inside it.")
    with path.open("rb") as file:
        content = _at_most(file, MOST_BYTES)
    try:
        return _sheet(content, hints, may_unpack=True)
    except _DAMAGE as error:
        raise ValueError(
            f"it is no whole xlsx file or archive ({error}). Download it again, or save it as CSV."
        ) from None


def _at_most(file: IO[bytes], limit: int) -> bytes:
    content = file.read(limit + 1)
    if len(content) > limit:
        raise ValueError(f"it is larger than {limit // 2**20} MB. Keep one series of closes.")
    return content


def _sheet(content: bytes, hints: Hints, may_unpack: bool) -> Sheet:
    if content.startswith(_OLD_WORKBOOK):
        return _workbook(content, hints)
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to over {_MOST_UNPACKED_BYTES // 2**20} MB. Keep one series."
            )
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return _workbook(content, hints)
        if may_unpack:
            return _member(archive, hints)
    for mark, library in _COMPRESSED.items():
        if content.startswith(mark) and may_unpack:
            return _sheet(_at_most(library.open(io.BytesIO(content)), MOST_BYTES), hints, False)
    for mark, kind in (
        _UNREAD | dict.fromkeys([_ZIP, *_COMPRESSED], "an archive in an archive")
    ).items():
        if content.startswith(mark):
            raise ValueError(f"it is {kind}. Unpack it, or save it as CSV or xlsx.")
    if content[257:262] == b"ustar":
        raise ValueError("it is a tar archive. Unpack it, and give the price file inside.")
    return text_sheet(content, hints)


def _member(archive: zipfile.ZipFile, hints: Hints) -> Sheet:
    # Folders, and the hidden files that macOS adds, are no candidates.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]

    def read(name: str, hints: Hints) -> Sheet:
        return _sheet(archive.read(name), hints, may_unpack=False)

    if len(names) == 1 and hints.sheet not in names:
        return read(names[0], hints)  # `sheet` may be for a workbook inside.
    inner = hints._replace(sheet=None)
    return _choose({name: partial(read, name, inner) for name in names}, hints, "file")


def _choose(readers: dict[str, Callable[[], Sheet]], hints: Hints, kind: str) -> Sheet:
    if hints.sheet is not None:
        if hints.sheet not in readers:
            raise ValueError(
                f"it has no {kind} {hints.sheet!r}. Choose one of {list(readers)} with sheet=..."
            )
        return readers[hints.sheet]()
    sheets = {}
    for name, read in readers.items():
        with suppress(ValueError):  # Notes and licences come with the data.
            sheets[name] = read()
    tables = [
        name for name in sheets if count_records(sample(sheets[name].rows), hints.is_date) > 1
    ]
    if len(tables) > 1:
        raise ValueError(
            f"several {kind}s hold dated numbers. Choose one of {tables} with sheet=..."
        )
    if not readers:
        raise ValueError("it is empty.")
    # Reading again gives the cause, if one could not be read.
    return sheets[tables[0]] if tables else readers[min(readers, key=lambda name: name in sheets)]()


def _workbook(content: bytes, hints: Hints) -> Sheet:
    import python_calamine as calamine

    def read(name: str) -> Sheet:
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        check_length(len(values))
        rows = [Row(number, list(map(_cell_text, row))) for number, row in enumerate(values, 1)]
        return Sheet([row for row in rows if any(row.cells)], "workbook")

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        return _choose({name: partial(read, name) for name in names}, hints, "sheet")
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is a damaged or protected workbook, or another kind of document ({error}). Open "
            "it, and save it as CSV or xlsx."
        ) from None


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return tidy(str(value))
