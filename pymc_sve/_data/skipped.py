"""The periods that a series' dates skip, although no holiday explains it."""

import math

import numpy as np
import pandas as pd

from .follows import on_one_clock, skips_periods
from .schedule import dates_after, usual_gap
from .series import has_zone, moment
from .spacing import Spacing
from .stale import beyond_chance

_HOLIDAYS = 0.08  # of the open weekdays: as many as any large exchange has
_DAY = np.timedelta64(1, "D")
_NOON = np.timedelta64(12, "h")  # At this hour, a clock change moves no stamp to another day.
_JUDGED = 1000  # the latest periods, which show how long a holiday is
_PERIODS_A_CLOSURE = 500
_MOST_SKIPPED = 2**22


def skipped_within(index: pd.Index) -> pd.Index:
    """Those in its holes; and if it lacks many open days, as a thinly traded stock's does, all."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return index[:0]
    dates, is_hole = index.tz_localize(None), Spacing.of(index).is_hole.to_numpy()
    if (week := _Week.of(dates)) is None:
        # Before a hole, at least three dates must show the pattern.
        found = [_due_before(dates[: at + 1], dates[at + 1]) for at in np.flatnonzero(is_hole)]
        return _like(index, found)
    counts = week.skipped(dates)
    is_thin = beyond_chance(counts[~is_hole].sum(), (counts[~is_hole] + 1).sum(), _HOLIDAYS)
    gaps = np.flatnonzero(counts * (is_hole | is_thin))
    return _like(index, [week.between(dates[at], dates[at + 1]) for at in gaps])


def skipped_after(old: pd.Index, new: pd.Index) -> pd.Index:
    """Those before and among the `new` dates, where more are missing than on a holiday.

    Each gap is judged by the dates before it, so it does not matter when they arrive.
    """
    if not all(isinstance(x, pd.DatetimeIndex) for x in (old, new)) or len(old) < 3:
        return new[:0]
    dates, later = on_one_clock(old[-_JUDGED:], new)
    gaps = later - dates[-1:].append(later[:-1])
    found, done = [], 0
    for at in np.flatnonzero(gaps > 1.5 * dates.diff()[1:].min()).tolist():
        dates = dates.append(later[done:at])[-_JUDGED:]
        found.append(_missed(dates, later[at]))
        dates, done = dates.append(found[-1]), at
    # From the clock on which they were compared, back to that of the new dates.
    following = later.searchsorted(missed := later[:0].append(found))
    return _like(new, [missed + (new.tz_localize(None) - later)[following]])


def _missed(dates: pd.DatetimeIndex, following: pd.Timestamp) -> pd.DatetimeIndex:
    if (week := _Week.of(dates)) is None:
        is_usual = np.sum(dates.diff() == following - dates[-1]) > 1
        is_late = not is_usual and skips_periods(dates, following)
        return _due_before(dates, following) if is_late else dates[:0]
    usual, missed = np.sort(week.skipped(dates)), week.between(dates[-1], following)
    # A closure or two in the past make no longer gap usual.
    return missed if len(missed) > usual[-1 - len(usual) // _PERIODS_A_CLOSURE] else dates[:0]


def _due_before(dates: pd.DatetimeIndex, following: pd.Timestamp) -> pd.DatetimeIndex:
    if len(dates) < 3:
        return dates[:0]
    period = usual_gap(dates)
    if (count := math.ceil((following - dates[-1]) / period)) > _MOST_SKIPPED:
        raise ValueError(
            f"The dates jump from {moment(dates[-1])} to {moment(following)}, over {count:,} "
            "periods. Correct them, or use one side alone."
        )
    due = dates_after(dates, count)
    return dates[:0] if due is None else due[due < following - period / 2]


def _like(index: pd.DatetimeIndex, parts: list[pd.DatetimeIndex]) -> pd.DatetimeIndex:
    dates = index[:0].tz_localize(None).append(parts).as_unit(index.unit)
    if has_zone(index):
        dates = dates.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT").dropna()
    return dates.difference(index)


class _Week:
    """The open days of daily data, and the time of day at which they are stamped."""

    def __init__(self, dates: pd.DatetimeIndex) -> None:
        self._time = (dates[-1] - dates[-1].normalize()).to_timedelta64()
        weekdays = (self._days(dates).astype(int) + 3) % 7
        self._is_open = np.bincount(weekdays, minlength=7) > len(dates) / 20

    @classmethod
    def of(cls, dates: pd.DatetimeIndex) -> "_Week | None":
        """None unless there is one date a day at most, and many follow on consecutive days."""
        steps = np.diff((week := cls(dates))._days(dates)).astype(int)
        return week if np.mean(steps == 0) < 0.01 and np.mean(steps == 1) > 0.1 else None

    def _days(self, dates: pd.DatetimeIndex) -> np.ndarray:
        return (dates.to_numpy() - self._time + _NOON).astype("M8[D]")

    def skipped(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """How many lie in each gap."""
        days = self._days(dates)
        return np.busday_count(days[:-1] + _DAY, days[1:], self._is_open).clip(min=0)

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        start, stop = self._days(pd.DatetimeIndex([first, last]))
        days = np.arange(start + _DAY, stop, _DAY)
        return pd.DatetimeIndex(days[np.is_busday(days, self._is_open)] + self._time)
