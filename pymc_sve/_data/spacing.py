"""Warning of series that are not one observation for each equal period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.checks import warn
from .series import label

# Longer than any exchange's holidays, the lunar new year's included.
_LONGEST_HOLIDAY = pd.Timedelta(days=21)
_HOLE_IN_PERIODS = 4.5
# Any run of this many gaps holds one without a night, a weekend or a holiday.
_RUN = 5
_CHANGE_OF_CLOCK = 3.5
# Five days of seven are a part, and six may be a holiday. A session's short last bar is no rarity.
_PART_OF_A_PERIOD, _RARE = 0.8, 0.05

_FEWEST_TO_JUDGE = 20
_WINDOW, _WINDOW_CORRELATION = 50, 0.85


class Spacing(NamedTuple):
    """Each field has an entry for every gap between two dates."""

    gaps: pd.Series  # in seconds
    periods: pd.Series  # the period around the gap
    changed: pd.Series  # whether that is far from the first period
    is_hole: pd.Series

    @classmethod
    def of(cls, index: pd.DatetimeIndex) -> "Spacing":
        gaps = pd.Series((index[1:] - index[:-1]).total_seconds())
        # The longest of the shortest gaps of the runs that hold it.
        shortest = gaps.rolling(min(_RUN, len(gaps))).min()
        periods = shortest[::-1].rolling(_RUN, min_periods=1).max()[::-1]
        changed = np.abs(np.log(periods / periods.iloc[0])) > np.log(_CHANGE_OF_CLOCK)
        return cls(gaps, periods, changed, gaps > longest_holiday(periods))


def longest_holiday(period: Any) -> Any:
    """A longer gap between dates is a hole. Both are in seconds."""
    return np.maximum(_LONGEST_HOLIDAY.total_seconds(), _HOLE_IN_PERIODS * period)


def check_spacing(index: pd.Index, name: str, is_meant: bool = False) -> None:
    """Refuse dates that are not one period apart. If that `is_meant`, only warn of them."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return
    if _check_last_period(index, name):
        index = index[:-1]
    gaps, periods, changed, is_hole = Spacing.of(index)
    faults = []
    if changed.any():
        at = int(changed.argmax())
        faults.append(
            f"{name} changes from one value {every(periods.iloc[0])} to one "
            f"{every(periods.iloc[at])} after {label(index, at)}, but the model takes all periods "
            "to be of one length. Fit one part, or resample the prices to one frequency."
        )
    if len(holes := np.flatnonzero(is_hole)):
        at = int(holes[gaps[holes].argmax()])
        others = f", the longest of {len(holes)}" if len(holes) > 1 else ""
        faults.append(
            f"{name} has a hole of {span_in_words(gaps[at])} between {label(index, at)} and "
            f"{label(index, at + 1)}{others}, which the model takes as one period. Fit one side, "
            "or add the missing periods as NaN and drop any return that spans them."
        )
    if faults and not is_meant:
        raise ValueError(f"{faults[0]} To take each row as one period, leave the dates out.")
    for fault in faults:
        warn(fault)


def _check_last_period(index: pd.DatetimeIndex, name: str) -> bool:
    """Whether the last row covers only part of a period, as in a weekly download on a Tuesday."""
    gaps = (index[1:] - index[:-1]).total_seconds()
    is_short = gaps <= _PART_OF_A_PERIOD * np.median(gaps)
    if len(gaps) <= _RUN or not is_short[-1] or is_short[:-1].mean() > _RARE:
        return False
    last, usual = span_in_words(gaps[-1]), span_in_words(np.median(gaps))
    warn(
        f"The last value of {name}, at {label(index, len(index) - 1)}, comes only {last} after the "
        f"one before, where {usual} is usual. It is taken as a whole period. If that period is "
        "unfinished, drop its row."
    )
    return True


def span_in_words(seconds: float) -> str:
    units = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
    unit = next((unit for unit, size in units.items() if seconds >= size), "second")
    count = round(seconds / units[unit], 1)
    return f"one {unit}" if count == 1 else f"{count:,g} {unit}s"


def every(seconds: float) -> str:
    return f"every {span_in_words(seconds).removeprefix('one ')}"


def check_not_cumulated(returns: pd.Series) -> None:
    """Returns hardly follow the one before; running totals and overlapping returns do."""
    known = returns.dropna()
    if len(known) < _FEWEST_TO_JUDGE:
        return
    values = known.reset_index(drop=True)
    with np.errstate(all="ignore"):
        # Ranks keep one wild day from deciding.
        ranks = values.rank()
        whole, recent = ranks.autocorr(), ranks.rolling(_WINDOW).corr(ranks.shift())
    smooth = np.flatnonzero(np.isfinite(recent) & (recent > _WINDOW_CORRELATION))
    if whole > max(0.6, 3.6 / np.sqrt(len(known))):
        first, last = 0, len(known) - 1
    elif len(smooth):
        first, last = smooth[0] - _WINDOW + 1, smooth[-1]
    else:
        return
    start, end = (
        label(returns.index, returns.index.get_loc(known.index[i])) for i in (first, last)
    )
    warn(
        f"returns look cumulated or overlapping from {start} to {end}: each is close to the one "
        "before. Pass each period's own return, such as log_returns(prices) or total.diff()."
    )
