"""Each period's variance, estimated from its bar."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._measure_checks import RANGE_NOISE
from .._series import as_series, label, with_zone_noted
from .bars import PARTS
from .headers import ADJUSTED_CLOSE, rank

# A gap of 3 for 2 or more, in logs, that is over so many typical ranges, is taken for a split.
_SMALLEST_SPLIT, _SPLIT_IN_RANGES = 0.38, 6.0
_SLACK = 1e-3  # in logs, by which rounding may put the open or the close outside the range
# So small a share of the latest bars' median range comes of a few trades, or of a price limit.
_SMALLEST_RANGE, _LATEST = 0.05, 21
# In the log of the estimate. A Brownian motion's is 0.56, and liquid markets' up to 0.8.
_MOST_NOISE, _FEWEST_TO_JUDGE = 1.0, 50


def range_variance(ohlc: pd.DataFrame) -> pd.Series:
    """Each period's variance in squared decimal log returns, dated like `log_returns` of the close.

    `ohlc` has the columns open, high, low and close in any letter case, as from `read_ohlc`. An
    adjusted close beside them adjusts all four. The estimate is Garman and Klass's, plus the
    squared gap from the close before, which may at most double it.

    Periods with no range or almost none, or with prices that contradict each other, are NaN. The
    gap of what looks like a split is left out. Each of these is warned of, as are erratic ranges.

    A range's noise goes with its own return's size, so a fit to it overstates short-lived swings
    in volatility. Do not read `nu` or `H` from one. Fit it with `realized_sd=0.56`, its known
    noise, which is many times faster than estimating that.
    """
    logs = _log_bars(ohlc)
    top, bottom = logs.max(axis=1, skipna=False), logs.min(axis=1, skipna=False)
    stated, range_ = logs["high"] - logs["low"], top - bottom
    usual = stated.where(stated > 0).rolling(_LATEST, min_periods=1).median()
    faults = {
        "a high below the low": stated < 0,
        "no range": stated == 0,
        "almost no range": (stated > 0) & (range_ < _SMALLEST_RANGE * usual),
        "an open or a close outside the range": (stated > 0) & (range_ > _SLACK + 1.25 * stated),
    }
    for fault, periods in faults.items():
        _warn_of(periods, f"with {fault}", "They are left unmeasured.")
        range_ = range_.mask(periods)
    if range_[1:].isna().all():
        raise ValueError("No bar has a range, so ohlc holds only closes. Fit the returns alone.")
    gap = (logs["open"] - logs["close"].shift()).fillna(0.0)
    splits = gap.abs() > max(_SMALLEST_SPLIT, _SPLIT_IN_RANGES * range_.median())
    remedy = "Their gaps are left out. If they are splits, the returns need adjusted prices too."
    _warn_of(splits, "that open so far from the last close as to look like a split", remedy)
    day = range_**2 / 2 - (np.log(4) - 1) * (logs["close"] - logs["open"]) ** 2
    # One night is a single draw, and a large one says little about the days that follow.
    variance = day + np.minimum(gap.mask(splits, 0.0) ** 2, day)
    if doubt := doubt_about(variance.iloc[1:]):
        warn(f"{doubt} Fit the returns alone.")
    return with_zone_noted(variance.iloc[1:].rename("realized").rename_axis(ohlc.index.name))


def doubt_about(variance: pd.Series) -> str:
    """Why these estimates cannot be fitted with a Brownian motion's noise, if they cannot."""
    logs = np.log(variance)
    # Volatility changes slowly, so what sets a period apart from both its neighbours is noise.
    noise = (logs - (logs.shift(1) + logs.shift(-1)) / 2) / 1.5**0.5
    if noise.count() < _FEWEST_TO_JUDGE or noise.std() <= _MOST_NOISE:
        return ""
    return (
        f"The ranges are erratic, as where trading is thin: their noise is {noise.std():.2f}, and "
        f"that of steady trading {RANGE_NOISE}."
    )


def _warn_of(periods: pd.Series, which: str, remedy: str) -> None:
    if periods.any():
        first = label(periods.index, int(periods.argmax()))
        warn(f"ohlc has {periods.sum()} period(s) {which}, starting with {first}. {remedy}")


def _log_bars(ohlc: Any) -> pd.DataFrame:
    if not isinstance(ohlc, pd.DataFrame):
        raise TypeError(
            f"ohlc must be a DataFrame, as from read_ohlc, not a {type(ohlc).__name__}."
        )
    # yfinance puts the symbol in a second row of headings.
    names = [str(name).strip().casefold() for name in ohlc.columns.get_level_values(0)]
    if any(names.count(part) != 1 for part in PARTS):
        raise ValueError(
            f"ohlc needs one column each of open, high, low and close, and has {list(ohlc)}. "
            "Rename them, or keep one security's."
        )
    if len(ohlc) < 2:
        raise ValueError("A period's variance needs the close before it. Pass at least two bars.")

    def logs_of(position: int) -> pd.Series:
        prices = as_series(ohlc.iloc[:, position], f"ohlc's {names[position]}", sort_dates=True)
        if (prices < 0).any():
            where = label(prices.index, int(np.argmax(prices < 0)))
            raise ValueError(f"ohlc's {names[position]} is negative at {where}. Pass prices.")
        return np.log(prices.where(prices > 0))

    logs = pd.DataFrame({part: logs_of(names.index(part)) for part in PARTS})
    adjusted = [i for i, name in enumerate(names) if rank(name) == ADJUSTED_CLOSE]
    return logs.add(logs_of(adjusted[0]) - logs["close"], axis=0) if adjusted else logs
