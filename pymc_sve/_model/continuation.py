"""Joining later data to the fitted ones, once they are known to follow them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from .._data.alignment import comparable
from .._data.follows import check_follows, check_return_sizes, repeated_period
from .._data.periods import Rows, masked
from .._data.real_time import following
from .._data.regressor_rows import Times
from .._data.series import has_zone, moment, repeats_an_hour, without_zone
from .._data.skipped import skipped_after
from .._data.spacing import check_spacing
from .._data.stale import is_shut_after, stale_among
from .._support.checks import warn
from .graph.gathering import gather, gather_columns
from .parts.kernels import MOST_STEPS, check_size
from .problem import Problem

_OVERLAP = 5


def continued(
    problem: Problem, new_data: Any, realized: Any, regressors: tuple[Any, Any]
) -> tuple[Problem, pd.DataFrame, Times]:
    """The problem of the old and the new data together, the new data, and their periods."""
    whole, new, rows = appended(problem, new_data, realized, regressors)
    grid = problem.grid.continued(len(new), rows.lengths)
    check_size(grid.periods, grid.level)
    # The kernel is fitted to the longest grid, so that no result depends on how many data follow.
    # Only a power is sure to be matched over so many steps.
    most = MOST_STEPS >> grid.level if grid.kernel.is_power else grid.periods
    return replace(whole, grid=replace(grid, periods=most)), new, rows.times


def appended(
    problem: Problem,
    new_data: Any,
    realized: Any,
    regressors: tuple[Any, Any],
    settled: int | None = None,
) -> tuple[Problem, pd.DataFrame, Rows]:
    """The same, on the old grid. There may be no new periods, if the market was shut in all.

    A tracker says how many of its periods are `settled`. A zero after those may yet prove stale.
    """
    measurement, is_tracked = problem.measurement, settled is not None
    rows = _new_rows(problem, new_data, realized, is_tracked)
    if rows.table.empty:
        return problem, rows.table, rows
    table = np.vstack([problem.data.to_numpy(), rows.table.to_numpy()])
    is_known = np.append(problem.stale, rows.is_added & measurement.moves_price)
    stale = is_known | stale_among(is_known | (table[:, 0] == 0), problem.zeros)
    fixed = slice(len(problem.data) if settled is None else settled)
    stale[fixed] = problem.stale[fixed]
    data = masked(pd.DataFrame(table, columns=rows.table.columns), stale)
    whole, later = replace(problem, data=data, stale=stale), slice(len(problem.data), None)
    index = without_zone(rows.table, utc=repeats_an_hour(problem.times)).index
    new = data[later].set_axis(index) if rows.labelled else data[later]
    sizes = new.assign(**{problem.data_name: whole.per_period[later].to_numpy()})
    _check_values(problem, sizes, is_tracked)
    outside = problem.regressors.continued(regressors, problem.times, rows.times)
    if realized is None and problem.measures:
        warn(
            "The model was fitted with a measure, and the new periods have none, so their "
            "predictions lose by it. Pass theirs as realized=..., with NaN for any that is unknown."
        )
    return replace(whole, regressors=outside), new, rows


def _new_rows(problem: Problem, new_data: Any, realized: Any, is_tracked: bool) -> Rows:
    """One for each period that follows."""
    measurement, old = problem.measurement, problem.times
    if realized is not None and not problem.measures:
        raise ValueError("The model was fitted without a measure. Leave realized out.")
    if measurement.moves_price:
        companions = [realized] * len(measurement.companions)
        rows = gather(measurement, new_data, companions, "new_data", may_be_unobserved=is_tracked)
    else:
        rows = _new_columns(problem, new_data)
    dated = [isinstance(index, pd.DatetimeIndex) for index in (old, rows.given)]
    if is_tracked and dated == [True, False]:
        raise ValueError(
            "The tracker has dates, and new_data has none, so a repeated or skipped period "
            "could not be told. Pass a Series with dates, such as returns.iloc[-1:]."
        )
    is_comparable = rows.labelled and dated[0] == dated[1]
    _check_no_overlap(problem, rows, is_comparable)
    if problem.time_unit:
        return following(rows, problem.time_unit, old) if is_comparable else rows
    if problem.zeros != "keep":
        rows = rows.without(is_shut_after(old, rows.main))
    if not all(dated) or rows.table.empty:
        return rows
    if is_tracked and realized is not None:
        _check_measure_is_fresh(rows, realized)
    if problem.zeros != "keep" or is_tracked or not measurement.moves_price:
        rows = rows.adding(skipped_after(old, rows.table.index))
    # A tracker refuses whatever is warned of, unless it is told to accept it.
    is_meant = is_tracked or (measurement.moves_price and problem.zeros == "keep")
    if fault := check_follows(old, rows.table.index, "new_data"):
        message = (
            f"{fault} The parameters are per period, so pass one row for each period that follows, "
            "with NaN for any that is unknown."
        )
        if not is_meant:
            raise ValueError(message)
        warn(message)
    check_spacing(without_zone(rows.table, utc=repeats_an_hour(old)).index, "new_data", is_meant)
    return rows


def _new_columns(problem: Problem, new_data: Any) -> Rows:
    may_repeat = bool(problem.time_unit and problem.time_unit.is_given)
    rows, names = gather_columns(new_data, "new_data", may_repeat, True), list(problem.data)
    if not rows.labelled and rows.table.shape[1] == len(names):
        return rows._replace(table=rows.table.set_axis(names, axis=1))
    if set(rows.table) != set(names):
        raise ValueError(
            f"new_data gives {list(rows.table)}, and the model has {names}. Pass the fitted "
            "columns, with NaN where one is unobserved."
        )
    return rows._replace(table=rows.table[names])


def _check_no_overlap(problem: Problem, rows: Rows, is_comparable: bool) -> None:
    old, new = problem.series, rows.main
    # The labels may be on two clocks, so zoned times are compared as they were given.
    if has_zone(problem.times) and has_zone(new.index):
        last, first = problem.times[-1], new.index[0]
    else:
        last, first = old.index[-1], without_zone(new.iloc[:1]).index[0]
    is_dated = is_comparable and not problem.time_unit and isinstance(new.index, pd.DatetimeIndex)
    repeat = repeated_period(problem.times, new.index) if is_dated else None
    if (is_comparable and first <= last) or repeat == 0:
        raise ValueError(
            f"new_data overlaps the fitted data: it starts at {moment(first)}, and they end at "
            f"{moment(last)}. Pass only what came later."
        )
    if repeat:
        raise ValueError(
            f"new_data has two values on the day of {moment(new.index[repeat])}, and the fitted "
            "data have one a day at most. Pass one return for each period."
        )
    if _repeats_the_end(old.to_numpy(), new.to_numpy()):
        raise ValueError(
            "new_data overlaps the fitted data: it repeats their last values. Pass only what "
            "came later."
        )


def _check_measure_is_fresh(rows: Rows, realized: Any) -> None:
    """A measure that has not arrived yet would be lost for good."""
    if isinstance(dates := getattr(realized, "index", None), pd.DatetimeIndex):
        ours, theirs = comparable(rows.table.index, dates.sort_values(), "realized")
        if theirs[-1] < ours[-1]:
            warn(
                f"realized ends at {moment(dates.max())}, before new_data does. Pass the later "
                "measures too, with NaN for any that is unknown."
            )


def _check_values(problem: Problem, new: pd.DataFrame, is_tracked: bool) -> None:
    """Its returns are scaled to one period's size."""
    measurement, main = problem.measurement, new[problem.data_name]
    if is_tracked:
        check_return_sizes(problem.per_period.to_numpy(), main)
    measurement.check_continuation(problem.per_period, main)
    if new.iloc[:, 1:].notna().any(axis=None):
        measurement.check_companions(new, problem.defaulted)
        for channel in measurement.companions:
            channel.check_continuation(problem.data[channel.data_name], new[channel.data_name])


def _repeats_the_end(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether `new` holds the last values of `old`, for data with no dates to go by."""
    for length in range(min(_OVERLAP, len(old), len(new)), 1, -1):
        tail = old[-length:]
        windows = sliding_window_view(new if length == _OVERLAP else new[:length], length)
        # Counts can repeat by chance; a run of distinct fractions cannot.
        if len(set(tail[tail % 1 > 0])) == length and (windows == tail).all(axis=1).any():
            return True
    return False
