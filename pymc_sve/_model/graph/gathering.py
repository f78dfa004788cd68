"""The observed series of a model, side by side, with a row for each period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from ..._data.alignment import is_labelled, joined, span
from ..._data.periods import Rows
from ..._data.series import as_series
from ..._storage.record import OBSERVATIONS, named
from ..parts.measurements import Measurement


def gather(
    measurement: Measurement,
    data: Any,
    companions: Sequence[Any],
    name: str | None = None,
    may_be_unobserved: bool = False,
) -> Rows:
    """A companion that is None is unobserved. Messages call the main series `name`."""
    name = name or measurement.data_name
    main = _as_series(data, name, False, may_be_unobserved)
    table = main.to_frame(measurement.data_name)
    for channel, given in zip(measurement.companions, companions, strict=True):
        column: Any = np.nan
        if given is not None:
            series = _as_series(given, channel.data_name, is_labelled(data), may_be_unobserved)
            by_label = is_labelled(data) and is_labelled(given)
            column = joined(table.index, series, channel.data_name, by_label)
            if column.isna().all() and not may_be_unobserved:
                raise ValueError(
                    f"{channel.data_name} is NaN in all of {span(column.index)}. Check its dates."
                )
            table = table.reindex(column.index)
        table[channel.data_name] = column
    return Rows(table, main.index, is_labelled(data))


def gather_columns(data: Any, name: str, may_repeat: bool, may_be_unobserved: bool = False) -> Rows:
    """Observations of a state, in one column or several, under their names in the trace."""
    _refuse_variable(data, name)
    columns = {OBSERVATIONS: (data, name)}
    if len(labels := column_labels(data)) > 1:
        frame = _as_frame(data)
        columns = {
            named(OBSERVATIONS, label): (frame[label], f"The column {label!r} of {name}")
            for label in labels
        }
        if len(columns) < len(labels) or OBSERVATIONS in columns:
            raise ValueError(
                f"The columns {labels} of {name} give variables their names. Rename them, so that "
                "they differ in their letters or digits."
            )
    series = [as_series(*x, False, may_be_unobserved, may_repeat) for x in columns.values()]
    table = pd.DataFrame(np.column_stack(series), series[0].index, list(columns))
    return Rows(table, table.index, is_labelled(data))


def column_labels(data: Any) -> list[Any]:
    """A single series has none."""
    return list(_as_frame(data).columns) if np.ndim(data) == 2 and np.shape(data)[1] > 1 else []


def _as_frame(data: Any) -> pd.DataFrame:
    return pd.DataFrame(data.to_pandas() if isinstance(data, xr.DataArray) else data)


def _as_series(data: Any, name: str, sort_dates: bool, may_be_unobserved: bool) -> pd.Series:
    _refuse_variable(data, name)
    return as_series(data, name, sort_dates, may_be_unobserved)


def _refuse_variable(data: Any, name: str) -> None:
    if isinstance(data, Variable):
        raise TypeError(
            f"{name} must be the values themselves, not a pm.Data or another PyMC variable: the "
            "time grid and the default priors are fixed by them, so pm.set_data could not change "
            "them. Pass a Series or an array, and build a new model for new data."
        )
