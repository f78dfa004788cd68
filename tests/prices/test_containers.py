import bz2
import gzip
import io
import lzma
import zipfile
from datetime import time

import openpyxl
import pandas as pd
import pytest
from price_files import DATES, PRICES, assert_right, table

ROWS = [["Date", "Close"], *zip(DATES.to_pydatetime(), PRICES, strict=True)]


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{index}")
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbooks(read):
    rows = [["ACME"], [], ["Date", "Close"], *zip(DATES.to_pydatetime(), PRICES, strict=True)]
    assert_right(read(workbook([["About this file"]], rows)))
    with pytest.raises(ValueError, match=r"\['S0', 'S1'\] with sheet="):
        read(workbook(rows, rows))
    assert_right(read(workbook(rows, rows), sheet="S1"))


def test_a_workbooks_own_dates_and_times_need_no_format(read):
    assert_right(read(workbook(ROWS), date_format="%d/%m/%Y"))
    rows = [
        ["Date", "Time", "Close"],
        *([DATES[0], time(9 + i, 30), p] for i, p in enumerate(PRICES)),
    ]
    assert read(workbook(rows)).index[-1] == pd.Timestamp("2020-01-30 11:30")


def test_a_strict_workbook(read):
    with zipfile.ZipFile(io.BytesIO(workbook(ROWS))) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    for usual, strict in {
        b"schemas.openxmlformats.org/spreadsheetml/2006": b"purl.oclc.org/ooxml/spreadsheetml",
        b"schemas.openxmlformats.org/officeDocument/2006": b"purl.oclc.org/ooxml/officeDocument",
    }.items():
        files = {name: content.replace(usual, strict) for name, content in files.items()}
    assert_right(read(zipped(files)))


def test_a_legacy_workbook(read):
    import xlwt

    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    sheet = book.add_sheet("prices")
    for row, (date, close) in enumerate(ROWS):
        sheet.write(row, 0, date, as_date)
        sheet.write(row, 1, close)
    book.save(buffer := io.BytesIO())
    assert_right(read(buffer.getvalue()))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: zipped({"x/": "", "x/p": data, "x/notes.txt": "As is.", "__MACOSX/._p": data}),
    ],
)
@pytest.mark.parametrize(
    "content", [table().encode("utf-16"), workbook(ROWS)], ids=["text", "xlsx"]
)
def test_packed_files(read, pack, content):
    assert_right(read(pack(content)))
    with pytest.raises(ValueError, match="no whole xlsx file or archive"):
        read(pack(content)[:40])


def test_a_zip_of_several_tables_needs_a_name(read):
    content = zipped({"a.csv": table(prices=[1, 2, 3]), "b.csv": table()})
    with pytest.raises(ValueError, match=r"\['a.csv', 'b.csv'\] with sheet="):
        read(content)
    assert_right(read(content, sheet="b.csv"))


def test_a_packed_file_may_not_be_huge(read):
    with pytest.raises(ValueError, match="larger than 32 MB"):
        read(gzip.compress(bytes(33 * 2**20)))
