"""Which returns of zero stand for a price that was not renewed, or for a market that was shut."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from .._support.checks import one_of

Zeros: TypeAlias = Literal["auto", "stale", "keep"]

# A liquid stock closes unchanged on about so many of its days, since prices move in ticks.
_BY_CHANCE = 0.01
_UNLIKELY = 0.002
_RECENT = 250  # periods
_SHUT = 0.95  # the share of zeros at a time when the market is shut, but for a special session
_FRIDAY = 4


def checked_zeros(zeros: Any) -> Zeros:
    return one_of("zeros", zeros, get_args(Zeros))


def beyond_chance(count: Any, periods: Any, chance: float = _BY_CHANCE) -> Any:
    return bdtrc(count - 1, periods, chance) < _UNLIKELY


def rule_for(returns: pd.Series, zeros: Zeros) -> Zeros:
    """Where chance does not explain their share, every zero is stale, in later data too."""
    is_common = beyond_chance(int((returns == 0).sum()), returns.count())
    return "stale" if zeros == "auto" and is_common else zeros


def stale_among(is_zero: np.ndarray, zeros: Zeros) -> np.ndarray:
    """Under "auto", those that come in runs or have lately been common.

    So each is settled by the period after it, however the data arrive.
    """
    if zeros != "auto":
        return is_zero & (zeros == "stale")
    padded, recent = np.pad(is_zero, 1), np.convolve(is_zero, np.ones(_RECENT, int))[: len(is_zero)]
    return is_zero & (padded[:-2] | padded[2:] | beyond_chance(recent, _RECENT))


def per_period(returns: pd.Series, stale: np.ndarray) -> pd.Series:
    """Each return over the root of the periods that it spans, so that their sizes compare."""
    ends = np.flatnonzero(~stale)
    lengths = np.ones(len(stale))
    lengths[ends] = np.diff(ends, prepend=-1)
    return returns / np.sqrt(lengths)


def is_shut(returns: pd.Series) -> np.ndarray:
    """The zeros that fill days or hours at which the market is regularly shut."""
    is_zero, shut = (returns == 0).to_numpy(), np.zeros(len(returns), bool)
    if not isinstance(returns.index, pd.DatetimeIndex) or not is_zero.any():
        return shut
    weekdays, hours = _slots(returns.index)
    shut = _always(is_zero, weekdays)
    # A week has five open days. Fewer prices, as of a weekly fund, are stale on the others.
    if len(set(weekdays[~shut])) < 5:
        shut &= weekdays > _FRIDAY
    if len(set(returns.index.date)) < len(returns) / 2:
        shut[~shut] = _always(is_zero[~shut], hours[~shut])
    return shut & is_zero


def is_shut_after(fitted: pd.Index, returns: pd.Series) -> np.ndarray:
    """The same for later returns, by the days and hours that the `fitted` periods leave out."""
    shut = np.zeros(len(returns), bool)
    if not all(isinstance(x, pd.DatetimeIndex) for x in (fitted, returns.index)):
        return shut
    days = len(set(fitted[-_RECENT:].date))
    if fitted[-1] - fitted[0] < pd.Timedelta(days=7) or not (returns == 0).any():
        return shut
    (weekdays, hours), (later_weekdays, later_hours) = _slots(fitted), _slots(returns.index)
    counts = np.bincount(weekdays, minlength=7)
    if np.count_nonzero(is_open := counts > (1 - _SHUT) * counts.max()) > 1:
        shut = ~is_open[later_weekdays]
    if days < min(len(fitted), _RECENT) / 2:
        shut |= ~np.isin(later_hours, hours)
    return shut & (returns == 0).to_numpy()


def _slots(index: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each date's day of the week, and its minute of the day."""
    return index.day_of_week.to_numpy(), (60 * index.hour + index.minute).to_numpy()


def _always(is_zero: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The periods of those slots that hold little but zeros, and not by chance."""
    by_slot = pd.Series(is_zero).groupby(slots)
    is_idle = by_slot.transform("mean").to_numpy() >= _SHUT
    otherwise = is_zero[~is_idle].mean() if not is_idle.all() else 1.0
    counts = by_slot.transform("size").to_numpy()
    return is_idle & (max(otherwise, _BY_CHANCE) ** counts < _UNLIKELY)
