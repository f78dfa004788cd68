"""Turning the user's data into a checked pandas Series, oldest first."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._support.checks import warn

_ZONE = "pymc_sve_zone"
_SUSPICIOUS_DEVIATIONS = 20


def moment(time: pd.Timestamp) -> str:
    return str(time).removesuffix(" 00:00:00")


def label(index: pd.Index, position: int) -> str:
    """A period as a message should name it."""
    if isinstance(index, pd.DatetimeIndex):
        return f"{moment(index[position])} (position {position})"
    if index[position] == position:
        return f"position {position}"
    return f"label {index[position]} (position {position})"


def as_series(
    data: Any,
    name: str,
    sort_dates: bool = False,
    may_be_unobserved: bool = False,
    may_repeat: bool = False,
) -> pd.Series:
    """Floats, NaN where unobserved, on an increasing index of dates or numbers."""
    if isinstance(data, xr.DataArray) and data.ndim == 1:
        data = data.to_series()
    index = (
        _restore_zone(data.index, data.attrs)
        if isinstance(data, pd.Series | pd.DataFrame)
        else None
    )
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    array = np.asarray(data)
    if array.ndim == 0:
        raise TypeError(f"{name} must be a pandas Series, an array or a list, not {data!r}.")
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] != 1):
        columns = f" with columns {list(data.columns)}" if isinstance(data, pd.DataFrame) else ""
        raise ValueError(f"{name} has shape {array.shape}{columns}. Pass one column.")
    if array.size == 0:
        raise ValueError(f"{name} is empty. Check the dates or rows that you selected.")
    index = pd.RangeIndex(len(array)) if index is None else _time_index(index, name)
    if index.has_duplicates and not may_repeat:
        repeat = label(index, int(index.duplicated().argmax()))
        raise ValueError(f"{name} has a repeated date: {repeat}. Keep one value for each date.")
    values = _floats(array.reshape(-1), index, name)
    if np.isinf(values).any():
        raise ValueError(
            f"{name} is infinite at {label(index, int(np.isinf(values).argmax()))}. A price of "
            "zero does this; correct the value, or set it to NaN to leave it unobserved."
        )
    if np.isnan(values).all() and not may_be_unobserved:
        raise ValueError(f"{name} is all NaN, so there is nothing to fit. Check how it was read.")
    series = pd.Series(values, index=index)
    if sort_dates and isinstance(index, pd.DatetimeIndex):
        return series.sort_index()
    if not index.is_monotonic_increasing:
        # Sorting returns could hide that their signs were flipped by differencing backwards.
        position = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"{name} is not in order, oldest first: {label(index, position)} follows "
            f"{label(index, position - 1)}. Sort with .sort_index(), before taking differences."
        )
    return series


def _floats(array: np.ndarray, index: pd.Index, name: str) -> np.ndarray:
    if array.dtype.kind in "iufb":
        return array.astype(np.float64)
    if array.dtype.kind in "cmM":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values.")
    numbers = pd.to_numeric(pd.Series(array), errors="coerce").to_numpy(float, na_value=np.nan)
    unreadable = np.isnan(numbers) & ~pd.isna(array)
    if unreadable.any():
        position = int(unreadable.argmax())
        raise TypeError(
            f"{name} holds {str(array[position])!r} at {label(index, position)}, which is not "
            "a number. Correct it, or set it to NaN to leave it unobserved."
        )
    return numbers


def _time_index(index: pd.Index, name: str) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif not (isinstance(index, pd.DatetimeIndex) or index.dtype.kind in "iufm"):
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
        except (ValueError, TypeError):
            raise ValueError(
                f"The index of {name} holds labels such as {index[0]!r}, whose order in time is "
                "unknown. Convert it with pd.to_datetime, or pass the values alone, oldest first."
            ) from None
    if index.hasnans:
        raise ValueError(f"{name} has no date at position {index.isna().argmax()}. Drop that row.")
    return index.rename(None)


def has_zone(index: pd.Index) -> bool:
    return getattr(index, "tz", None) is not None


def repeats_an_hour(index: pd.Index) -> bool:
    """Whether increasing times run backwards or stand still on their zone's clock."""
    local = index.tz_localize(None) if has_zone(index) else index
    return not (local.is_unique and local.is_monotonic_increasing)


def without_zone(series: pd.Series, utc: bool = False) -> pd.Series:
    """netCDF has no time zones. Keep the local clock, unless it repeats an hour or `utc` is set."""
    if not has_zone(series.index):
        return series
    return (
        series.tz_convert(None)
        if utc or repeats_an_hour(series.index)
        else series.tz_localize(None)
    )


def with_zone_noted(series: pd.Series) -> pd.Series:
    """On the local clock, unless that is ambiguous, with a note that lets `as_series` undo it."""
    if not has_zone(series.index):
        return series
    local = series.tz_localize(None)
    local.attrs[_ZONE] = str(series.index.tz)
    is_ambiguous = local.index.tz_localize(series.index.tz, ambiguous="NaT").hasnans
    return series if is_ambiguous else local


def _restore_zone(index: pd.Index, attrs: dict[Any, Any]) -> pd.Index:
    if _ZONE in attrs and isinstance(index, pd.DatetimeIndex) and not has_zone(index):
        # The note may be stale, or name a zone in a way that pandas cannot read.
        with suppress(Exception):
            return index.tz_localize(attrs[_ZONE])
    return index


def check_varies(series: pd.Series, name: str) -> None:
    if series.count() > 1 and series.max() - series.min() <= 1e-12 * series.abs().max():
        raise ValueError(
            f"{name} is constant: every value is {series.max():g}, so there is nothing to fit. "
            "Check that this is the right column."
        )


def check_returns(returns: pd.Series, has_heavy_tails: bool) -> None:
    """Refuse prices, and warn of what is probably a fault in the data."""
    values = returns.dropna().to_numpy()
    if len(values) < 3:
        return
    if values.min() > 0:
        steadiness = values.mean() / max(np.abs(np.diff(values)).mean(), 1e-300)
        if len(values) >= 30 or steadiness > (5 if len(values) >= 8 else 20):
            raise ValueError(
                f"returns look like prices: all {len(values)} values are positive, from "
                f"{values.min():g} to {values.max():g}. Pass log_returns(prices)."
            )
    sizes = np.sort(np.abs(values))
    typical = np.sqrt(np.mean(sizes[: max(1, int(0.98 * len(sizes)))] ** 2))
    extreme = np.flatnonzero(returns.abs() > _SUSPICIOUS_DEVIATIONS * typical)
    if len(values) >= 10 and len(extreme):
        days = ", ".join(f"{returns.iloc[i]:.3g} on {label(returns.index, i)}" for i in extreme[:3])
        effect = "are taken as far tails" if has_heavy_tails else "will dominate the fit"
        warn(
            f"Returns of over {_SUSPICIOUS_DEVIATIONS} times the typical size {effect}: {days}. "
            "For a split or an error, use adjusted prices or set the return to NaN."
        )
