"""Reading the returns, and any measure, that the flags ask for."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._data.calendar import Clock, UnknownClock, clock_of
from .._data.measure_checks import check_measure
from .._data.periods import Rows, in_spans
from .._data.prices.cells import Hints
from .._data.prices.ohlc import read_ohlc
from .._data.prices.ranges import doubt_about, range_variance
from .._data.prices.reader import UnreadableFile, log_returns, read_table
from .._data.schedule import DAY, usual_gap
from .._data.series import moment
from .._data.spacing import span_in_words
from .._data.stale import Zeros
from .._support.checks import warn
from .flags import READER_OPTIONS
from .messages import Notes, one_line

FEWEST_RETURNS = 10


@dataclass(frozen=True)
class Data:
    prices: pd.Series
    returns: pd.Series
    measure: pd.Series | None
    has_ranges: bool
    zeros: Zeros
    why_no_ranges: str = ""

    @cached_property
    def is_stale(self) -> pd.Series:
        """By period of the model: the returns' dates, less shut days, plus skipped ones."""
        rows, stale, _ = in_spans(
            Rows(self.returns.to_frame(), self.returns.index, True), self.zeros
        )
        return pd.Series(stale, rows.table.index)

    @property
    def summary(self) -> str:
        beside = " and their ranges" if self.has_ranges else " and measures"
        beside = "" if self.measure is None else beside
        return f"{len(self.returns)} log returns{beside}, {span(self.returns)}"

    @property
    def arguments(self) -> dict[str, Any]:
        """For the model function."""
        return {"zeros": self.zeros} | ({} if self.measure is None else {"realized": self.measure})

    @property
    def stale_note(self) -> str:
        stale, notes = self.is_stale, []
        if shut := len(self.returns.index.difference(stale.index)):
            notes.append(f"The market was shut on {shut} of the dates, so they are left out.")
        if stale.any():
            notes.append(
                f"{stale.sum()} of the {len(stale)} periods have no fresh price, so the next "
                "return spans them."
            )
        return " ".join(notes)

    @property
    def period_note(self) -> str:
        """How long a period is, where the dates give it no name, as when many zeros are dropped."""
        dates = self.is_stale.index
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
        return clock_of(self.is_stale.index)


def span(series: pd.Series) -> str:
    return f"{series.index[0]:%Y-%m-%d} to {series.index[-1]:%Y-%m-%d}"


def read(options: Namespace, ranges: bool) -> Data:
    prices, measure = _with_ranges(options) if ranges else _with_any_column(options)
    print(f"Read {len(prices)} prices from {prices.name!r}, {span(prices)}.")
    given = log_returns(prices).loc[options.start : options.end]
    returns, zeros = as_flagged(given, options.zeros)
    if measure is not None:
        measure = measure.drop(given.index.difference(returns.index), errors="ignore")
    if len(returns) < FEWEST_RETURNS:
        raise ValueError(
            f"{len(returns)} returns are too few to fit; at least {FEWEST_RETURNS} are needed. "
            f"The prices run from {span(prices)}; check --start and --end."
        )
    return Data(prices, returns, measure, ranges, zeros)


def as_flagged(returns: pd.Series, flag: Zeros | Literal["drop"]) -> tuple[pd.Series, Zeros]:
    """The returns that --zeros leaves, and the model's rule for them."""
    if flag != "drop":
        return returns, flag
    # A price that never changes has an error of its own.
    return (returns[returns != 0] if returns.any() else returns), "keep"


def note_on_last_price(is_stale: pd.Series) -> str:
    if not is_stale.iloc[-1] or is_stale.all():
        return ""
    return (
        f"The price has not changed since {moment(is_stale.index[~is_stale][-1])}, so the losses "
        "include its unseen move since then."
    )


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
    if options.zeros == "drop":
        measure = measure.reindex(data.returns.index)
    return replace(data, measure=measure, has_ranges=True)


def _with_ranges(options: Namespace) -> tuple[pd.Series, Any]:
    given = {name: getattr(options, name) for name in READER_OPTIONS if name != "column"}
    bars = read_ohlc(options.prices, **given)
    # Only the fitted periods' faults are worth a warning. The first needs the close before it.
    first = max(len(bars) - len(bars.loc[options.start :]) - 1, 0)
    used = bars.iloc[first:].loc[: options.end]
    return bars["close"], range_variance(used) if len(used) > 1 else None


def _with_any_column(options: Namespace) -> tuple[pd.Series, pd.Series | None]:
    hints = Hints(*(getattr(options, name) for name in Hints._fields))
    arguments = (options.column, options.decimal, options.repeated)
    table, name = read_table(options.prices, hints, *arguments, measure=options.realized)
    return table["price"].rename(name), table.get("measure")
