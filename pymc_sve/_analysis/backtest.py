"""Filtering and predicting later observations, without refitting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from .._checks import Seed, probabilities, warn, whole_number
from .._model.kernels import MOST_STEPS, check_size
from .._model.measurements import Sampler, Values
from .._model.problem import Problem
from .._numerics.cloud import (
    LEVERAGE,
    LOG_WEIGHT,
    PRIOR_LOG_WEIGHT,
    STATE,
    VARIANCE,
    V,
    by_particle,
)
from .._numerics.scheme import Path
from .._series import as_series, label
from .fit import Fit

_PREDICTIONS_PER_RUN = 256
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
    density) and `breach_rate` sum these up.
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
    log_densities, recorders = [], []
    for values, rng in zip(rows, fit.rng.spawn(len(rows)), strict=True):
        setting = fit.structure.setting(values)
        sampler, known = fit.structure.measurement.sampler(rng), {**values, **setting.parameters}
        recorder = _Recorder(len(problem.series), len(new), sampler, known, rng)
        # A guided proposal would let each observation shape its own prediction.
        run = filter_.run(setting, particles, rng, guided=False, watcher=recorder.watch)
        log_densities.append(run.record.increments[len(problem.series) :])
        recorders.append(recorder)
    # Runs in which every particle has died predict nothing.
    alive = np.sum([~np.isnan(recorder.filtered[0]) for recorder in recorders], axis=0)
    if not alive[-1]:
        raise ValueError(
            f"Every particle has died by {label(new.index, int(alive.argmin()))} of the new data. "
            "Check the data there, or fit at a higher level."
        )
    log_density = np.where(new.isna(), np.nan, logsumexp(log_densities, axis=0) - np.log(len(rows)))
    volatility, state = np.nanmean([recorder.filtered for recorder in recorders], axis=0)
    predictions = np.concatenate([recorder.predictions for recorder in recorders], axis=1)
    quantile = np.nanquantile(predictions, levels, axis=1).T
    breach = new.to_numpy()[:, None] < quantile
    variables = {
        problem.data_name: ("time", new.to_numpy()),
        "volatility": ("time", volatility),
        "V": ("time", state),
        "log_density": ("time", log_density),
        "quantile": (("time", "probability"), quantile),
        "breach": (("time", "probability"), breach),
        "log_score": np.nanmean(log_density),
        "breach_rate": ("probability", breach.sum(axis=0) / new.count()),
    }
    return xr.Dataset(variables, {"time": new.index, "probability": levels})


def _continuation(problem: Problem, new_data: Any) -> pd.Series:
    old, new = problem.series, as_series(new_data, "new_data")
    dated = [isinstance(series.index, pd.DatetimeIndex) for series in (old, new)]
    labelled = isinstance(new_data, pd.Series | pd.DataFrame | xr.DataArray)
    if labelled and dated[0] == dated[1] and new.index[0] <= old.index[-1]:
        raise ValueError(
            f"new_data overlaps the fitted data: it starts at {new.index[0]}, and they end at "
            f"{old.index[-1]}. Pass only what came later."
        )
    if _repeats_the_end(old.to_numpy(), new.to_numpy()):
        raise ValueError(
            "new_data overlaps the fitted data: it repeats their last values. Pass only what "
            "came later."
        )
    if all(dated) and len(old) > 1:
        gap = new.index[0] - old.index[-1]
        if gap > 3 * old.index.to_series().diff().max() and gap > pd.Timedelta(days=5):
            warn(
                f"new_data starts {gap.days} days after the fitted data end, but is taken to "
                "follow at once. Include the periods between, as NaN if they are unknown."
            )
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


class _Recorder:
    """Watches one run of the filter through the new periods."""

    def __init__(
        self,
        first: int,
        count: int,
        sampler: Sampler,
        values: Values,
        rng: np.random.Generator,
    ) -> None:
        self.filtered = np.full((2, count), np.nan)  # volatility and V
        self.predictions = np.full((count, _PREDICTIONS_PER_RUN), np.nan, dtype=np.float32)
        self._first, self._sampler, self._values, self._rng = first, sampler, values, rng

    def watch(self, period: int, cloud: np.ndarray) -> None:
        if period < self._first:
            return
        state = [by_particle(cloud, STATE + row) for row in (V, LEVERAGE, VARIANCE)]
        finite = np.isfinite(sum(state))
        before, after = (
            np.exp(logs - logs.max())
            for logs in (by_particle(cloud, row)[finite] for row in (PRIOR_LOG_WEIGHT, LOG_WEIGHT))
        )
        v, leverage, variance = (row[finite] for row in state)
        self.filtered[:, period - self._first] = np.array([variance**0.5, v]) @ after / after.sum()
        spots = (np.arange(_PREDICTIONS_PER_RUN) + self._rng.random()) / _PREDICTIONS_PER_RUN
        cumulative = np.cumsum(before)
        picks = np.searchsorted(cumulative, spots * cumulative[-1], side="right")
        path = Path(v[picks], leverage[picks], variance[picks], np.empty(0))
        self.predictions[period - self._first] = self._sampler(path, self._values)
