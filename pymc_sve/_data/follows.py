"""Telling whether later dates continue the fitted ones, for forecasts and backtests alike."""

import math

import numpy as np
import pandas as pd

from .._support.checks import warn
from .schedule import DAY, HOUR, dates_after, usual_gap
from .series import has_zone, label, repeats_an_hour
from .spacing import Spacing, every, longest_holiday, span_in_words

# Extra sessions may add so much to the dates that the pattern foresees. Weekends add 40%.
_MOST_EXTRA = 1.1
_SPARSER, _FEWEST_TO_JUDGE = 1.75, 4
_JUDGED_BEYOND = 500  # rows past those that are used, since a few say little of their spacing
_LATEST_BEFORE = 4 * DAY  # a long weekend
# Of returns, over their median size. Percent and decimals differ a hundredfold.
_TINY, _VAST, _IMPOSSIBLE = 0.06, 25.0, 2000.0
_TINY_RUN, _RECENT = 3, 20


def check_follows(old: pd.DatetimeIndex, new: pd.DatetimeIndex, name: str) -> str | None:
    """Why `new` cannot be the periods after `old`. What may be only a holiday is warned of."""
    old, new = on_one_clock(old, new)
    if len(old) < 3 or _repeats_a_recent_week(old.to_numpy(), new.to_numpy()):
        return None
    period, gap = usual_gap(old), new[0] - old[-1]
    late = f"{name} starts {span_in_words(gap.total_seconds())} after the fitted data end"
    if gap.total_seconds() > longest_holiday(period.total_seconds()):
        return f"{late}, but is taken to follow at once."
    if is_denser(old, new):
        return (
            f"{name} has dates between those of the fitted data's periods, such as weekends or "
            "rows of a finer frequency."
        )
    if len(new) >= _FEWEST_TO_JUDGE and (shortest := new.diff().min()) > _SPARSER * period:
        return (
            f"{name} has one value {every(shortest.total_seconds())}, and the fitted "
            f"data one {every(period.total_seconds())}."
        )
    if skips_periods(old, new[0]):
        warn(f"{late}, but is taken to follow at once. Unless the market was shut, fill the gap.")
    return None


def next_rows(old: pd.DatetimeIndex, table: pd.DatetimeIndex, count: int) -> np.ndarray:
    """Of a table's later dates, the positions of those that continue `old`: all, or some."""
    old, table = on_one_clock(old, table)
    if not len(table) or not is_denser(old, table[: count + _JUDGED_BEYOND]):
        return np.arange(min(len(table), count + _JUDGED_BEYOND))
    due = dates_after(old, min(len(table), count + _JUDGED_BEYOND))
    assert due is not None
    # A week or a month may end early, before a holiday.
    reach = _LATEST_BEFORE if usual_gap(old) > _LATEST_BEFORE else 0 * DAY
    found = table.get_indexer(due[due <= table[-1]], method="pad", tolerance=reach)
    return np.unique(found[found >= 0])


def on_one_clock(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, ...]:
    """Without zones. A daily value stands for its day, at whatever time it is stamped."""
    if has_zone(old) and has_zone(new):
        new = new.tz_convert(old.tz)
        if repeats_an_hour(old) or repeats_an_hour(old[old < new[0]][-1:].append(new)):
            return old.tz_convert(None), new.tz_convert(None)
    old, new = old.tz_localize(None), new.tz_localize(None)
    if len(old) < 3 or old[-_RECENT:].diff()[1:].min() < 0.75 * DAY:
        return old, new
    # A clock change moves stamps by an hour, and in UTC perhaps across midnight.
    apart = new - old[-1]
    is_alike = abs(apart - apart.round("D")) <= HOUR
    return old, new.where(is_alike, new.normalize() + (old[-1] - old[-1].normalize()))


def repeated_period(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> int | None:
    """The position of the first `new` date that falls on the day before it, in daily data."""
    old, new = on_one_clock(old, new)
    repeats = np.flatnonzero(new <= old[-1:].append(new[:-1]))
    return int(repeats[0]) if len(repeats) else None


def _repeats_a_recent_week(old: np.ndarray, new: np.ndarray) -> bool:
    """The usual case of a few new dates. It is told far sooner than the pattern is worked out."""
    for lag in np.array([1, 2, 3], "m8[W]"):
        first = np.searchsorted(old, old[-1] - lag)
        if np.array_equal(old[first : first + len(new) + 1] + lag, np.append(old[-1], new)):
            return True
    return False


def is_denser(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> bool:
    due = dates_after(old, math.ceil(len(new) / _MOST_EXTRA))
    # Over days, a clock may change.
    slack = max(usual_gap(old) / 2, HOUR if new[-1] - old[-1] > DAY else 0 * HOUR)
    return due is not None and due[-1] > new[-1] + slack


def skips_periods(old: pd.DatetimeIndex, first: pd.Timestamp) -> bool:
    """Whether more is missing before `first` than the fitted data's own holidays would explain."""
    period, spacing, due = usual_gap(old), Spacing.of(old), dates_after(old, 1)
    if due is None or first <= due[0] + max(period / 2, HOUR):
        return False
    # A holiday takes whole days.
    missed = first - due[0]
    if period < DAY / 2 and abs(missed - missed.round("D")) > HOUR:
        return True
    longest = pd.Timedelta(seconds=spacing.gaps[~spacing.is_hole].max())
    return first - old[-1] > longest + max(period / 2, 2 * DAY)


def check_return_sizes(old: np.ndarray, new: pd.Series) -> None:
    """One return cannot show its units for sure, so it is judged with those just before it."""
    earlier, later = (np.abs(x[np.abs(x) > 0]) for x in (old, new.to_numpy()))
    if len(earlier) < _TINY_RUN or not len(later):
        return
    medians = np.median(earlier), np.median(earlier[-_RECENT:])
    if (ratio := later.max() / max(medians)) > _VAST:
        message = (
            f"The return of {label(new.index, int(new.abs().argmax()))} is {ratio:,.0f} times the "
            "typical size."
        )
        if ratio > _IMPOSSIBLE:
            raise ValueError(f"{message} Pass log returns, in the units of the fitted ones.")
        warn(f"{message} Check that it is no split, and that its units are the fitted ones.")
    latest = np.append(earlier, later)[-max(len(later), _TINY_RUN) :]
    if latest.max() < _TINY * min(medians):
        warn(
            f"The last {len(latest)} returns are all under {_TINY:.0%} of the typical size. Check "
            "that their units are the fitted ones."
        )
