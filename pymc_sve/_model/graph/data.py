"""The observed series of a model, side by side, with a row for each period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ..._data.alignment import is_labelled, joined, span
from ..._data.periods import Rows
from ..._data.series import as_series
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


def _as_series(data: Any, name: str, sort_dates: bool, may_be_unobserved: bool) -> pd.Series:
    if isinstance(data, Variable):
        raise TypeError(
            f"{name} must be the values themselves, not a pm.Data or another PyMC variable: the "
            "time grid and the default priors are fixed by them, so pm.set_data could not change "
            "them. Pass a Series or an array, and build a new model for new data."
        )
    return as_series(data, name, sort_dates, may_be_unobserved)
