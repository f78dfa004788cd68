"""Finding the table among a file's rows: its date column, headings and records."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from ..._support.remedies import Setting
from .cells import Hints, Row, sample
from .dates import fits_format, is_written_date, looks_like_date, other_calendar
from .headers import names_date, rank
from .numerals import RETURNS, is_missing, looks_like_number, looks_like_returns

_MOST_HEADER_ROWS = 4
_DOTTED_TIME = re.compile(r"[0-2]?\d(\.[0-5]\d){2}")
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")


@dataclass(frozen=True)
class Table:
    date_column: int
    headings: list[list[str]]  # for each column, one from each header row
    records: list[Row]
    notes: list[Row]  # rows of text among or below the records

    def name(self, column: int) -> str:
        return " / ".join(self.headings[column]) or f"column {column}"

    def listed(self, columns: list[int]) -> str:
        return ", ".join(f"{i}: {self.name(i)!r}" if self.headings[i] else str(i) for i in columns)

    def cells(self, column: int, limit: int | None = None) -> list[str]:
        return [row.cell(column) for row in self.records[:limit]]

    @property
    def other_columns(self) -> list[int]:
        return [i for i in range(len(self.headings)) if i != self.date_column]

    @cached_property
    def _date_columns(self) -> list[int]:
        starts: list[int] = []
        for i in range(len(self.headings)):
            if i == self.date_column or self.holds_dates(i):
                if not starts or any(map(self._holds_numbers, range(starts[-1] + 1, i))):
                    starts.append(i)
                elif i == self.date_column:
                    starts[-1] = i
        return starts

    def dated_for(self, column: int) -> "Table":
        """Where series stand side by side, each with its dates: the table of this column's."""
        if len(starts := self._date_columns) == 1:
            return self
        dates_follow = (
            len({tuple(self.headings[i][-1:]) for i in starts}) == 1
            and any(map(self._holds_numbers, range(starts[0])))
            and not any(map(self._holds_numbers, range(starts[-1] + 1, len(self.headings))))
        )
        if dates_follow:
            own = min((i for i in starts if i > column), default=starts[-1])
        else:
            own = max((i for i in starts if i < column), default=starts[0])
        # A shorter series leaves its last rows empty.
        records = [row for row in self.records if row.cell(own) or row.cell(column)]
        return replace(self, date_column=own, records=records)

    def holds_dates(self, column: int) -> bool:
        cells = list(filter(None, self.cells(column, 100)))
        heading = self.headings[column][-1:]
        is_date = looks_like_date if any(map(names_date, heading)) else is_written_date
        return len(set(filter(is_date, cells))) > max(0.8 * len(cells), 1)

    def _holds_numbers(self, column: int) -> bool:
        return any(map(looks_like_number, self.cells(column, 100)))


def find_table(rows: list[Row], hints: Hints) -> Table:
    if not rows:
        raise ValueError("it is empty.")
    if not any(hints.is_date(c) or looks_like_number(c) for row in sample(rows) for c in row.cells):
        raise ValueError(
            "it has no rows of dates and numbers, only text such as "
            f"{' '.join(rows[0].cells)[:60]!r}. If it was downloaded, check the symbol and dates."
        )
    column = _date_column(sample(rows), hints.date_format)
    first = _first_record(rows, column, hints.is_date)
    records: list[Row] = []
    notes: list[Row] = []
    for row in rows[first:]:
        (records if _is_record(row, column, hints.is_date) else notes).append(row)
    # Below the data, a row with words for a date is a footnote, whatever numbers it has.
    while re.fullmatch(r"\D+", records[-1].cell(column)) and len(records) > 2:
        notes.append(records.pop())
    notes.sort()
    width = Counter(len(row.cells) for row in records).most_common(1)[0][0]
    header = _header_rows(rows[:first], records, column)
    width = max([width, *(len(row.cells) for row in header[-1:])])
    for row in records:
        if any(row.cells[len(header[-1].cells) if header else width :]):
            if looks_like_returns([record.cell(column + 1) for record in records]):
                raise ValueError(f"its numbers {RETURNS}")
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
    # A row of remarks below the headings may stop short of the last columns.
    if len(header) > 1 and _reach(header[-1]) < _reach(records[0]) <= _reach(header[-2]):
        header.pop()
    if header and len(header[-1].cells) == filled - 1:
        # R writes no heading above its row names, which puts a price's heading above the dates.
        above_dates = header[-1].cell(date_column)
        if rank(above_dates) or "open" in above_dates.casefold():
            header[-1] = Row(header[-1].number, ["", *header[-1].cells])
    return header


def _reach(row: Row) -> int:
    return max(column for column, cell in enumerate(row.cells) if cell)


def _date_column(rows: list[Row], date_format: str | None) -> int:
    width = max(len(row.cells) for row in rows)
    columns = [[row.cell(i) for row in rows] for i in range(width)]
    for before, cells in pairwise(columns):
        if _is_mostly(_DOTTED_TIME.fullmatch, cells) and _is_mostly(
            _COMPACT_DATE.fullmatch, before
        ):
            cells.clear()  # 09.05.00 after 20210503 is a time of day.
    # Distinct values, so that a constant expiry or download date does not win.
    tests: list[Callable[[str], bool]] = [
        lambda cell: fits_format(cell, date_format),
        lambda cell: is_written_date(cell) and not other_calendar(cell),
    ]
    for test in tests:
        counts = [len(set(filter(test, set(cells)))) for cells in columns]
        if max(counts) >= min(2, len(rows) / 3):
            return next(i for i, count in enumerate(counts) if count >= 0.8 * max(counts))
    for row in rows:
        for cell in row.cells:
            if calendar := other_calendar(cell):
                raise ValueError(
                    f"in row {row.number}, {cell!r} is a date in another calendar, {calendar}. "
                    "Convert the dates to the Gregorian one."
                )
    # Eight-digit dates first, since a compact time of day passes for a six-digit one.
    by_form = sorted(
        enumerate(columns), key=lambda pair: not _is_mostly(_COMPACT_DATE.fullmatch, pair[1])
    )
    for index, cells in by_form:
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
    for index, cells in enumerate(columns):
        if _is_mostly(is_written_date, cells) or is_written_date(cells[-1]):
            return index  # One day's prices.
    raise ValueError(
        "no column of dates was found. It needs dates and prices, one pair a row; describe unusual "
        f"dates with {Setting('date_format')}"
    )


def _is_mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _is_record(row: Row, column: int, is_date: Callable[[str], bool]) -> bool:
    """Whether a row is data, perhaps damaged. Damage must be reported, not skipped as a note."""
    date = row.cell(column)
    if row.cells[0].startswith("#") and not is_date(date):
        return False
    others = [cell for i, cell in enumerate(row.cells) if i != column]
    summary = re.match(r"(?i)total|sum|average|mean|min|max|high|low|count", row.cells[0])
    return is_date(date) or (any(map(looks_like_number, others)) and not summary)


def _first_record(rows: list[Row], column: int, is_date: Callable[[str], bool]) -> int:
    def numbers(row: Row) -> int:
        return sum(looks_like_number(cell) for i, cell in enumerate(row.cells) if i != column)

    first = next((i for i, r in enumerate(rows) if is_date(r.cell(column)) and numbers(r)), None)
    if first is None:
        raise ValueError("it has no rows with both a date and a number. It needs dates and prices.")
    width = len(rows[first].cells)
    # Earlier rows may be records too: a holiday, or one whose date is damaged.
    while first:
        row = rows[first - 1]
        date, others = row.cell(column), [c for i, c in enumerate(row.cells) if i != column]
        holiday = is_date(date) and others and all(map(is_missing, others))
        # Headings can be numbers, as some tickers are, but not decimals and not beside a date.
        decimals = any(looks_like_number(cell) and re.search(r"\d[.,]\d", cell) for cell in others)
        damaged = numbers(row) and (decimals or re.search(r"\d.*\d.*\d.*\d", date))
        is_alike = (damaged or (is_date(date) and all(others))) and len(row.cells) == width
        if not (holiday or is_alike):
            break
        first -= 1
    return first
