"""The recent past that a forecast carries for its plot.

It is kept in attributes, since a further dimension would change every table made from a forecast.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data.calendar import UnknownClock, clock_of
from .annual import typical_size
from .fit import Draws

_SHORTEST, _LONGEST, _HORIZONS = 40, 500, 3
_QUANTILES = ("past_lower", "past", "past_upper")


def attach_past(forecasts: xr.Dataset, fit: Draws) -> None:
    problem = fit.structure.problem
    recent = slice(-int(np.clip(_HORIZONS * forecasts.sizes["horizon"], _SHORTEST, _LONGEST)), None)
    index = problem.series.index
    common: dict[str, Any] = {"typical_size": typical_size(problem.per_period)}
    if "date" in forecasts.coords:
        common["past_dates"] = index[recent].as_unit("us").asi8
    with suppress(UnknownClock):
        common["periods_per_year"] = clock_of(index).periods_per_year
    for name, variable in forecasts.items():
        variable.attrs |= common | {"first_value": variable.values.flat[0]}
        if name in problem.data:
            variable.attrs["past"] = problem.data[name].to_numpy()[recent]
        elif (bands := fit.past_bands(str(name), recent)) is not None:
            variable.attrs |= dict(zip(_QUANTILES, bands, strict=True))


def attached_past(variable: xr.DataArray) -> dict[str, Any]:
    """Nothing, if the values have since been scaled or cut, and so no longer join their past."""
    return variable.attrs if variable.attrs.get("first_value") == variable.values.flat[0] else {}


def past_of(variable: xr.DataArray) -> pd.DataFrame:
    """By date, or by period up to zero: `past`, and for what is not observed its 95% band."""
    known = attached_past(variable)
    table = pd.DataFrame({name: np.ravel(known[name]) for name in _QUANTILES if name in known})
    if "date" in variable.coords and len(table):
        return table.set_axis(pd.to_datetime(np.ravel(known["past_dates"]), unit="us"))
    return table.set_axis(range(1 - len(table), 1))
