"""Matching a further series, or a table of regressors, with the periods of the returns."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .series import has_zone, moment

_MOST_UNMATCHED = 0.2  # of a series' dates within the span of the returns


def is_labelled(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame | xr.DataArray)


def _is_daily(index: pd.DatetimeIndex) -> bool:
    return bool(index.tz_localize(None).normalize().is_unique)


def comparable(times: pd.Index, other: pd.Index, name: str) -> tuple[pd.Index, pd.Index]:
    """Both in one form: days if neither is finer, else instants if both have zones, else clocks."""
    dated = [isinstance(index, pd.DatetimeIndex) for index in (times, other)]
    if dated[0] != dated[1]:
        raise ValueError(
            f"{name} has {'dates' if dated[1] else 'no dates'}, but the data have "
            f"{'them' if dated[0] else 'none'}, so the two cannot be aligned. Give both a "
            f"DatetimeIndex, or pass {name} as an array with one row for each period."
        )
    if not dated[0]:
        return times, other
    if _is_daily(times) and _is_daily(other):
        return times.tz_localize(None).normalize(), other.tz_localize(None).normalize()
    if has_zone(times) and has_zone(other):
        return times, other.tz_convert(times.tz)
    clocks = times.tz_localize(None), other.tz_localize(None)
    if not (clocks[0].is_unique and clocks[1].is_unique):
        raise ValueError(
            f"Only one of {name} and the data has a time zone, and its clock repeats an hour. "
            "Give the other its zone with .tz_localize(...)."
        )
    return clocks


def positions(times: pd.Index, other: pd.Index | int, name: str) -> np.ndarray:
    """For each of `times`, its row in `other`, or -1. A number of rows matches only by position."""
    if isinstance(other, int):
        if other != len(times):
            raise ValueError(
                f"{name} has {other} rows for {len(times)} returns, and there are no dates to "
                "align them by. Give both a DatetimeIndex, or one row for each return."
            )
        return np.arange(other)
    ours, theirs = comparable(times, other, name)
    found = theirs.get_indexer(ours)
    if (found < 0).all():
        raise ValueError(
            f"{name} shares no date with the returns: it has {span(other)}, and they have "
            f"{span(times)}. Check the dates, and any times of day."
        )
    return found


def span(index: pd.Index) -> str:
    return f"{moment(index[0])} to {moment(index[-1])}"


def joined(times: pd.Index, series: pd.Series, name: str, labelled: bool) -> pd.Series:
    """The series over `times`, and over any further dates that it has within their span."""
    if labelled:
        positions(times, series.index, name)
        times = _widened(times, series.dropna().index, name)
    found = positions(times, series.index if labelled else len(series), name)
    return pd.Series(np.where(found < 0, np.nan, series.to_numpy()[found]), times)


def _widened(times: pd.Index, other: pd.Index, name: str) -> pd.Index:
    ours, theirs = comparable(times, other, name)
    inside = theirs[(theirs >= ours[0]) & (theirs <= ours[-1])]
    extra = inside.difference(ours)
    if extra.empty:
        return times
    if len(extra) > max(_MOST_UNMATCHED * len(inside), 2):
        raise ValueError(
            f"{len(extra)} of the {len(inside)} dates of {name} within the returns' span have no "
            f"return, starting with {moment(extra[0])}. Give one value for each period of the "
            "returns, with the same date."
        )
    if isinstance(times, pd.DatetimeIndex) and not has_zone(ours):
        extra = (extra + (times.tz_localize(None)[0] - ours[0])).tz_localize(times.tz)
    return times.union(extra)
