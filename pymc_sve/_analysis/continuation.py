"""Joining later data to the fitted ones, once they are known to follow them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from .._data.alignment import is_labelled
from .._data.follows import check_follows, check_no_days_skipped, check_return_sizes
from .._data.regressor_rows import Times
from .._data.series import has_zone, moment, repeats_an_hour, without_zone
from .._data.spacing import check_spacing
from .._model.graph.data import gather
from .._model.parts.kernels import MOST_STEPS, check_size
from .._model.problem import Problem
from .._support.checks import warn

_OVERLAP = 5


def continued(
    problem: Problem, new_data: Any, realized: Any, regressors: tuple[Any, Any]
) -> tuple[Problem, pd.DataFrame, Times]:
    """The problem of the old and the new data together, the new data, and their periods."""
    whole, new, times = appended(problem, new_data, realized, regressors)
    check_size(len(whole.data), problem.grid.level)
    # The kernel is fitted to the longest grid, so that no result depends on how many data follow.
    # Only a power is sure to be matched over so many steps.
    most = MOST_STEPS >> problem.grid.level if problem.grid.kernel.is_power else len(whole.data)
    return replace(whole, grid=replace(problem.grid, periods=most)), new, times


def appended(
    problem: Problem,
    new_data: Any,
    realized: Any,
    regressors: tuple[Any, Any],
    is_tracked: bool = False,
) -> tuple[Problem, pd.DataFrame, Times]:
    """The same, on the old grid. A tracker takes a few periods at a time, and keeps them."""
    measurement, labelled = problem.measurement, is_labelled(new_data)
    if realized is not None and not measurement.companions:
        raise ValueError("The model was fitted without a measure. Leave realized out.")
    if realized is None and measurement.companions:
        warn(
            "The model was fitted with a measure, and the new periods are taken to have none, so "
            "their predictions lose by it. Pass theirs as realized=..."
        )
    companions = [realized] * len(measurement.companions)
    zoned = gather(measurement, new_data, companions, "new_data", may_be_unobserved=is_tracked)
    new = without_zone(zoned, utc=repeats_an_hour(problem.times))
    _check_new_data(problem, zoned[problem.data_name], new[problem.data_name], labelled)
    if is_tracked:
        _check_tracked(problem, zoned[problem.data_name])
    if realized is not None and new.iloc[:, 1:].notna().any(axis=None):
        measurement.check_companions(new, problem.defaulted)
        for channel in measurement.companions:
            channel.check_continuation(problem.data[channel.data_name], new[channel.data_name])
    times = Times(zoned.index, labelled)
    outside = problem.regressors.continued(regressors, problem.times, times)
    whole = pd.DataFrame(np.vstack([problem.data.to_numpy(), new.to_numpy()]), columns=new.columns)
    if not labelled:
        new.index = whole.index[-len(new) :]
    return replace(problem, data=whole, regressors=outside), new, times


def _check_tracked(problem: Problem, new: pd.Series) -> None:
    """What would spoil one backtest would spoil all of a tracker's later days."""
    if isinstance(problem.times, pd.DatetimeIndex):
        if not isinstance(new.index, pd.DatetimeIndex):
            raise ValueError(
                "The tracker has dates, and new_data has none, so a repeated or skipped period "
                "could not be told. Pass a Series with dates, such as returns.iloc[-1:]."
            )
        check_no_days_skipped(problem.times, new.index, "new_data")
    check_return_sizes(problem.series.to_numpy(), new)


def _check_new_data(problem: Problem, zoned: pd.Series, new: pd.Series, labelled: bool) -> None:
    old = problem.series
    # The labels may be on two clocks, so zoned times are compared as they were given.
    if has_zone(problem.times) and has_zone(zoned.index):
        last, first = problem.times[-1], zoned.index[0]
    else:
        last, first = old.index[-1], without_zone(zoned.iloc[:1]).index[0]
    dated = [isinstance(series.index, pd.DatetimeIndex) for series in (old, new)]
    if labelled and dated[0] == dated[1] and first <= last:
        raise ValueError(
            f"new_data overlaps the fitted data: it starts at {moment(first)}, and they end at "
            f"{moment(last)}. Pass only what came later."
        )
    if _repeats_the_end(old.to_numpy(), new.to_numpy()):
        raise ValueError(
            "new_data overlaps the fitted data: it repeats their last values. Pass only what "
            "came later."
        )
    if all(dated) and (fault := check_follows(problem.times, zoned.index, "new_data")):
        warn(
            f"{fault} The parameters are per period, so pass one row for each period that follows, "
            "with NaN for any that is unknown."
        )
    check_spacing(new.index, "new_data")
    problem.measurement.check_continuation(old, new)


def _repeats_the_end(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether `new` holds the last values of `old`, for data with no dates to go by."""
    for length in range(min(_OVERLAP, len(old), len(new)), 1, -1):
        tail = old[-length:]
        windows = sliding_window_view(new if length == _OVERLAP else new[:length], length)
        # Counts can repeat by chance; a run of distinct fractions cannot.
        if len(set(tail[tail % 1 > 0])) == length and (windows == tail).all(axis=1).any():
            return True
    return False
