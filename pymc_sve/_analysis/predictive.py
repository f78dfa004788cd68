"""Predictive checks: does the fitted model produce series like the observed one?"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._multilevel.telescope import Telescope
from .._storage.record import RETURNS
from .._support.checks import Seed, probabilities, warn, whole_number
from .fit import Fit, posterior_terms
from .simulation import Simulation

_MOMENTS = ("mean", "variance", "skewness", "kurtosis")


def predictive_checks(
    idata: Any,
    *,
    lags: int = 20,
    probability: float = 0.9,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Statistics of the data beside those of whole new series drawn from the posterior.

    Rows are (statistic, lag): the four moments at lag 0; "leverage", the correlation of |y[t]| with
    y[t - lag], for negative lags too; and "clustering", the autocorrelation of |y|. Columns are
    `observed`, the predictive `mean` with its `mcse`, and `lower`, `median` and `upper` for a band
    of the given `probability`. A realised measure's log adds "realized_mean" and
    "realized_variance" at lag 0, and its autocorrelation, "realized". The statistics of
    a state's further columns start with the column's name.
    """
    tail = (1 - probabilities("probability", probability)[0]) / 2
    terms = posterior_terms(idata)
    fit = Fit(idata, model, random_seed)
    problem, entropy = fit.structure.problem, int(fit.rng.integers(2**63))
    observed = {name: series.to_numpy() for name, series in problem.data.items()}
    if problem.series.count() < 4:
        raise ValueError("Predictive checks need at least 4 observations.")
    lags = min(whole_number("lags", lags, 1), len(problem.data) - 3)

    def replicated_statistics(draws: xr.Dataset) -> xr.DataArray:
        drawn = Simulation(fit.structure, draws).observed(np.random.default_rng(entropy))
        exploded = np.isnan(drawn["V"][..., -1:])
        if exploded.mean() > 0.01:
            warn(f"{exploded.mean():.0%} of new series explode and are left out. Raise the level.")
        series = {
            n: np.where(exploded | np.isnan(x), np.nan, drawn[n]) for n, x in observed.items()
        }
        values = np.stack(list(_statistics(series, lags).values()), axis=-1)
        return xr.DataArray(values, dims=("chain", "draw", "statistic"))

    telescope = Telescope(terms, replicated_statistics, skip_nan=True)
    lower, median, upper = telescope.quantiles(np.array([tail, 0.5, 1 - tail]))
    table = pd.Series(_statistics(observed, lags), dtype=float).to_frame("observed")
    table = table.assign(
        mean=telescope.mean, mcse=telescope.mcse, lower=lower, median=median, upper=upper
    )
    return table.rename_axis(["statistic", "lag"])


def _statistics(data: dict[str, np.ndarray], lags: int) -> dict[tuple[str, int], np.ndarray]:
    """Along the last axis, leaving out NaN. A series beside returns is a positive measure."""
    (main, series), *measures = data.items()
    with np.errstate(all="ignore"):
        mean = _mean(series)
        centred = series - mean[..., None]
        variance = _mean(centred**2)
        standard = centred / np.sqrt(variance)[..., None]
        squares = standard * standard
        moments = (mean, variance, _mean(squares * standard), _mean(squares * squares))
        found = {(name, 0): value for name, value in zip(_MOMENTS, moments, strict=True)}
        size = np.abs(series)
        for lag in range(-lags, 0):
            found["leverage", lag] = _correlation(size[..., :lag], series[..., -lag:])
        for name, earlier in (("leverage", series), ("clustering", size)):
            for lag in range(1, lags + 1):
                found[name, lag] = _correlation(size[..., lag:], earlier[..., :-lag])
        for name, measure in measures:
            if main != RETURNS:
                own = _statistics({name: measure}, lags)
                found |= {(f"{name}_{statistic}", lag): x for (statistic, lag), x in own.items()}
                continue
            logs = np.log(measure)
            found[f"{name}_mean", 0] = mean = _mean(logs)
            found[f"{name}_variance", 0] = _mean((logs - mean[..., None]) ** 2)
            for lag in range(1, lags + 1):
                found[name, lag] = _correlation(logs[..., lag:], logs[..., :-lag])
    return found


def _mean(values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return values.sum(axis=-1, where=known) / known.sum(axis=-1)


def _correlation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    # Adding 0 * y drops each x whose partner is missing, and likewise.
    x, y = x + 0 * y, y + 0 * x
    x, y = x - _mean(x)[..., None], y - _mean(y)[..., None]
    return _mean(x * y) / np.sqrt(_mean(x * x) * _mean(y * y))
