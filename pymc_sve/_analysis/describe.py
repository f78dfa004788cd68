"""A fit in the terms of a risk desk: percent a year, and days."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._data.calendar import DAYS_A_YEAR
from .._model.parts.year import VARIANCE, Conversions, Figures, Year
from .._model.problem import Problem
from .._multilevel.posterior import stacked
from .._multilevel.telescope import Telescope
from .._multilevel.terms import Term, flatten
from .._numerics.parameters import Parameters
from .._numerics.schemes.affine import LONG_RUN
from .._numerics.state import Path
from .._sampler.checks.artefacts import OFTEN_NEGATIVE
from .._storage.record import read_side
from .._support.results import each_draw
from .._support.threads import one_thread
from .annual import Annual, typical_size
from .fit import Carried, latest_draws, posterior_terms

_QUANTILES = {"median": 0.5, "5%": 0.05, "95%": 0.95}
_PROBABILITIES = np.array(list(_QUANTILES.values()))
_AS_FITTED = "as fitted, for each period"


def describe(
    idata: Any,
    *,
    periods_per_year: float | str = "auto",
    units: str = "auto",
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """The posterior `median`, `5%` and `95%` quantiles, and `unit`, of what a reader wants.

    The rows are `volatility_now`, that of the last period, and `volatility_long_run`, the root of
    the long-run mean variance, both in percent a year; `half_life`, after which half of today's
    gap from the long-run state is expected to be gone, and `half_life_days`; the parameters, as
    they would be for decimal returns with time in years; `periods_per_year`; and `level`. A vector
    `r` is given by its mean. A kernel of your own has no annual form, so the parameters that pass
    through it are left as they were fitted. A fit to `range_variance` overstates `nu` and the
    roughness, so its table has neither. `idata` may be a `Tracker`.

    The square-root model's `kappa` is an inflow. Its parameters in Heston's convention are the rows
    `reversion_speed`, `reversion_mean` and `vol_of_vol`. They are Heston's own only with the
    classical kernel, and only if `negative_share`, the share of periods with V < 0, is small.
    The rough Heston model has those rows too, and with `variance_now` they can go into a pricer.

    For `sve_state_space` all is as fitted. The rows are `state_now`; `state_mean` and `state_sd`
    over the fitted rows; the parameters; `periods`, with the length of one; and `level`.

    Parameters
    ----------
    periods_per_year : "auto" or float
        "auto" finds it from the dates, and its row says what they showed.
    units : "auto", "decimal" or "percent"
        Those of the returns. "auto" goes by their size, and the first row says what it took.
    """
    terms = [] if isinstance(idata, Carried) else posterior_terms(idata)
    fit = latest_draws(idata, model, random_seed=0)
    structure, problem = fit.structure, fit.structure.problem
    if not problem.measurement.moves_price:
        if (periods_per_year, units) != ("auto", "auto"):
            raise ValueError("Only a model of returns has annual figures. Leave them out.")
        fit.require(["V"])
        return _of_a_state(terms, problem)
    fit.require(["volatility"])
    annual = Annual.of(
        problem.series.index, typical_size(problem.per_period), periods_per_year, units
    )

    def figures(draws: xr.Dataset) -> xr.DataArray:
        level = read_side(draws)[0] if terms else problem.grid.level
        endless = replace(problem, grid=replace(problem.grid, periods=LONG_RUN, level=level))
        rows, last = [], None
        for values in each_draw(draws, [*structure.free_names, "volatility"]):
            # Chains repeat their parameters, and weighted levels eight times over.
            if last != (given := [values[name].tolist() for name in structure.free_names]):
                last, p = given, structure.setting(values)
                of_parameters = _of_parameters(endless, annual, p, fit.rng)
                others = (name for name in structure.free_names if name not in p)
                of_parameters |= {
                    n: (values[n].item(), _AS_FITTED) for n in others if not values[n].ndim
                }
                unit.update({name: text for name, (_, text) in of_parameters.items()})
            now = annual.to_percent * values["volatility"][-1]
            rows.append([now, *(value for value, _ in of_parameters.values())])
        shape = (draws.sizes["chain"], draws.sizes["draw"], -1)
        return xr.DataArray(np.reshape(rows, shape), dims=("chain", "draw", "figure"))

    def quantiles_of(function: Callable[[xr.Dataset], xr.DataArray]) -> np.ndarray:
        if terms:
            return Telescope(terms, function).quantiles(_PROBABILITIES)
        values = flatten(function(fit.draws))[0]
        return np.quantile(values, _PROBABILITIES, axis=0, method="inverted_cdf")

    unit = {"volatility_now": f"% a year, from {annual.units} returns"}
    # A state that does not revert has no long run.
    with np.errstate(all="ignore"), one_thread():
        quantiles = quantiles_of(figures)
    table = pd.DataFrame(quantiles.T, list(unit), list(_QUANTILES)).assign(unit=unit)
    if problem.dynamics.has_spot_variance and "V" in fit.draws:
        spot = quantiles_of(lambda draws: draws["V"].isel(time=-1))
        table.loc["variance_now"] = [
            *(annual.to_percent / 100) ** 2 * spot[:, 0],
            f"{VARIANCE}; Heston's v0",
        ]
    table.loc["periods_per_year"] = [*[annual.clock.periods_per_year] * 3, annual.clock.source]
    table.loc["level"] = _level(problem)
    if problem.dynamics.can_be_negative and "V" in fit.draws and terms:
        table.loc["negative_share"] = _negative_share(terms)
    return table.drop(list(problem.measurement.distorted), errors="ignore")


def _of_a_state(terms: list[Term], problem: Problem) -> pd.DataFrame:
    path, names = ["state_now", "state_mean", "state_sd"], terms[0].parameter_names

    def figures(draws: xr.Dataset) -> xr.DataArray:
        V = draws["V"]
        found = V.isel(time=-1, drop=True), V.mean("time"), V.std("time")
        return stacked([*path, *names])(draws.assign(dict(zip(path, found, strict=True))))

    telescope = Telescope(terms, figures)
    rows = telescope.template["name"].to_numpy()
    table = pd.DataFrame(telescope.quantiles(_PROBABILITIES).T, rows, list(_QUANTILES))
    table["unit"] = np.where(table.index.isin(path), "the state's own", _AS_FITTED)
    grid, unit = problem.grid, problem.time_unit
    length = f"each is {unit.in_words(problem.times) if unit else 'one row'}"
    table.loc["periods"] = [*[grid.edges[-1] if grid.edges else grid.periods] * 3, length]
    table.loc["level"] = _level(problem)
    return table


def _level(problem: Problem) -> list[Any]:
    return [*[problem.grid.level] * 3, f"{problem.grid.steps_per_period} step(s) in a period"]


def _of_parameters(
    problem: Problem, annual: Annual, p: Parameters, rng: np.random.Generator
) -> Figures:
    variance, half_life = _long_run(problem, p, rng)
    conversions = _conversions(problem, annual, p)
    parameters = {
        name: (np.mean(p[name]) * factor, unit) for name, (factor, unit) in conversions.items()
    }
    values, kernel = {name: value for name, (value, _) in parameters.items()}, problem.grid.kernel
    return {
        "volatility_long_run": (annual.to_percent * variance**0.5, "% a year"),
        "half_life": (half_life, f"{annual.clock.period}s"),
        "half_life_days": (
            half_life * DAYS_A_YEAR / annual.clock.periods_per_year,
            "calendar days",
        ),
        **parameters,
        **(problem.dynamics.conventional(values, kernel) if kernel.is_power else {}),
    }


def _negative_share(terms: list[Term]) -> list[Any]:
    telescope = Telescope(terms, lambda draws: (draws["V"] < 0).mean("time"))
    unit = "of periods have V < 0"
    if telescope.mean[0] > OFTEN_NEGATIVE:
        unit += ": often, so these are not Heston's parameters; see sve_rough_heston"
    return [*telescope.quantiles(_PROBABILITIES)[:, 0], unit]


def _long_run(problem: Problem, p: Parameters, rng: np.random.Generator) -> tuple[float, float]:
    """The mean variance, with any regressors as they were over the fit, and the half-life."""
    if problem.grid.mismatch(p) > 1:
        return np.nan, np.nan
    variance, half_life = problem.dynamics.long_run(p, problem.scheme(p), problem.grid.kernel, rng)
    seen, _ = problem.regressors.applied(Path(*[np.array(variance)] * 4), p)
    return float(np.mean(seen.variance)), half_life


def _conversions(problem: Problem, annual: Annual, p: Parameters) -> Conversions:
    order = problem.kernel_exponent(p) + 1 if problem.grid.kernel.is_power else np.nan
    year = Year(annual.clock.periods_per_year, annual.unit, order)
    conversions = dict.fromkeys(problem.domains, (1.0, ""))
    conversions |= dict.fromkeys(problem.regressors.domains, (1.0, _AS_FITTED))
    conversions |= problem.dynamics.annual(year) | problem.measurement.annual(year)
    return {n: (1.0, _AS_FITTED) if np.isnan(x[0]) else x for n, x in conversions.items()}
