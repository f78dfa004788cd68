"""Forecasts, and the risk measures that follow from them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._data.schedule import dates_after
from .._data.series import has_zone, repeats_an_hour
from .._model.parts.kernels import MOST_STEPS
from .._model.problem import Problem
from .._multilevel.terms import flatten
from .._storage.record import MEMORY
from .._support.checks import Seed, warn, whole_number
from .._support.memory import check_memory
from .fit import Fit
from .future import check_kernel_matches, with_future
from .past import attach_past
from .replicates import replicate


def forecast(
    idata: Any,
    horizon: int,
    *,
    mean_regressors: Any = None,
    variance_regressors: Any = None,
    future: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Continue every posterior draw, with its whole memory, for `horizon` periods.

    `idata` is a trace, a multilevel result, or the Dataset that its `expectation` passes on.
    The result has `returns` (or `observations`), any `realized`, `volatility` and `V` over (chain,
    draw, horizon). A model with regressors needs their values: a row for each period ahead, or a
    dated table, from which the rows that continue the fitted data are taken.

    `future` gives the same for whatever else differs by period: a vector `r`, or a `pm.Data` that
    `r`, an equation or an observation uses. It has each by name, as values or as an expression.

    If the data had dates, `date` runs along `horizon`. It is that of dated regressors, or else
    continues the data's pattern, which does not foresee holidays.
    """
    horizon = whole_number("horizon", horizon, 1)
    fit = Fit(idata, model, random_seed)
    result = _continued(fit, horizon, (mean_regressors, variance_regressors), future)
    if not isinstance(idata, xr.Dataset):  # One side's draws have weights, and are never plotted.
        attach_past(result, fit.structure.problem, fit.draws)
    return result


def repeated_forecast(fit: Fit, horizon: int, repeats: int) -> xr.Dataset:
    """With so many paths for each posterior draw, for a model without regressors."""
    result = xr.concat([_continued(fit, horizon, (None, None)) for _ in range(repeats)], "draw")
    attach_past(result, fit.structure.problem, fit.draws)
    return result


def _continued(fit: Fit, horizon: int, tables: tuple[Any, Any], future: Any = None) -> xr.Dataset:
    entropy = int(fit.rng.integers(2**63))
    problem = fit.structure.problem
    check_forecast_size(problem, horizon, fit.draws.sizes["chain"] * fit.draws.sizes["draw"])
    regressors, given_dates = problem.regressors.ahead(tables, problem.times, horizon)
    dates = _dates(problem, given_dates, horizon)
    structure = with_future(fit, future, horizon)
    longer = replace(problem, grid=replace(problem.grid, periods=len(problem.data) + horizon))
    check_kernel_matches(longer, map(structure.setting, fit.spread(20, structure.free_names)))
    arrays = replicate(structure, fit.draws, entropy, horizon, regressors)
    # One side of a coupled draw may have exploded before the data end; it has no weight.
    started = np.isfinite(flatten(fit.draws[MEMORY])).all(axis=-1)
    if exploded := int(np.sum(np.isnan(arrays["V"][..., -1]) & started)):
        warn(
            f"{exploded} forecast paths explode, and are NaN from there on. Use a shorter horizon, "
            "or fit at a higher level."
        )
    coords = {name: fit.draws.get_index(name) for name in ("chain", "draw")}
    variables = {name: (("chain", "draw", "horizon"), array) for name, array in arrays.items()}
    result = xr.Dataset(variables, coords | {"horizon": np.arange(1, horizon + 1)})
    return result if dates is None else result.assign_coords(date=("horizon", dates))


def check_forecast_size(problem: Problem, horizon: int, paths: int, copies: float = 1.2) -> None:
    """`copies` allows for the work that is done on the result."""
    most = (MOST_STEPS >> problem.grid.level) - len(problem.data)
    whole_number(f"At level {problem.grid.level}, horizon", horizon, 1, most)
    size = 8 * copies * paths * horizon * (problem.data.shape[1] + 2)
    check_memory(
        size, f"{paths:,} paths of {horizon:,} periods", "Use a shorter horizon, or fewer draws."
    )


def _dates(
    problem: Problem, dates: pd.DatetimeIndex | None, horizon: int
) -> pd.DatetimeIndex | None:
    times, index = problem.times, problem.series.index
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if dates is None:
        return dates_after(index, horizon)
    if has_zone(dates) and has_zone(times):
        dates = dates.tz_convert("UTC" if repeats_an_hour(times) else times.tz)
    return dates.tz_localize(None)
