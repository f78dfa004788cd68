"""A book's own calendar, and its market: the mean of the members that keep that calendar."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .member import FEWEST_RETURNS, is_fresh

_YEAR = 250
_HALF_LIFE = 125  # periods, of the volatility that a member is weighted by
_FULL_AGE = 1000  # A new member's weight grows over so many periods, so the market changes slowly.
_ACTIVE = 10  # periods since a member's last price, for it to count as part of the market


class Rhythm(NamedTuple):
    """When a series has prices."""

    gap: int  # the nearest power of two to its usual one, in days
    weekmask: str  # Monday first; all ones if the gap is over a week

    @classmethod
    def of(cls, dates: pd.DatetimeIndex) -> "Rhythm":
        dates = dates[-_YEAR:]
        gap = round(np.log2(np.quantile(np.diff(dates) / np.timedelta64(1, "D"), 0.25)))
        counts = np.bincount(dates.day_of_week, minlength=7)
        return cls(gap, "".join(str(int(gap > 3 or x > 0.4 * counts.max())) for x in counts))


class Calendar(NamedTuple):
    rhythm: Rhythm
    leaders: list[str]  # the members that have it
    dates: pd.DatetimeIndex  # on which any of those has a fresh price

    @classmethod
    def of(cls, closes: Mapping[str, pd.Series]) -> "Calendar | None":
        """That of trading days if any member has those, and otherwise the commonest."""
        fresh = {name: x.index[is_fresh(x)] for name, x in closes.items()}
        rhythms = {n: Rhythm.of(dates) for n, dates in fresh.items() if len(dates) > FEWEST_RETURNS}
        if not rhythms:
            return None
        counts = Counter(rhythms.values())
        rhythm = max(
            counts,
            key=lambda x: (x.gap == 0, x.gap == 0 and x.weekmask.count("1") == 5, counts[x], x),
        )
        leaders = sorted(name for name in rhythms if rhythms[name] == rhythm)
        dates = np.unique(np.concatenate([fresh[name] for name in leaders]))
        return cls(rhythm, leaders, pd.DatetimeIndex(dates))


class Marks(NamedTuple):
    """Each field runs over (date, series), and holds what was last known on the date."""

    logs: np.ndarray  # of the price; before the first, of that one
    rows: np.ndarray  # its place among the series' own closes, or -1 before the first
    last: np.ndarray  # the place of the latest date on which it was fresh, or -1

    @classmethod
    def of(cls, closes: list[pd.Series], dates: pd.DatetimeIndex) -> "Marks":
        rows = np.empty((len(dates), len(closes)), int)
        logs, instants = np.empty(rows.shape), dates.to_numpy()
        for column, series in enumerate(closes):
            fresh = np.flatnonzero(is_fresh(series))
            found = series.index.to_numpy()[fresh].searchsorted(instants, side="right") - 1
            rows[:, column] = np.where(found < 0, -1, fresh[found])
            logs[:, column] = np.log(series.to_numpy()[fresh[found.clip(min=0)]])
        is_new = np.diff(rows, axis=0, prepend=-1) > 0
        places = np.where(is_new, np.arange(len(dates))[:, None], -1)
        return cls(logs, rows, np.maximum.accumulate(places, axis=0))

    @property
    def spans(self) -> np.ndarray:
        """The periods that each return covers, from the second date on. NaN where none ends."""
        spans = np.diff(self.last, axis=0)
        return np.where((spans > 0) & (self.last[:-1] >= 0), spans, np.nan)


def market_closes(
    closes: Mapping[str, pd.Series], calendar: Calendar, recorded: pd.Series | None
) -> pd.Series:
    """What is `recorded` stays as it is. Members are weighted by their inverse volatility."""
    dates = calendar.dates
    marks = Marks.of([closes[name] for name in calendar.leaders], dates)
    returns, spans, places = np.diff(marks.logs, axis=0), marks.spans, np.arange(len(dates) - 1)
    squares = pd.DataFrame(returns**2 / spans).ewm(halflife=_HALF_LIFE).mean()
    sizes = np.sqrt(squares.shift().fillna(squares))
    # A money market fund would otherwise be the whole market.
    sizes = sizes.clip(lower=sizes.median(axis=1), axis=0).to_numpy()
    ages = np.cumsum(marks.last[:-1] >= 0, axis=0).clip(max=_FULL_AGE)
    is_active = places[:, None] - marks.last[1:] < _ACTIVE
    weights = np.nan_to_num(is_active * ages / sizes)

    if recorded is None or recorded.empty:
        recorded = pd.Series(1.0, dates[:1])
    known = int(dates.searchsorted(recorded.index[-1], side="right"))
    logs = Marks.of([recorded], dates).logs[:, 0]
    for t in range(known - 1, len(dates) - 1):
        # A return that spans a holiday counts for what the market has not yet recorded.
        news = returns[t] - (logs[t] - logs[marks.last[t]])
        shares = np.nan_to_num(weights[t] / np.sqrt(spans[t]))
        # A day on which few trade says little, and the next makes up for it.
        logs[t + 1] = logs[t] + shares @ news / max(shares.sum(), weights[t].sum() / 2, 1e-300)
    return pd.concat([recorded, pd.Series(np.exp(logs[known:]), dates[known:])])
