"""Reading the returns, and any measure, that the flags ask for."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.calendar import Clock, UnknownClock, clock_of
from .._data.measure_checks import RANGE_NOISE, check_measure
from .._data.prices.cells import Hints
from .._data.prices.ohlc import read_ohlc
from .._data.prices.ranges import doubt_about, range_variance
from .._data.prices.reader import UnreadableFile, log_returns, read_table
from .._data.schedule import DAY, usual_gap
from .._data.series import has_many_zeros, moment
from .._data.spacing import span_in_words
from .._support.checks import warn
from .arguments import READER_OPTIONS
from .messages import Notes, one_line

FEWEST_RETURNS = 10


@dataclass(frozen=True)
class Data:
    prices: pd.Series
    returns: pd.Series
    measure: pd.Series | None
    has_ranges: bool
    why_no_ranges: str = ""

    @property
    def summary(self) -> str:
        beside = " and their ranges" if self.has_ranges else " and measures"
        beside = "" if self.measure is None else beside
        return f"{len(self.returns)} log returns{beside}, {span(self.returns)}"

    @property
    def measure_arguments(self) -> dict[str, Any]:
        """For the model function."""
        if self.measure is None:
            return {}
        return {"realized": self.measure, "realized_sd": RANGE_NOISE if self.has_ranges else None}

    @property
    def period_note(self) -> str:
        """How long a period is, where the dates give it no name, as when many zeros are dropped."""
        dates = self.returns.index
        with suppress(UnknownClock):
            if clock_of(dates).period != "period":
                return ""
        days = dates[[0, -1]].date
        if usual_gap(dates) < DAY:
            length = span_in_words(usual_gap(dates).total_seconds())
        elif dates.day_of_week.max() < 5:
            length = f"{np.busday_count(*days) / (len(dates) - 1):.1f} trading days"
        else:
            length = f"{(days[1] - days[0]).days / (len(dates) - 1):.1f} days"
        return f"A period here runs from one fitted price to the next, which is about {length}."

    def without_ranges(self) -> "Data":
        return replace(self, measure=None, has_ranges=False) if self.has_ranges else self

    def clock(self, periods_per_year: float | None) -> Clock:
        if periods_per_year is not None:
            return Clock(periods_per_year, "as given")
        return clock_of(self.returns.index)


def span(series: pd.Series) -> str:
    return f"{series.index[0]:%Y-%m-%d} to {series.index[-1]:%Y-%m-%d}"


def read(options: Namespace, ranges: bool) -> Data:
    prices, measure = _with_ranges(options) if ranges else _with_any_column(options)
    print(f"Read {len(prices)} prices from {prices.name!r}, {span(prices)}.")
    returns = log_returns(prices).loc[options.start : options.end]
    idle = idle_periods(returns, options.zeros)
    warn_of_idle(idle, len(returns))
    returns = returns.drop(idle)
    measure = None if measure is None else measure.drop(idle, errors="ignore")
    if len(returns) < FEWEST_RETURNS:
        raise ValueError(
            f"{len(returns)} returns are too few to fit; at least {FEWEST_RETURNS} are needed. "
            f"The prices run from {span(prices)}; check --start and --end."
        )
    return Data(prices, returns, measure, ranges)


def warn_of_idle(idle: pd.Index, periods: int) -> None:
    if len(idle):
        excess = (1 - len(idle) / periods) ** -0.5 - 1
        warn(
            f"The price did not change in {len(idle)} of the {periods} periods, the first on "
            f"{moment(idle[0])}. They are left out, as if the market was closed. If it was open, "
            f"a period's volatility is overstated by about {excess:.0%}; --zeros keep fits them."
        )


def idle_periods(returns: pd.Series, zeros: str | None, judged: int = 0) -> pd.Index:
    """Runs of them make the likelihood unbounded. So many of the last periods decide, or all."""
    is_dropping = zeros == "drop" or (zeros is None and has_many_zeros(returns.iloc[-judged:]))
    # A price that never changes has an error of its own.
    return returns.index[(returns == 0) & (is_dropping and returns.any())]


def read_with_any_ranges(options: Namespace) -> Data:
    """Ranges that cannot be used are no reason to stop, since the closes will do."""
    data = read(options, ranges=False)
    if options.no_ranges or options.realized is not None or options.column is not None:
        return data
    try:
        with Notes(quiet=True) as notes:
            _, measure = _with_ranges(options)
        with Notes(quiet=True) as doubts:
            check_measure(data.returns, measure.reindex(data.returns.index), "the ranges", False)
    except UnreadableFile as error:  # Its closes were read.
        return replace(data, why_no_ranges=one_line(error.cause[0].upper() + error.cause[1:]))
    except ValueError as error:
        return replace(data, why_no_ranges=one_line(error))
    if doubt := doubt_about(measure) or ("They do not match the returns." if doubts.texts else ""):
        return replace(data, why_no_ranges=doubt)
    for text in notes.texts:
        warn(text)
    return replace(data, measure=measure, has_ranges=True)


def _with_ranges(options: Namespace) -> tuple[pd.Series, Any]:
    given = {name: getattr(options, name) for name in READER_OPTIONS if name != "column"}
    bars = read_ohlc(options.prices, **given)
    # Only the fitted periods' faults are worth a warning. The first needs the close before it.
    first = max(len(bars) - len(bars.loc[options.start :]) - 1, 0)
    used = bars.iloc[first:].loc[: options.end]
    if len(used) > 1:
        used = used.drop(idle_periods(log_returns(used["close"]), options.zeros))
    return bars["close"], range_variance(used) if len(used) > 1 else None


def _with_any_column(options: Namespace) -> tuple[pd.Series, pd.Series | None]:
    hints = Hints(*(getattr(options, name) for name in Hints._fields))
    arguments = (options.column, options.decimal, options.repeated)
    table, name = read_table(options.prices, hints, *arguments, measure=options.realized)
    return table["price"].rename(name), table.get("measure")
