"""How large a price file may be. Each limit is checked before the memory is spent."""

from typing import IO

from ..._support.remedies import Setting

MOST_BYTES = 32 * 2**20
MOST_UNPACKED_BYTES = 4 * MOST_BYTES  # a workbook's XML is several times its text
MOST_ROWS, MOST_COLUMNS = 250_000, 2**15
MOST_CELLS = 10_000_000  # in a workbook or Parquet file, where empty ones take no room


class TooLarge(ValueError):
    pass


def read_limited(file: IO[bytes]) -> bytes:
    content = file.read(MOST_BYTES + 1)
    check_bytes(len(content), MOST_BYTES)
    return content


def check_bytes(count: int, limit: int) -> None:
    if count > limit:
        raise TooLarge(f"it is larger than {limit // 2**20} MB. Keep one series of closes.")


def check_shape(rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        limit = f"{MOST_ROWS:,} rows" if rows > MOST_ROWS else f"{MOST_COLUMNS:,} columns"
        raise TooLarge(
            f"it has more than {limit}. Keep one series of closes, or if it is text with several "
            f"one below another, choose one with {Setting('symbol')}"
        )


def check_area(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise TooLarge(
            f"it spans {rows:,} rows by {columns:,} columns, which is over {MOST_CELLS:,} cells. "
            "Delete any stray cell far from the table, or keep one series of closes."
        )
    check_shape(rows, columns)
