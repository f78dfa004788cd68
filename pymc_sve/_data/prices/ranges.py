"""Each period's variance, estimated from its bar."""

import numpy as np
import pandas as pd

from ..._support.checks import warn
from ..measure_checks import RANGE_NOISE, RANGES
from ..series import with_zone_noted
from .bar_tables import log_bars, warn_of

# A gap of 3 for 2 or more, in logs, that is over so many typical ranges, is taken for a split.
_SMALLEST_SPLIT, _SPLIT_IN_RANGES = 0.38, 6.0
_SLACK = 1e-3  # in logs, by which rounding may put the open or the close outside the range
# So small a share of the latest bars' median range comes of a few trades, or of a price limit.
_SMALLEST_RANGE, _LATEST = 0.05, 21
# A high or low is stray if it lies so many usual ranges beyond the closes. It must be 1.8 times
# off, which few flash crashes reach, and at 5 times off it always is.
_STRAY_IN_RANGES, _STRAY_BOUNDS = 15.0, np.log([1.8, 5.0])
# In the log of the estimate. A Brownian motion's is 0.51, and liquid markets' up to 0.8.
_MOST_NOISE, _FEWEST_TO_JUDGE = 1.0, 50


def range_variance(ohlc: pd.DataFrame) -> pd.Series:
    """Each period's variance in squared decimal log returns, dated like `log_returns` of the close.

    `ohlc` has the columns open, high, low and close in any letter case, as from `read_ohlc`. An
    adjusted close beside them adjusts all four. The estimate is Garman and Klass's, plus the
    squared gap from the close before, which may at most double it.

    Periods are NaN if they lack a price, have almost no range, have prices that contradict each
    other, or have a high or low far beyond any trade. The gap of what looks like a split is left
    out. Each of these is warned of, as are erratic ranges.

    A range's noise goes with its own return's size, so a fit to it overstates short-lived swings
    in volatility. `sve_log_volatility` knows this Series for ranges. It fixes `realized_sd` at
    0.56, their noise under steady trading, and `describe` then leaves out `nu` and `H`.
    """
    logs = log_bars(ohlc)
    top, bottom = logs.max(axis=1, skipna=False), logs.min(axis=1, skipna=False)
    stated, range_ = logs["high"] - logs["low"], top - bottom
    usual = stated.where(stated > 0).rolling(_LATEST, min_periods=1).median()
    faults = {
        "a high below the low": stated < 0,
        "no range": stated == 0,
        "almost no range": (stated > 0) & (range_ < _SMALLEST_RANGE * usual),
        "an open or a close outside the range": (stated > 0) & (range_ > _SLACK + 1.25 * stated),
        "a high or a low too far from the closes to be a trade": _has_stray_extreme(logs, usual),
    }
    is_idle = (stated == 0) & (logs["close"].diff() == 0)  # No trade, and so no fault.
    for fault, periods in faults.items():
        warn_of(periods & ~is_idle, f"with {fault}")
        range_ = range_.mask(periods)
    if range_[1:].isna().all():
        raise ValueError("No bar has a range, so ohlc holds only closes. Fit the returns alone.")
    gap = (logs["open"] - logs["close"].shift()).fillna(0.0)
    splits = gap.abs() > max(_SMALLEST_SPLIT, _SPLIT_IN_RANGES * range_.median())
    remedy = "Their gaps are left out. If they are splits, the returns need adjusted prices too."
    warn_of(splits, "that open so far from the last close as to look like a split", remedy)
    day = range_**2 / 2 - (np.log(4) - 1) * (logs["close"] - logs["open"]) ** 2
    # One night is a single draw, and a large one says little about the days that follow.
    variance = day + np.minimum(gap.mask(splits, 0.0) ** 2, day)
    if doubt := doubt_about(variance.iloc[1:]):
        warn(f"{doubt} Fit the returns alone.")
    variance = with_zone_noted(variance.iloc[1:].rename("realized").rename_axis(ohlc.index.name))
    variance.attrs[RANGES] = True
    return variance


def _has_stray_extreme(logs: pd.DataFrame, usual_range: pd.Series) -> pd.Series:
    """A real crash moves the close too. A slip of the decimal point leaves both closes alone."""
    closes = pd.concat([logs["close"], logs["close"].ffill().shift()], axis=1)
    upper, lower = closes.max(axis=1), closes.min(axis=1)
    beyond = np.maximum(logs["high"] - upper, lower - logs["low"])
    # The latest bars leave out this one, which would otherwise vouch for itself.
    usual = usual_range.shift().fillna(usual_range.median())
    limit = (_STRAY_IN_RANGES * usual).clip(*_STRAY_BOUNDS)
    return (logs["high"] > logs["low"]) & (beyond > np.maximum(limit, upper - lower))


def doubt_about(variance: pd.Series) -> str:
    """Why these estimates cannot be fitted with the noise of steady trading, if they cannot."""
    logs = np.log(variance)
    # Volatility changes slowly, so what sets a period apart from both its neighbours is noise.
    noise = (logs - (logs.shift(1) + logs.shift(-1)) / 2) / 1.5**0.5
    if noise.count() < _FEWEST_TO_JUDGE or noise.std() <= _MOST_NOISE:
        return ""
    return (
        f"The ranges are erratic, as where trading is thin: their noise is {noise.std():.2f}, and "
        f"that of steady trading {RANGE_NOISE}."
    )
