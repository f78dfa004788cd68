"""The increments, paths and likelihood of a model, at one level or a coupled pair."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._numerics.measurements.spans import waits_of
from ..._numerics.parameters import in_periods
from ..._numerics.state import Path
from ..._storage.record import INCREMENTS, LOG_WEIGHT, MEMORY, SIDES, UNSEEN
from ..parts.measurements import Values
from ..problem import COUPLED_LIKELIHOOD, Problem
from .path_guard import PathGuard
from .path_op import VolterraPath


def add_paths_and_likelihood(
    model: pm.Model, problem: Problem, inputs: Values
) -> tuple[Variable, list[Variable]]:
    """The increments, and the Deterministics: the finest V and volatility first."""
    grid, index, parameters = problem.grid, problem.series.index, problem.parameters(inputs)
    if "time" not in model.coords:
        # Not pandas' Timestamps, which a ZarrTrace cannot store.
        model.add_coord("time", index.to_numpy())
    deviation = np.sqrt(1 / grid.steps_per_period)
    increments = pm.Normal(INCREMENTS, 0.0, deviation, shape=problem.increment_count)

    def solved(is_coarse: bool) -> tuple[Path, Values]:
        path = Path(*VolterraPath(problem, is_coarse)(increments, *inputs.values()))
        path, values = problem.regressors.applied(path, parameters)
        return _with_unseen(problem, path, values), values

    fine, values = solved(is_coarse=False)
    if problem.coupling:
        coarse, _ = solved(is_coarse=True)
        paths = [*_add_path(problem, fine, SIDES[0]), *_add_path(problem, coarse, SIDES[1])]
        return increments, [*paths, *_add_coupling(problem, values, fine, coarse)]
    paths = _add_path(problem, fine, "")
    reported = paths[: len(problem.dynamics.reports)]
    fine = Path(*(PathGuard()(part, *reported) for part in fine if part is not None))
    for channel in problem.measurement.channels:
        series, dimension = problem.data[channel.data_name], "time"
        observed = series.dropna()
        if len(observed) < len(index):
            dimension = channel.dimension
            model.add_coord(dimension, observed.index.to_numpy())
        distribution = channel.distribution(*_where_observed(series, fine, values))
        model.register_rv(
            distribution, channel.data_name, observed=observed.to_numpy(), dims=(dimension,)
        )
    return increments, paths


def _with_unseen(problem: Problem, path: Path, p: Values) -> Path:
    """It has a row for the period after the data, too."""
    if not len(stale := np.flatnonzero(problem.stale)):
        return path
    moves = pt.stack(problem.measurement.own_move(path, p), axis=1)[stale]
    ends = stale + waits_of(problem.stale)[stale]
    return path._replace(
        unseen=pt.inc_subtensor(pt.zeros((len(problem.stale) + 1, 2))[ends], moves)
    )


def _add_path(problem: Problem, path: Any, suffix: str) -> list[Variable]:
    reported = problem.dynamics.reported(path)
    return [
        *(pm.Deterministic(name + suffix, x, dims="time") for name, x in reported.items()),
        pm.Deterministic(MEMORY + suffix, path.memory),
        *([pm.Deterministic(UNSEEN + suffix, path.unseen[-1])] if problem.stale[-1] else []),
    ]


def _where_observed(series: pd.Series, path: Path, p: Values) -> tuple[Path, Values]:
    observed = np.flatnonzero(series.notna())
    if len(observed) == len(series) and path.unseen is None:
        return path, p
    return path.part(observed), in_periods(p, observed)


def _log_densities(problem: Problem, path: Path, p: Values) -> Variable:
    """By period."""
    total = pt.zeros(problem.grid.rows)
    for channel in problem.measurement.channels:
        series = problem.data[channel.data_name]
        observed = pt.as_tensor(series.dropna().to_numpy())
        own = channel.log_densities(*_where_observed(series, path, p), observed)
        total = pt.inc_subtensor(total[np.flatnonzero(series.notna())], own)
    return total


def _add_coupling(problem: Problem, parameters: Values, *paths: Path) -> list[Variable]:
    """Add the coupled chain's likelihood; give the log weights that turn it into each level's."""
    fine, coarse = (_log_densities(problem, path, parameters) for path in paths)
    if problem.coupling == "max":
        coupled = pt.maximum(fine, coarse).sum()
    else:
        coupled = pt.logaddexp(fine.sum(), coarse.sum()) - np.log(2)
    pm.Potential(COUPLED_LIKELIHOOD, coupled)
    # Like the filter, give no weight to a path that explodes after the last observation.
    return [
        pm.Deterministic(
            LOG_WEIGHT + side, pt.switch(pt.isinf(V[-1]), -np.inf, own.sum() - coupled)
        )
        for side, own, (V, *_) in zip(SIDES, (fine, coarse), paths, strict=True)
    ]
