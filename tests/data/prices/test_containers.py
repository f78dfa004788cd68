import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile
from datetime import time
from functools import partial

import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from price_files import DATES, PRICES, assert_right, table

ROWS = [["Date", "Close"], *zip(DATES.to_pydatetime(), PRICES, strict=True)]


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(*sheets, epoch=None, stray=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{index}")
        for row in rows:
            sheet.append(row)
    if stray:
        sheet[stray] = 1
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


def legacy_workbook(rows, style="D-MMM-YY", from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904, sheet = from_1904, book.add_sheet("prices")
    for row, (date, close) in enumerate(rows):
        sheet.write(row, 0, date, xlwt.easyxf(num_format_str=style))
        sheet.write(row, 1, close)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_legacy_workbook(read):
    assert_right(read(legacy_workbook(ROWS)))


def test_a_cut_workbook_is_refused_or_read_whole(read):
    content, refused = legacy_workbook(ROWS), 0
    for length in range(8, len(content), 97):
        try:
            assert_right(read(content[:length]))
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 20


@pytest.mark.parametrize("day_zero", ["1899-12-30", "1904-01-01"])
def test_day_numbers_count_from_the_workbooks_own_epoch(read, day_zero):
    rows = [ROWS[0], *zip((DATES - pd.Timestamp(day_zero)).days, PRICES, strict=True)]
    from_1904 = day_zero.startswith("1904")
    assert_right(read(legacy_workbook(rows, "General", from_1904)))
    for cells in (rows, ROWS):
        assert_right(read(workbook(cells, epoch=CALENDAR_MAC_1904 if from_1904 else None)))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"Date": DATES.date, "Volume": [7, None, 9], "Close": PRICES}),
        pd.DataFrame({"Close": PRICES}, DATES.tz_localize("Asia/Tokyo")).astype("float32"),
        pd.DataFrame({("Open", "KO"): [1.0, 2, 3], ("Close", "KO"): PRICES}, DATES.rename("Date")),
    ],
)
def test_parquet(read, frame):
    assert_right(read(frame.to_parquet()))
    with pytest.raises(ValueError, match="damaged"):
        read(frame.to_parquet()[:-9])


def test_parquet_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="Install the extra `parquet`"):
        read(b"PAR1")


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        partial(bz2.compress, compresslevel=1),
        lambda data: zipped({"./": "", "./prices.csv": data, "./.DS_Store": data}),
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


HUGE = {
    "larger than 32 MB": lambda: zipped({"a.csv": "2020-01-30,1\n" * 9_000_000}),
    "more than 250,000 rows": lambda: gzip.compress(b"11\n" * 11_000_000),
    "more than 32,768 columns": lambda: gzip.compress(table().encode() + b"11," * 11_000_000),
    "2,000 rows by 16,384 columns": lambda: workbook(ROWS, stray="XFD2000"),
    "1,048,576 rows by 90 columns": lambda: workbook(ROWS, stray="CL1048576"),
    "6,000,000 rows by 2 columns": lambda: pd.DataFrame(1, range(6_000_000), [*"ab"]).to_parquet(),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only there can memory be capped")
@pytest.mark.parametrize("message", HUGE)
@pytest.mark.lengthy
def test_a_small_file_that_would_take_much_memory_is_refused_under_a_cap(tmp_path, message):
    (tmp_path / "prices").write_bytes(HUGE[message]())
    code = (
        "import sys, resource, psutil, pyarrow.parquet; from pymc_sve import read_prices\n"
        "cap = psutil.Process().memory_info().vms + 400 * 2**20\n"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); read_prices(sys.argv[1])"
    )
    command = [sys.executable, "-c", code, tmp_path / "prices"]
    assert message in subprocess.run(command, capture_output=True, text=True).stderr


def test_a_sheet_that_is_too_large_does_not_stop_another(read):
    content = workbook(ROWS, ROWS, stray="XFD2000")
    assert_right(read(content, sheet="S0"))
    with pytest.warns(UserWarning, match="'S1' was passed over, since it spans"):
        assert_right(read(content))


def test_formatted_empty_cells_take_no_room(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(ROWS)))
    book["S0"]["XFD2000"].number_format = "0.00"
    book.save(buffer := io.BytesIO())
    assert_right(read(buffer.getvalue()))
