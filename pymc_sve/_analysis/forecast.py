"""Forecasts of the periods after the data."""

import math
from collections.abc import Mapping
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
from .fit import latest_draws
from .past import attach_past
from .simulation import Simulation


def forecast(
    idata: Any,
    horizon: int,
    *,
    paths: int | None = None,
    mean_regressors: Any = None,
    variance_regressors: Any = None,
    future: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Continue every posterior draw, with its whole memory, for `horizon` periods.

    `idata` is a trace, a `Tracker`, a multilevel result, or what its `expectation` passes on.
    Each draw gets one path, or as many as it takes to make at least so many `paths` in all.

    The result has `returns` (or `observations`), `V`, and any `realized` or `volatility`, over
    (chain, draw, horizon). A model with regressors needs their values: a row for each period ahead,
    or a dated table, from which the rows that continue the fitted data are taken.

    `future` gives the same for whatever else differs by period: a vector `r` or `sigma`, or a
    `pm.Data` that those, an equation or an observation use. It has each by name, as values or as an
    expression.

    If the data had dates, `date` runs along `horizon`. It is that of dated regressors, or else
    continues the data's pattern, which does not foresee holidays.
    """
    horizon = whole_number("horizon", horizon, 1)
    paths = None if paths is None else whole_number("paths", paths, 1)
    if (
        (is_side := isinstance(idata, xr.Dataset))
        and paths is not None
        and "sve_level" in idata.attrs
    ):
        raise ValueError("Inside expectation each draw needs just one path. Leave paths out.")
    fit = latest_draws(idata, model, random_seed)
    problem, sizes = fit.structure.problem, fit.draws.sizes
    repeats = math.ceil((paths or 1) / (sizes["chain"] * sizes["draw"]))
    check_forecast_size(problem, horizon, sizes["chain"] * sizes["draw"] * repeats)
    tables = (mean_regressors, variance_regressors)
    regressors, given_dates = problem.regressors.ahead(tables, problem.times, horizon)
    dates, structure = _dates(problem, given_dates, horizon), fit.with_future(future, horizon)
    arrays = Simulation(structure, fit.draws, horizon, regressors).observed(fit.rng, repeats)
    # One side of a coupled draw may have exploded before the data end; it has no weight.
    started = np.isfinite(flatten(fit.draws[MEMORY])).all(axis=-1).repeat(repeats, axis=1)
    if exploded := int(np.sum(np.isnan(arrays["V"][..., -1]) & started)):
        warn(
            f"{exploded} forecast paths explode, and are NaN from there on. Use a shorter horizon, "
            "or fit at a higher level."
        )
    coords = {name: fit.draws.get_index(name) for name in ("chain", "draw")}
    coords |= {"draw": np.arange(sizes["draw"] * repeats)} if repeats > 1 else {}
    variables = {name: (("chain", "draw", "horizon"), array) for name, array in arrays.items()}
    result = xr.Dataset(variables, coords | {"horizon": np.arange(1, horizon + 1)})
    result = result if dates is None else result.assign_coords(date=("horizon", dates))
    if not is_side:  # One side's draws have weights, and are never plotted.
        attach_past(result, fit)
    return result


def check_forecast_size(problem: Problem, horizon: int, paths: int, copies: float = 1.2) -> None:
    """`copies` allows for the work that is done on the result."""
    most = (MOST_STEPS >> problem.grid.level) - problem.grid.periods
    whole_number(f"At level {problem.grid.level}, horizon", horizon, 1, most)
    size = 8 * copies * paths * horizon * (problem.data.shape[1] + 2)
    check_memory(
        size,
        f"{paths:,} paths of {horizon:,} periods",
        "Use a shorter horizon, or fewer draws or paths.",
    )


def _dates(
    problem: Problem, dates: pd.DatetimeIndex | None, horizon: int
) -> pd.DatetimeIndex | None:
    times, index = problem.times, problem.series.index
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if dates is None and problem.time_unit:
        dates = problem.time_unit.after(times[[-1] * horizon], np.arange(1, horizon + 1))
    if dates is None:
        return dates_after(index, horizon)
    if has_zone(dates) and has_zone(times):
        dates = dates.tz_convert("UTC" if repeats_an_hour(times) else times.tz)
    return dates.tz_localize(None)
