"""How long one period is, in the units of an index."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from .._support.checks import positive_number
from .calendar import DAYS_A_YEAR
from .spacing import span_in_words

_DAY = 86400
_MONTH = DAYS_A_YEAR / 12 * _DAY
_A_MONDAY = pd.Timestamp("2000-01-03")
# In periods: so far may the stamps of a regular index stray from one another. A month's last
# business day does, and so does a weekly value that comes two days early.
_JITTER, _ROUNDING = 0.3, 1e-6
_USUAL_SHARE = 1 / 3  # of a regular index's gaps, at least, are one period


def has_clock(index: pd.Index) -> bool:
    """Whether it holds dates or durations, rather than plain numbers."""
    return index.dtype.kind in "mM"


class TimeUnit(NamedTuple):
    length: float  # in seconds, if the index has a clock
    months: int = 0  # if it is so many of the calendar's
    is_given: bool = False  # as `period`, rather than read off a regular index

    @classmethod
    def given(cls, period: Any, index: pd.Index) -> "TimeUnit":
        if not has_clock(index):
            return cls(positive_number("For an index of numbers, period", period), is_given=True)
        examples = 'Give a length of time, such as "6h", "7D" or "MS" for a month.'
        try:
            offset = to_offset(period)
            gaps = np.diff(
                _seconds(pd.DatetimeIndex([_A_MONDAY + k * offset for k in range(1, 9)]))
            )
        except (TypeError, ValueError, OverflowError):
            kind = "has no unit" if isinstance(period, Real) else "is not a pandas offset"
            raise ValueError(f"period={period!r} {kind}. {examples}") from None
        months = round(gaps.mean() / _MONTH) if np.ptp(gaps) >= _DAY else 0
        if gaps.min() <= 0 or (np.ptp(gaps) > _ROUNDING * gaps[0] and gaps.min() < 0.85 * _MONTH):
            raise ValueError(f"period={period!r} has no fixed, positive length. {examples}")
        return cls(months * _MONTH or float(gaps[0]), months, is_given=True)

    @classmethod
    def of(cls, index: pd.Index) -> "TimeUnit | None":
        """That of an increasing index whose labels are whole periods apart, if they are."""
        gaps = np.diff(_seconds(index))
        shortest = np.quantile(gaps, 0.1, method="lower")
        single = gaps[(gaps >= shortest) & (gaps < 1.5 * shortest)]
        if len(single) < _USUAL_SHARE * len(gaps):
            return None
        # Rounded numbers, and a clock that drifts, show the length best over their whole span.
        units = [cls(gaps.sum() / np.rint(gaps / single.mean()).sum())]
        if has_clock(index):
            units.insert(0, cls(np.median(single)))
        if isinstance(index, pd.DatetimeIndex) and (months := round(single.mean() / _MONTH)):
            units.insert(0, cls(months * _MONTH, months))
        return next((unit for unit in units if unit.whole_gaps(index) is not None), None)

    def gaps(self, index: pd.Index) -> np.ndarray:
        """Between its labels, in periods."""
        if self._follows_calendar(index):
            index = index.tz_localize(None)
        if not self.months:
            return np.diff(_seconds(index)) / self.length
        months = index.to_numpy().astype("M8[M]")
        days = (index.to_numpy() - months) / np.timedelta64(1, "D")
        return np.diff(months.astype(int) + days / index.days_in_month) / self.months

    def whole_gaps(self, index: pd.Index) -> np.ndarray | None:
        """The same, if they are all whole numbers."""
        whole = np.rint(gaps := self.gaps(index))
        allowed = _ROUNDING if self.is_given else _JITTER
        if self.is_given and self.months:
            allowed = _JITTER / 2 / self.months
        strays = np.append(0, np.cumsum(gaps - whole))
        return whole if whole.min(initial=1) >= 1 and np.ptp(strays) <= allowed else None

    def after(self, labels: pd.Index, periods: np.ndarray) -> pd.Index:
        """Each of the labels, so many whole periods later."""
        if not has_clock(labels):
            is_whole = labels.dtype.kind in "iu" and self.length % 1 == 0
            return labels + periods * (int(self.length) if is_whole else self.length)
        if not self._follows_calendar(labels):
            return labels + as_durations(periods * self.length, labels)
        local = labels.tz_localize(None)
        if self.months:
            # The end of a month leads to the ends of others.
            months = local.to_numpy().astype("M8[M]") + (local.day >= 28).astype("m8[M]")
            later = (months + (periods * self.months).astype("m8[M]")).astype("M8[D]")
            local = local + (later - months.astype("M8[D]"))
        else:
            local = local + as_durations(periods * self.length, labels)
        winter = np.zeros(len(local), bool)
        return local.tz_localize(labels.tz, ambiguous=winter, nonexistent="shift_forward")

    def _follows_calendar(self, index: pd.Index) -> bool:
        """Days and months go by the local clock, and hours by the time that passes."""
        return isinstance(index, pd.DatetimeIndex) and bool(self.months or not self.length % _DAY)

    def in_words(self, index: pd.Index) -> str:
        if self.months:
            return "one month" if self.months == 1 else f"{self.months} months"
        return span_in_words(self.length) if has_clock(index) else f"{self.length:g} of the index"


def as_durations(seconds: np.ndarray, like: pd.Index) -> pd.TimedeltaIndex:
    return pd.to_timedelta(seconds, "s").as_unit(like.unit)


def _seconds(index: pd.Index) -> np.ndarray:
    """Since its first label; or for numbers, in their own units."""
    since = index - index[0]
    return np.asarray(since.total_seconds() if has_clock(index) else since, dtype=float)
