"""What a series' dates say of its clock: how many periods make a year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.remedies import Setting
from .spacing import Spacing

DAYS_A_YEAR = 365.25
_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
_TRADING_WEEKS = 252 / 5
_USUAL = {365: "day", 252: "trading day", 52: "week", 26: "fortnight", 12: "month", 4: "quarter"}
_NEAR = 0.05
_REGULAR_SHARE = 0.8  # of days, that look like the others of their weekday
# Over less, holidays could pass for a short week, or a lull for the rule.
_LONG_ENOUGH = 8 * _WEEK


class Clock(NamedTuple):
    periods_per_year: float
    source: str  # how that is known

    @property
    def period(self) -> str:
        return _USUAL.get(round(self.periods_per_year), "period")


class UnknownClock(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The number of periods in a year cannot be told, because {reason}. Give it as "
            f"{Setting('periods_per_year')}, such as 252 for trading days, 365, 52 or 12."
        )


def clock_of(index: pd.Index) -> Clock:
    if not isinstance(index, pd.DatetimeIndex):
        raise UnknownClock("the data have no dates")
    if len(index) < 3:
        raise UnknownClock("there are too few dates")
    spacing = Spacing.of(index)
    gaps = spacing.gaps[~spacing.is_hole]
    rates = [part.mean() for part in np.array_split(gaps.to_numpy(), 2) if len(part)]
    if spacing.changed.mean() > _NEAR and max(rates) > 1.5 * min(rates):
        raise UnknownClock("the dates change their frequency")
    if gaps.median() < 5 * _DAY.total_seconds():
        if clock := _from_weekdays(index, spacing):
            return clock
        if gaps.sum() < _LONG_ENOUGH.total_seconds():
            raise UnknownClock("the dates span too short a time to show their pattern")
    counted = DAYS_A_YEAR * _DAY.total_seconds() / gaps.mean()
    for usual, period in {**_USUAL, 1: "year"}.items():
        if abs(counted / usual - 1) < _NEAR:
            return Clock(usual, f"the dates show one value a {period}")
    return Clock(float(f"{counted:.3g}"), "counted from the dates")


def _from_weekdays(index: pd.DatetimeIndex, spacing: Spacing) -> Clock | None:
    """For dates that repeat from week to week, holidays aside."""
    counts = pd.Series(1, index).resample("D").sum()
    for at in np.flatnonzero(spacing.is_hole):
        counts = counts[(counts.index <= index[at]) | (counts.index > index[at + 1] - _DAY)]
    if counts.max() > 1:
        counts = counts.iloc[1:-1]  # The first and last days may be cut short.
    weekdays = counts.index.day_of_week
    usual = counts.groupby(weekdays).quantile(0.5, interpolation="higher")
    days, per_week = np.count_nonzero(usual), int(usual.sum())
    if len(usual) < 7 or not days or (days < 5 and len(counts) < _LONG_ENOUGH.days):
        return None
    expected = usual[weekdays].to_numpy()
    if np.mean(np.abs(counts - expected) <= 2 * _NEAR * expected) < _REGULAR_SHARE:
        return None
    if per_week == days:
        source = f"the dates show {days} days a week"
    elif per_week == days * usual.max():
        source = f"the dates show {usual.max()} periods a day, {days} days a week"
    else:
        source = f"the dates show {per_week} periods a week"
    return Clock(round(per_week * (365 / 7 if days == 7 else _TRADING_WEEKS)), source)
