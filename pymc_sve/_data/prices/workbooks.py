"""A workbook's sheets, or a Parquet file, as rows of text cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from xml.etree import ElementTree

from .cells import Row, Sheet, tidy
from .dates import EPOCH_1900, EPOCH_1904
from .limits import MOST_UNPACKED_BYTES, check_area, check_bytes

_XLSX_INDEX = "xl/workbook.xml"
_FILLED_CELL = re.compile(rb' r="([A-Z]+)(\d+)"[^<>/]*>(?!</)')
# In an xls file: the record DATEMODE with the value 1, and the start of the record that follows it.
_XLS_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")


def sheet_readers(
    content: bytes, archive: zipfile.ZipFile | None
) -> dict[str, Callable[[], Sheet]]:
    """For each sheet's name, what reads it. `archive` is the same content, if that is a zip."""
    import python_calamine as calamine

    with _refusing_damage(calamine.CalamineError, ElementTree.ParseError, KeyError):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        parts, is_1904 = _xlsx_layout(archive) if archive else ({}, _XLS_1904 in content)

    def read(name: str) -> Sheet:
        with _refusing_damage(calamine.CalamineError, KeyError):
            if archive and name in parts:
                # Calamine would allocate the whole rectangle up to the furthest cell.
                check_area(*_extent(archive.read(parts[name])))
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
            check_area(*(index + 1 for index in sheet.end or (0, 0)))
            rows = _rows(sheet.to_python(skip_empty_area=False))
        return Sheet(rows, "workbook", EPOCH_1904 if is_1904 else EPOCH_1900)

    names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    return {name: partial(read, name) for name in names}


class Damaged(ValueError):
    pass


@contextmanager
def _refusing_damage(*kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Calamine's Rust is no Exception, and its class cannot be imported.
        if not (isinstance(error, kinds) or type(error).__name__ == "PanicException"):
            raise
        raise Damaged(
            f"it is damaged or protected, or another kind of document ({error}). Open it, and "
            "save it as CSV or xlsx."
        ) from None


def _xlsx_layout(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's file in the archive, and whether day numbers count from 1904."""
    if _XLSX_INDEX not in archive.namelist():  # Calamine reads xlsb and ods too.
        return {}, False
    index = ElementTree.fromstring(archive.read(_XLSX_INDEX))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    files = {name.lower(): name for name in archive.namelist()}
    parts = {}
    for sheet in index.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
        path = "xl/" + targets.get(link, "").lower().removeprefix("/").removeprefix("xl/")
        if path in files:
            parts[sheet.attrib["name"]] = files[path]
    options = index.iterfind("{*}workbookPr")
    return parts, any(option.get("date1904") in ("1", "true") for option in options)


def _extent(sheet: bytes) -> tuple[int, int]:
    """The last row and the last column that hold a value, from a sheet's XML."""
    rows, labels = 0, {b"A"}
    for cell in _FILLED_CELL.finditer(sheet):
        rows = max(rows, int(cell[2]))
        labels.add(cell[1])
    last = max(labels, key=lambda label: (len(label), label))
    return rows, sum((letter - ord("@")) * 26**place for place, letter in enumerate(last[::-1]))


def parquet_sheet(content: bytes) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            "it is Parquet, which needs pyarrow. Install the extra `parquet` or that package, or "
            "save the file as CSV."
        ) from None

    with _refusing_damage(pyarrow.ArrowException, OSError):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_area(file.metadata.num_rows, file.metadata.num_columns)
        values, size = [file.schema_arrow.names], 0
        # In batches, since repeated values take almost no room in the file.
        for batch in file.iter_batches(1024):
            check_bytes(size := size + batch.nbytes, MOST_UNPACKED_BYTES)
            values += zip(*(column.to_pylist() for column in batch.columns), strict=True)
    return Sheet(_rows(values), "workbook")


def _rows(values: Iterable[Iterable[Any]]) -> list[Row]:
    rows = (Row(number, list(map(_cell_text, row))) for number, row in enumerate(values, 1))
    return [row for row in rows if any(row.cells)]


def _cell_text(value: Any) -> str:
    if value is None or value == "":
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return tidy(str(value))
