"""A file as one sheet of text cells, whether it is text, a workbook, Parquet or an archive."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..._support.checks import warn
from ..._support.remedies import Setting
from .cells import Hints, Sheet, count_records, sample, text_sheet
from .limits import MOST_UNPACKED_BYTES, TooLarge, read_limited
from .workbooks import Damaged, parquet_sheet, sheet_readers

# How each kind of file starts.
_ZIP, _OLD_WORKBOOK, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]": bz2, b"\xfd7zXZ": lzma}
_UNREAD = {
    b"%PDF": "a PDF",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    **dict.fromkeys([_ZIP, *_COMPRESSED], "an archive in an archive"),
}
# In a zip: folders, and the hidden files that macOS adds.
_NO_CANDIDATE = re.compile(r"/$|(^|/)(\.[^./]|__MACOSX)")
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def read_cells(path: Path, hints: Hints) -> Sheet:
    if path.is_dir():
        raise ValueError("this is a folder. Give the price file inside it.")
    with path.open("rb") as file:
        content = read_limited(file)
    try:
        return _sheet(content, hints, may_unpack=True)
    except _DAMAGE as error:
        raise ValueError(
            f"it is no whole xlsx file or archive ({error}). Download it again, or save it as CSV."
        ) from None


def _sheet(content: bytes, hints: Hints, may_unpack: bool) -> Sheet:
    if content.startswith(_PARQUET):
        return parquet_sheet(content)
    if content.startswith(_OLD_WORKBOOK):
        return _choose(sheet_readers(content, None), hints, "sheet")
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise TooLarge(
                f"it unpacks to over {MOST_UNPACKED_BYTES // 2**20} MB. Keep one series."
            )
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return _choose(sheet_readers(content, archive), hints, "sheet")
        if may_unpack:
            return _member(archive, hints)
    for start, library in _COMPRESSED.items():
        if re.match(start, content) and may_unpack:
            return _sheet(read_limited(library.open(io.BytesIO(content))), hints, False)
    for start, kind in _UNREAD.items():
        if re.match(start, content):
            raise ValueError(f"it is {kind}. Unpack it, or save it as CSV or xlsx.")
    if content[257:262] == b"ustar":
        raise ValueError("it is a tar archive. Unpack it, and give the price file inside.")
    return text_sheet(content, hints)


def _member(archive: zipfile.ZipFile, hints: Hints) -> Sheet:
    def read(path: str, hints: Hints) -> Sheet:
        return _sheet(read_limited(archive.open(path)), hints, may_unpack=False)

    paths = {x.removeprefix("./"): x for x in archive.namelist() if not _NO_CANDIDATE.search(x)}
    if hints.sheet is not None and hints.sheet in paths.values():
        hints = hints._replace(sheet=hints.sheet.removeprefix("./"))
    if len(paths) == 1 and hints.sheet not in paths:
        return read(paths.popitem()[1], hints)  # `sheet` may be for a workbook inside.
    inner = hints._replace(sheet=None)
    return _choose({name: partial(read, x, inner) for name, x in paths.items()}, hints, "file")


def _choose(readers: dict[str, Callable[[], Sheet]], hints: Hints, kind: str) -> Sheet:
    """The one that is asked for, or else the only one with dated numbers."""
    if hints.sheet is not None:
        if hints.sheet not in readers:
            raise ValueError(
                f"it has no {kind} {hints.sheet!r}. "
                f"Choose one of {list(readers)} with {Setting('sheet')}"
            )
        return readers[hints.sheet]()
    if not readers:
        raise ValueError("it is empty.")
    sheets, errors = {}, {}
    for name, read in readers.items():
        try:
            sheets[name] = read()
        except ValueError as error:  # Notes and licences come with the data.
            errors[name] = error
    tables = [
        name for name in sheets if count_records(sample(sheets[name].rows), hints.is_date) > 1
    ]
    if len(tables) > 1:
        raise ValueError(
            f"several {kind}s hold dated numbers. Choose one of {tables} with {Setting('sheet')}"
        )
    unread = {name: x for name, x in errors.items() if isinstance(x, TooLarge | Damaged)}
    if not tables:
        if errors:
            raise next(iter((unread or errors).values()))
        return next(iter(sheets.values()))
    for name, cause in unread.items():
        warn(f"The {kind} {tables[0]!r} was read. {name!r} was passed over, since {cause}")
    return sheets[tables[0]]
