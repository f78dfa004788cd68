"""A column of text as dates, by one convention for the whole column."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import pandas as pd

from ..._support.remedies import Setting
from .headers import fold
from .numerals import Unreadable

_MONTH_STEMS = (
    "jan ene gen|feb fev|mar maa mrz mrt mae|apr avr abr|may mai mag mei maj|jun juin giu|"
    "jul juil lug|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {s: n for n, stems in enumerate(_MONTH_STEMS.split("|"), 1) for s in stems.split()}
_TIME = re.compile(
    r"(?:T|[ ,_]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(?:[a-z]{1,5}\b)?\s*(?:[-+]\d\d?(?::?\d\d)?)?|(?<=-\d\d)(?:Z|[-+]\d\d:\d\d)$",
    re.IGNORECASE,
)
# After a date in figures, a time may also have dots or no marks at all.
_PLAIN_TIME = re.compile(
    r"(\d{8}|\d{1,4}[-./]\d\d?[-./]\d{1,4})[ T_-]+"
    r"(?:(\d\d?)[.:](\d\d)(?:[.:](\d\d)(?:[.,]\d+)?)?|(\d\d)(\d\d)(\d\d)?(?:\.?\d{3})?)Z?"
)
_MONTH_ALONE = re.compile(r"([^\W\d_]{3,9})\.?[ -]((?:1[7-9]|20)\d\d)")
_MONTH_IN_FIGURES = re.compile(r"((?:1[7-9]|20)\d\d)[-/M](0[1-9]|1[0-2])")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d)([0-5]\d)?([0-5]\d)?")
_REST = r"\D{1,2}\d\d?\D{1,2}\d\d?\D?"
_CALENDARS = {
    "Taiwan's (add 1911 to the year)": rf"(民國)?(1[0-2]\d|0\d\d)(?=[-/年]){_REST}|民國.*",
    "a Japanese era's": rf"(令和|平成|昭和|[RHS])\s?(\d\d?|元){_REST}",
    "the Buddhist one (subtract 543 from the year)": (
        r"25[2-9]\d([-/.])\d\d?\1\d\d?|\d\d?([-/. ])[^-/ ]{1,9}\2(25[2-9]\d)"
    ),
    "the Persian or the Islamic one": r"1[34]\d\d([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2(1[34]\d\d)",
}
_EPOCH = dt.datetime(1970, 1, 1)
# A workbook counts days from one of these.
EPOCH_1900, EPOCH_1904 = dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)
_WHOLE = re.compile(r"-?\d+(?:[.,]0+)?")

Reader = Callable[[str], dt.datetime]


def looks_like_date(cell: str) -> bool:
    return is_written_date(cell) or bool(re.fullmatch(r"(\d{5,6}|-?\d{8,19})(?:[.,]0+)?", cell))


def fits_format(cell: str, date_format: str | None) -> bool:
    return bool(date_format and _attempt(partial(_formatted, date_format), cell))


def other_calendar(cell: str) -> str | None:
    """The calendar of a date that is not Gregorian."""
    date = _TIME.sub("", cell)
    return next((name for name, form in _CALENDARS.items() if re.fullmatch(form, date)), None)


def _in_full(cell: str) -> str:
    """A month alone gets its first day, and a time gets colons."""
    if (match := _MONTH_ALONE.fullmatch(cell)) and (month := _month_of(match[1] or "")):
        return f"{match[2]}-{month}-1"
    if match := _MONTH_IN_FIGURES.fullmatch(cell):
        return f"{match[1]}-{match[2]}-1"
    if not (match := _PLAIN_TIME.fullmatch(cell)):
        return cell
    date, *clock = (part for part in match.groups() if part)
    return f"{date} {':'.join(clock)}"


def is_written_date(cell: str) -> bool:
    """Three fields that could be a date, as opposed to one bare number."""
    cell = _in_full(cell)
    fields, month, _ = _fields(cell)
    if re.fullmatch(r"\d{8}[ T].*:.*", cell):
        return len(fields) == 1
    lengths = sorted(map(len, fields))
    if month:
        return lengths in ([1, 2], [2, 2], [1, 4], [2, 4])
    # The same mark twice, or else 1.25,10 would pass.
    marks = re.fullmatch(r"\D*\d+([-./ ]|\. )\d+\1\d+\D*|.*年.*|.*년.*", _TIME.sub("", cell))
    return bool(marks) and len(lengths) == 3 and lengths[1] <= 2 and lengths[2] in (2, 4)


def _fields(cell: str) -> tuple[list[str], int | None, dt.timedelta]:
    """The date's numbers, its month if spelled out, and the local time of day."""
    clock = dt.timedelta()
    if match := _TIME.search(cell):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4]:
            hour = hour % 12 + 12 * (match[4] in "pP")
        clock = dt.timedelta(hours=hour, minutes=minute, seconds=second)
        cell = cell[: match.start()] + " " + cell[match.end() :]
    # The last such word, since a weekday before it may start like a month.
    months = [month for word in re.findall(r"[^\W\d_]{3,}", cell) if (month := _month_of(word))]
    return re.findall("[0-9]+", cell), months[-1] if months else None, clock


def _month_of(word: str) -> int | None:
    return _MONTHS.get(fold(word)[:4], _MONTHS.get(fold(word)[:3]))


def _written(order: str, cell: str) -> dt.datetime:
    cell = _in_full(re.sub(r"^(\d{8})[.,]0+$", r"\1", cell))
    fields, month, clock = _fields(cell)
    if re.fullmatch(r"\d{6}|\d{8}", re.split("[ T]", cell)[0]) and len(fields) == 1:
        digits, year_width = fields[0], len(fields[0]) - 4
        first = year_width if order[0] == "y" else 2
        fields = [digits[:first], digits[first : first + 2], digits[first + 2 :]]
    parts = dict(zip(order.replace("m", "") if month else order, fields, strict=True))
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        raise ValueError(cell)
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        # Prices are of the past, so take the latest century that allows.
        latest = dt.date.today().year + 1
        year = latest - (latest - year) % 100
    return dt.datetime(year, month or int(parts["m"]), int(parts["d"])) + clock


def _formatted(date_format: str, cell: str) -> dt.datetime:
    return dt.datetime.strptime(cell, date_format).replace(tzinfo=None)


def _compact(cell: str) -> dt.datetime:
    if not (match := _COMPACT.fullmatch(cell)):
        raise ValueError(cell)
    return _formatted("%Y%m%d%H%M%S", "".join(match.groups("00")))


def _counted(origin: dt.datetime, unit: dt.timedelta, per_unit: int, cell: str) -> dt.datetime:
    if not _WHOLE.fullmatch(cell):
        raise ValueError(cell)
    return origin + unit * (int(re.split("[.,]", cell)[0]) // per_unit)


def _readers(cells: Sequence[str], epoch: dt.datetime) -> dict[str, Reader]:
    digits = sorted(len(re.split("[.,]", c)[0].lstrip("-")) for c in cells if _WHOLE.fullmatch(c))
    typical = digits[len(digits) // 2] if 2 * len(digits) > len(cells) else 0
    if typical == 5:
        return {"day numbers": partial(_counted, epoch, dt.timedelta(days=1), 1)}
    # As epoch times, these would lie in the future or in the 1970s.
    if typical > 8 and sum(bool(_attempt(_compact, cell)) for cell in cells) > 0.9 * len(cells):
        return {"compact": _compact}
    if typical > 8:
        # Seconds have 9 or 10 digits, milliseconds 12 or 13, and so on.
        per_second = 1000 ** ((typical - 8) // 3)
        return {"epoch times": partial(_counted, _EPOCH, dt.timedelta(seconds=1), per_second)}
    names = {"year first": "ymd", "day first": "dmy", "month first": "mdy"}
    return {name: partial(_written, order) for name, order in names.items()}


def _attempt(reader: Reader, cell: str) -> dt.datetime | None:
    try:
        date = reader(cell)
    except (ValueError, OverflowError, re.error):
        return None
    return date if 1700 <= date.year <= 2200 else None


def is_ordered(dates: Sequence[dt.datetime]) -> bool:
    pairs = list(pairwise(dates))
    return all(a <= b for a, b in pairs) or all(a >= b for a, b in pairs)


def parse_dates(
    cells: Sequence[str], date_format: str | None, epoch: dt.datetime = EPOCH_1900
) -> pd.DatetimeIndex:
    """Dates on the local clock. If several conventions read every cell, the order decides."""
    readers = _readers(cells, epoch)
    if date_format:
        readers = {"": partial(_formatted, date_format)}
    readings = {name: [_attempt(read, cell) for cell in cells] for name, read in readers.items()}
    complete = {
        tuple(filter(None, dates)): name for name, dates in readings.items() if None not in dates
    }
    if not complete:
        closest = min(readings.values(), key=lambda dates: dates.count(None))
        like = f"of the form {date_format!r}" if date_format else "like the others"
        remedy = f"Correct it, or describe the dates with {Setting('date_format')}"
        raise Unreadable(closest.index(None), f"is not a date {like}. {remedy}")
    candidates = [dates for dates in complete if is_ordered(dates)] or list(complete)
    if len(candidates) > 1:
        first, second = candidates[:2]
        position = next(i for i in range(len(cells)) if first[i] != second[i])
        raise Unreadable(
            position,
            f"may be {first[position]:%Y-%m-%d} ({complete[first]}) or {second[position]:%Y-%m-%d} "
            f"({complete[second]}). Say which with {Setting('date_format')}, such as %d/%m/%Y.",
        )
    return pd.DatetimeIndex(candidates[0])
