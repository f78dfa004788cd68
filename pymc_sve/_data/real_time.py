"""From observations of a state to the rows of a model, which keep the time that really passed."""

from typing import Any

import numpy as np
import pandas as pd

from .periods import Rows
from .series import label, without_zone
from .skipped import skipped_within
from .spacing import check_spacing
from .time_unit import TimeUnit, as_durations, has_clock

_MOST_ROWS = 2**22
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_LONG_WEEKEND = 4.5 * _DAY
_STRAY_SHARE = 0.01  # of a market's dates may fall on a day when it is shut
_IN_SESSION = 0.6  # the least share of a market's gaps that are its shortest usual one


def in_real_time(rows: Rows, period: Any) -> Rows:
    """With unobserved rows wherever the index skips time."""
    index = rows.given
    if period is not None:
        return _spread(rows, TimeUnit.given(period, index), index[:0])
    if not rows.labelled or len(index) < 2:
        return rows
    if is_market_calendar(index):
        rows = rows.adding(skipped_within(index))
        check_spacing(without_zone(rows.table).index, "observations")
        return rows
    if (unit := TimeUnit.of(index)) is None:
        example = '"1D"' if has_clock(index) else "1.0"
        raise ValueError(
            f"The observations are unevenly spaced: {_extremes(index)}. Say how long one unit of "
            f"time is, as in period={example}. To take each row as one period, leave the index out."
        )
    return _spread(rows, unit, index[:0])


def following(rows: Rows, unit: TimeUnit, fitted: pd.Index) -> Rows:
    """The same for rows that come after the `fitted` labels."""
    if isinstance(fitted, pd.DatetimeIndex):
        dates, zone = rows.given, fitted.tz
        dates = dates.tz_convert(zone) if zone and dates.tz else dates.tz_localize(None)
        dates = dates if dates.tz else dates.tz_localize(zone)
        rows = Rows(rows.table.set_axis(dates), dates, True)
    if not unit.is_given and unit.whole_gaps(index := fitted[-1:].append(rows.given)) is None:
        raise ValueError(
            f"The fitted data come in periods of {unit.in_words(fitted)}, and new_data does not: "
            f"{_extremes(index)}. Build the model with period=... to allow any times."
        )
    return _spread(rows, unit, fitted[-1:])


def check_even(index: pd.Index, name: str) -> None:
    """Refuse labels that are not one period apart, unless they follow a market's calendar."""
    if is_market_calendar(index):
        check_spacing(index, name)
    elif len(index) > 2 and not ((unit := TimeUnit.of(index)) and unit.gaps(index).max() < 1.5):
        raise ValueError(
            f"{name} is unevenly spaced: {_extremes(index)}. But a path has one value for each "
            "period. Give it every period, and observe only some, as in x[rows]. Or use "
            "sve_state_space, which takes holes and uneven times."
        )


def is_market_calendar(index: pd.Index) -> bool:
    """Whether the dates regularly skip weekends or nights. No time passes in those."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return False
    dates = index.tz_localize(None).sort_values()
    gaps = dates[1:] - dates[:-1]
    step = gaps.sort_values()[len(gaps) // 10]
    is_intraday = step < _DAY - _HOUR
    if step > _DAY + _HOUR or (is_intraday and np.mean(gaps < 1.01 * step) < _IN_SESSION):
        return False
    for weekend_day in (5, 6):
        noons = (
            dates[:-1].normalize()
            + pd.to_timedelta((weekend_day - dates[:-1].day_of_week) % 7, "D")
            + _DAY / 2
        )
        is_skipped = (noons > dates[:-1]) & (noons < dates[1:]) & (gaps <= _LONG_WEEKEND)
        is_shut = np.mean(dates.day_of_week == weekend_day) <= _STRAY_SHARE
        # Among hours, a single weekend is as likely an outage.
        if is_shut and np.sum(is_skipped & (gaps > _DAY + _HOUR)) > is_intraday:
            return True
    times = (dates - dates.normalize()).unique().sort_values()
    night = (times[1:].append(times[:1] + _DAY) - times).max()
    return is_intraday and night > max(2 * step, 2 * _HOUR) and np.sum(gaps >= night) > 1


def _extremes(index: pd.Index) -> str:
    gaps = index[1:] - index[:-1]
    return (
        f"the gaps run from {gaps.min()} before {label(index, int(gaps.argmin()) + 1)} to "
        f"{gaps.max()} before {label(index, int(gaps.argmax()) + 1)}"
    )


def _spread(rows: Rows, unit: TimeUnit, before: pd.Index) -> Rows:
    """With no label `before` it, the first observation ends the first period."""
    start = before if len(before) else unit.after(rows.given[:1], np.array([-1]))
    labels = before.append(rows.given) if len(before) else rows.given
    whole = unit.whole_gaps(labels)
    gaps = unit.gaps(labels) if whole is None else whole
    gaps = gaps if len(before) else np.append(1.0, gaps)
    # Every uneven row has room for the steps of the longest, so none may be far above the mean.
    longest = 1.0 if whole is not None else min(1.0, 2 * gaps.mean())
    if gaps.sum() > _MOST_ROWS * longest:
        raise ValueError(
            f"The observations span {gaps.sum():,.0f} periods of {unit.in_words(labels)}, and the "
            f"limit is {_MOST_ROWS:,}. Check the index, or give a longer period=..."
        )
    parts = np.ceil(gaps / longest - 1e-9).astype(int).clip(min=1)
    owner, ends = np.arange(len(gaps)).repeat(parts), parts.cumsum() - 1
    number = np.arange(len(owner)) - (ends - parts)[owner]
    is_added, starts = number < parts[owner], start.append(rows.given[:-1])[owner]
    index, lengths = rows.given[owner], None if whole is not None else (gaps / parts)[owner]
    if is_added.any():
        added = (
            unit.after(starts, number)
            if lengths is None
            else _between(starts, index, number / parts[owner])
        )
        index = added.where(is_added, index)
    table = rows.table.iloc[owner].mask(is_added[:, None].repeat(rows.table.shape[1], axis=1))
    return rows._replace(table=table.set_axis(index), unit=unit, lengths=lengths)


def _between(starts: pd.Index, ends: pd.Index, shares: np.ndarray) -> pd.Index:
    if not has_clock(ends):
        return starts + (ends - starts) * shares
    return starts + as_durations((ends - starts).total_seconds() * shares, ends)
