"""Finding the table among a file's rows: its date column, headings and records."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from .cells import Row
from .dates import is_written_date, looks_like_date
from .headers import names_date, rank
from .numerals import is_missing, looks_like_number

_SAMPLE_ROWS = 200
_MOST_HEADER_ROWS = 4


@dataclass(frozen=True)
class Table:
    date_column: int
    headings: list[list[str]]  # for each column, one from each header row
    records: list[Row]
    notes: list[Row]  # rows of text among or below the records

    def name(self, column: int) -> str:
        return " / ".join(self.headings[column]) or f"column {column}"

    def cells(self, column: int, limit: int | None = None) -> list[str]:
        return [row.cell(column) for row in self.records[:limit]]


def find_table(rows: list[Row]) -> Table:
    if not rows:
        raise ValueError("it is empty.")
    column = _date_column(rows[:_SAMPLE_ROWS])
    first = _first_record(rows, column)
    records: list[Row] = []
    notes: list[Row] = []
    for row in rows[first:]:
        (records if _is_record(row, column) else notes).append(row)
    width = Counter(len(row.cells) for row in records).most_common(1)[0][0]
    header = _header_rows(rows[:first], records, column)
    width = max([width, *(len(row.cells) for row in header[-1:])])
    for row in records:
        if any(row.cells[len(header[-1].cells) if header else width :]):
            raise ValueError(
                f"row {row.number} has more cells than the table has columns, so its values may be "
                "shifted. Quote numbers that contain the delimiter."
            )
    headings = [[row.cell(i) for row in header if row.cell(i)] for i in range(width)]
    return Table(column, headings, records, notes)


def _header_rows(above: list[Row], records: list[Row], date_column: int) -> list[Row]:
    # A title or a comment fills far fewer cells than a record does.
    filled = Counter(sum(map(bool, row.cells)) for row in records).most_common(1)[0][0]
    header = [
        row
        for row in above
        if sum(bool(cell) for i, cell in enumerate(row.cells) if i != date_column) >= filled // 2
    ][-_MOST_HEADER_ROWS:]
    if header and len(header[-1].cells) == filled - 1:
        # R writes no heading above its row names, which puts a price's heading above the dates.
        above_dates = header[-1].cell(date_column)
        if rank(above_dates) or "open" in above_dates.casefold():
            header[-1] = Row(header[-1].number, ["", *header[-1].cells])
    return header


def _date_column(rows: list[Row]) -> int:
    width = max(len(row.cells) for row in rows)
    columns = [[row.cell(i) for row in rows] for i in range(width)]
    # Distinct values, so that a constant expiry or download date does not win.
    written = [len(set(filter(is_written_date, cells))) for cells in columns]
    if max(written) >= min(2, len(rows) / 3):
        return next(i for i, count in enumerate(written) if count >= 0.8 * max(written))
    for index, cells in enumerate(columns):
        numbers = [
            int(re.split("[.,]", cell)[0])
            for cell in cells
            if looks_like_date(cell) and not is_written_date(cell)
        ]
        rises = sum(a < b for a, b in pairwise(numbers))
        falls = sum(a > b for a, b in pairwise(numbers))
        named = any(map(names_date, cells[:20]))
        # Short whole numbers are as likely to be prices, volumes or row numbers.
        steady = (
            max(rises, falls) >= 0.9 * (len(numbers) - 1)
            and min(numbers, default=0, key=abs) > 10**7
        )
        if numbers and (named or steady):
            return index
    raise ValueError("no column of dates was found. It needs dates and prices, one pair a row.")


def _is_record(row: Row, column: int) -> bool:
    """Whether a row is data, perhaps damaged. Damage must be reported, not skipped as a note."""
    date = row.cell(column)
    if row.cells[0].startswith("#") and not looks_like_date(date):
        return False
    others = [cell for i, cell in enumerate(row.cells) if i != column]
    summary = re.match(r"(?i)total|sum|average|mean|min|max|high|low|count", row.cells[0])
    return looks_like_date(date) or (any(map(looks_like_number, others)) and not summary)


def _first_record(rows: list[Row], column: int) -> int:
    def numbers(row: Row) -> int:
        return sum(looks_like_number(cell) for i, cell in enumerate(row.cells) if i != column)

    first = next(
        (i for i, r in enumerate(rows) if looks_like_date(r.cell(column)) and numbers(r)), None
    )
    if first is None:
        raise ValueError("no row has both a date and a number. It needs dates and prices.")
    # Earlier rows may be records too: a holiday, or one whose date is damaged.
    while first:
        row = rows[first - 1]
        date, others = row.cell(column), [c for i, c in enumerate(row.cells) if i != column]
        holiday = looks_like_date(date) and others and all(map(is_missing, others))
        # Headings can be numbers, as some tickers are, but not decimals and not beside a date.
        decimals = any(looks_like_number(cell) and re.search(r"\d[.,]\d", cell) for cell in others)
        damaged = numbers(row) and (decimals or re.search(r"\d.*\d.*\d.*\d", date))
        if not (holiday or (damaged and len(row.cells) == len(rows[first].cells))):
            break
        first -= 1
    return first
