"""New prices on their way into a book: joined to what is known, and screened."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._data.follows import is_denser
from .._data.prices.reader import log_returns
from .._data.series import moment
from .._data.stale import is_shut, is_shut_after
from .._support.remedies import Setting
from .member import Member, Recipe, is_fresh

MOST_RETURNS = 5000  # A tracker keeps no more.
# A return is doubted beyond the first multiple of its usual size, or beyond the second if it is
# also as large as a five-for-four split can look.
_VAST, _LARGE, _SPLIT = 15, 6, 0.18
_HIGHEST_BETA = 3
_WORST_CRASH = 0.3  # If the others fell further, the fault is in them all.
_UNKNOWN_SIZE, _MONTH, _YEAR = 0.03, 20, 250


def by_day(new: pd.Series, member: Member | None) -> pd.Series:
    """A daily close stands for its day, at whatever hour its exchange stamps it."""
    days = new.index.normalize()
    is_daily = days.is_unique and (member is None or member.history.index.is_normalized)
    return new.set_axis(days) if is_daily else new


def joined(
    member: Member | None, waiting: pd.Series | None, new: pd.Series, recipe: Recipe
) -> pd.Series:
    """All the closes that are known, on the scale of the `new` ones, which are the latest."""
    if member is None and waiting is None:
        return _of_open_days(new, new.index[:0], recipe)
    taken = new.index[:0] if member is None else member.history.index
    old = member.closes if waiting is None and member is not None else waiting
    assert old is not None
    # A row that was never taken in may be corrected by leaving it out.
    old = old[(old.index < new.index[0]) | old.index.isin(taken.union(new.index))]
    ratios = (new / old).dropna()
    if ratios.empty and member is not None and not member.has_true_scale:
        raise ValueError(
            f"The prices start on {moment(new.index[0])}, and the state ends on "
            f"{moment(member.end)}. Just this once, give prices from that date on."
        )
    # An adjustment for a split or a dividend moves all earlier closes alike. A correction does not.
    following = ratios[ratios.index.isin(taken)].iloc[1:2]
    is_lone = len(new) == 1 or bool((abs(following - 1) < 1e-6).any())
    is_comparable = new.index[0] in ratios.index and (member is None or member.has_true_scale)
    if is_comparable and (is_lone or new.index[0] not in taken):
        ratios.iloc[0] = 1.0
    factors = ratios.reindex(old.index).bfill().ffill().fillna(1.0)
    closes = _of_open_days(new.combine_first(old * factors), taken, recipe)
    later = closes.index[closes.index > taken[-1]] if len(taken) else taken
    if len(taken) > _MONTH and len(later) > 1 and is_denser(taken, later[:_YEAR]):
        raise ValueError(
            f"From {moment(later[0])} its prices come more often than before, but a period has one "
            "length. Give them as before, or under a new name."
        )
    return closes


def _of_open_days(closes: pd.Series, taken: pd.Index, recipe: Recipe) -> pd.Series:
    if recipe.zeros == "drop":
        closes = closes[is_fresh(closes) | closes.index.isin(taken)]
    elif recipe.zeros != "keep" and len(closes) > 1:
        returns = log_returns(closes)
        shut = is_shut(returns) | (is_shut_after(taken, returns) if len(taken) else False)
        closes = closes.drop(returns.index[shut].difference(taken))
    return closes.iloc[-MOST_RETURNS - 1 :]


def doubt_about(closes: pd.Series, member: Member | None, others: Iterable[pd.Series]) -> str:
    """Whether a return that is new or changed looks like a split or a bad tick."""
    fresh = closes[is_fresh(closes)]
    if len(fresh) < 2:
        return ""
    returns, dates = np.diff(np.log(fresh.to_numpy())), fresh.index
    if member is None:  # Its past has had the fit's own checks, and may hold real crashes.
        is_new = dates[1:] == closes.index[-1]
    else:
        known = np.diff(np.log(member.closes.reindex(dates, method="ffill").to_numpy()))
        is_new = (dates[1:] > member.end) | (np.abs(returns - known) > np.abs(returns) / 2)
    gaps = np.diff(dates).astype(float)
    for at in np.flatnonzero(is_new):
        earlier, size = np.abs(returns[max(at - _YEAR, 0) : at]), _UNKNOWN_SIZE
        if at >= _MONTH:
            size = 1.48 * max(np.median(earlier), np.median(earlier[-_MONTH:]))
        # A weekend counts as one period, and longer gaps by their open days.
        size *= max(0.7 * gaps[at] / np.median(gaps[-_YEAR:]) - 1.1, 1) ** 0.5
        limit = min(_VAST * size, max(_LARGE * size, _SPLIT))
        if abs(returns[at]) <= limit:
            continue
        others = list(others)
        market = _median_move(others, dates[at], dates[at + 1]) * np.sign(returns[at])
        if not (0 < market < _WORST_CRASH and abs(returns[at]) <= limit + _HIGHEST_BETA * market):
            return (
                f"Its price changed by {np.expm1(returns[at]):+.0%} on {moment(dates[at + 1])}, "
                f"which is {abs(returns[at]) / size:.0f} times its usual move, and the market does "
                "not explain that. If it is a split or a bad tick, give the corrected history. If "
                f"it is real, give its name with {Setting('accept')}."
            )
    return ""


def _median_move(others: Iterable[pd.Series], start: pd.Timestamp, end: pd.Timestamp) -> float:
    moves = []
    for closes in others:
        first, last = closes.index.searchsorted([start, end], side="right") - 1
        moves += [np.log(closes.iloc[last] / closes.iloc[first])] if 0 <= first < last else []
    return float(np.median(moves)) if moves else 0.0
