"""Filtering and predicting later observations, without refitting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from .._checks import Seed, probabilities, warn, whole_number
from .._model.kernels import MOST_STEPS, check_size
from .._model.problem import Problem
from .._numerics.cloud import VARIANCE, Population, V, by_particle
from .._numerics.filter import Filter
from .._numerics.lanes import WIDTH
from .._numerics.online import OnlineFilter
from .._numerics.scheme import discretise, step_ahead
from .._series import as_series, has_zone, label, moment, repeats_an_hour, without_zone
from .._spacing import check_same_period, check_spacing
from .fit import Fit

_PREDICTED_BLOCKS = 16
# In one period's log density; and in their mean, where good models differ by about as much.
_LARGE_ERROR, _LARGE_MEAN_ERROR = 0.5, 0.01
_OVERLAP = 5


def backtest(
    idata: Any,
    new_data: Any,
    *,
    probability: float | Sequence[float] = (0.01, 0.05),
    draws: int = 64,
    particles: int = 2048,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict each of `new_data`, which follow the fitted data, from what came before it.

    The filter runs through old and new data for each of `draws` posterior draws of the parameters,
    which the new data do not update. Over `time`, the result has the data, the filtered
    `volatility` and `V`, the one-step predictive `log_density`, and for each `probability` the
    predictive `quantile` and whether the value fell below it, `breach`. `log_score` (the mean log
    density) and `breach_rate` sum these up. `log_density_mcse` and `log_score_mcse` are Monte
    Carlo standard errors, and a large one is warned of.
    """
    levels = probabilities("probability", probability)
    draws, particles = whole_number("draws", draws, 1), whole_number("particles", particles, 1)
    fit = Fit(idata, model, random_seed)
    problem = fit.structure.problem
    new = _continuation(problem, new_data)
    whole = pd.Series(np.concatenate([problem.series, new]))
    check_size(len(whole), problem.grid.level)
    # The kernel is fitted to the longest grid, so that no result depends on how many data follow.
    longest = replace(problem.grid, periods=MOST_STEPS >> problem.grid.level)
    filter_ = replace(problem, series=whole, grid=longest).make_filter()

    rows = fit.spread(draws)
    runs = [
        _follow(fit, filter_, values, particles, rng)
        for values, rng in zip(rows, fit.rng.spawn(len(rows)), strict=True)
    ]
    # Runs in which every particle has died predict nothing.
    alive = np.sum([np.isfinite(run.log_densities) for run in runs], axis=0)
    if not alive[-1]:
        raise ValueError(
            f"Every particle has died by {label(new.index, int(alive.argmin()))} of the new data. "
            "Check the data there, or fit at a higher level."
        )
    observed = new.notna().to_numpy()
    log_density, errors, total_error = _pool(runs, observed, particles)
    _check_errors(new.index, errors, total_error)
    volatility, state = np.nanmean([run.filtered for run in runs], axis=0)
    predictions = np.concatenate([run.predictions for run in runs], axis=1)
    quantile = np.nanquantile(predictions, levels, axis=1).T
    breach = new.to_numpy()[:, None] < quantile
    variables = {
        problem.data_name: ("time", new.to_numpy()),
        "volatility": ("time", volatility),
        "V": ("time", state),
        "log_density": ("time", log_density),
        "log_density_mcse": ("time", errors),
        "quantile": (("time", "probability"), quantile),
        "breach": (("time", "probability"), breach),
        "log_score": np.nanmean(log_density),
        "log_score_mcse": total_error / observed.sum(),
        "breach_rate": ("probability", breach.sum(axis=0) / new.count()),
    }
    return xr.Dataset(variables, {"time": new.index, "probability": levels})


def _continuation(problem: Problem, new_data: Any) -> pd.Series:
    old, zoned = problem.series, as_series(new_data, "new_data")
    new = without_zone(zoned, utc=repeats_an_hour(problem.times))
    # The labels may be on two clocks, so zoned times are compared as they were given.
    if has_zone(problem.times) and has_zone(zoned.index):
        last, first = problem.times[-1], zoned.index[0]
    else:
        last, first = old.index[-1], without_zone(zoned.iloc[:1]).index[0]
    dated = [isinstance(series.index, pd.DatetimeIndex) for series in (old, new)]
    labelled = isinstance(new_data, pd.Series | pd.DataFrame | xr.DataArray)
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
    if all(dated) and len(old) > 1:
        gap = first - last
        if gap > 3 * old.index.to_series().diff().max() and gap > pd.Timedelta(days=5):
            warn(
                f"new_data starts {gap.days} days after the fitted data end, but is taken to "
                "follow at once. Include the periods between, as NaN if they are unknown."
            )
        check_same_period(old.index, new.index)
    check_spacing(new.index, "new_data")
    problem.measurement.check_continuation(old, new)
    if not labelled:
        new.index = pd.RangeIndex(len(old), len(old) + len(new))
    return new


def _repeats_the_end(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether `new` holds the last values of `old`, for data with no dates to go by."""
    for length in range(min(_OVERLAP, len(old), len(new)), 1, -1):
        tail = old[-length:]
        windows = sliding_window_view(new if length == _OVERLAP else new[:length], length)
        # Counts can repeat by chance; a run of distinct fractions cannot.
        if len(set(tail[tail % 1 > 0])) == length and (windows == tail).all(axis=1).any():
            return True
    return False


class _Run(NamedTuple):
    """Over the new periods, for one draw of the parameters."""

    log_densities: np.ndarray
    ess: np.ndarray
    filtered: np.ndarray  # volatility and V
    predictions: np.ndarray  # draws of each observation, made before it was seen


def _follow(
    fit: Fit,
    filter_: Filter,
    values: dict[str, np.ndarray],
    particles: int,
    rng: np.random.Generator,
) -> _Run:
    first = len(fit.structure.problem.series)
    count, setting = len(filter_.observations) - first, fit.structure.setting(values)
    scheme = discretise(filter_.grid, filter_.dynamics, setting.parameters)
    sampler, known = fit.structure.measurement.sampler(rng), {**values, **setting.parameters}
    filtered = np.full((2, count), np.nan)
    predictions = np.full((count, _PREDICTED_BLOCKS * WIDTH), np.nan, dtype=np.float32)

    def record(period: int, population: Population) -> None:
        at, weighted = period - first, population.weights > 0
        if at >= 0:
            variance, v = (by_particle(population.states, row)[weighted] for row in (VARIANCE, V))
            weights = population.weights[weighted]
            filtered[:, at] = np.array([variance**0.5, v]) @ weights / weights.sum()
        if at + 1 < count:
            ahead = step_ahead(scheme, population.draw(_PREDICTED_BLOCKS, rng), rng)
            predictions[at + 1] = np.clip(sampler(ahead, known), -1e38, 1e38)

    online = OnlineFilter(filter_, setting, particles, rng, first - 1, record)
    online.run()
    return _Run(online.log_densities[first:], online.ess[first:], filtered, predictions)


def _pool(
    runs: list[_Run], observed: np.ndarray, particles: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each period's log density over all draws, its standard error, and that of their total.

    The runs are independent, so the jackknife covers both draws and particles. It has nothing to go
    by in a single run, so the error is at least what the unevenness of the weights implies.
    """
    count = len(runs)
    logs = np.array([run.log_densities for run in runs])[:, observed]
    pooled = logsumexp(logs, axis=0) - np.log(count)
    shares = np.exp(logs - pooled) / count
    ess = np.array([run.ess for run in runs])[:, observed].clip(min=1)
    variances = np.sum(shares**2 * (1 / ess - 1 / particles).clip(min=0), axis=0)
    total = variances.sum()
    if count > 1:
        left_out = np.log((1 - shares).clip(min=1e-12))
        variances = np.maximum(variances, (count - 1) * left_out.var(axis=0))
        total = max(total, (count - 1) * left_out.sum(axis=1).var())
    results = np.full((2, len(observed)), np.nan)
    results[:, observed] = pooled, np.sqrt(variances)
    return results[0], results[1], float(np.sqrt(total))


def _check_errors(index: pd.Index, errors: np.ndarray, total: float) -> None:
    worst, count = int(np.nanargmax(errors)), np.count_nonzero(~np.isnan(errors))
    if errors[worst] > _LARGE_ERROR or total > max(_LARGE_MEAN_ERROR * count, 2 * _LARGE_ERROR):
        warn(
            f"The total log density has a Monte Carlo error of {total:.2g}, and that of "
            f"{label(index, worst)} alone one of {errors[worst]:.2g}. Few draws or particles can "
            "explain these data, so the score is likely too low. Raise `draws` and `particles`, "
            "or use a model with heavier tails."
        )
