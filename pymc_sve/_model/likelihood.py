"""The increments, paths and likelihood of a model, at one level or a coupled pair."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._numerics.scheme import Path
from .._record import INCREMENTS, LOG_WEIGHT, MEMORY, SIDES
from .measurements import Values
from .path_guard import PathGuard
from .path_op import VolterraPath
from .problem import COUPLED_LIKELIHOOD, Problem


def add_paths_and_likelihood(
    model: pm.Model, problem: Problem, parameters: Values
) -> tuple[Variable, list[Variable]]:
    """The increments, and the Deterministics: the finest V and volatility first."""
    grid, index = problem.grid, problem.series.index
    if "time" not in model.coords:
        model.add_coord("time", index)
    increments = pm.Normal(INCREMENTS, 0.0, np.sqrt(1 / grid.steps_per_period), shape=grid.steps)
    fine = Path(*VolterraPath(problem, grid)(increments, *parameters.values()))
    if problem.coupling:
        summed = increments[0::2] + increments[1::2]
        coarse = Path(*VolterraPath(problem, grid.coarser())(summed, *parameters.values()))
        paths = [*_add_path(fine, SIDES[0]), *_add_path(coarse, SIDES[1])]
        return increments, [*paths, *_add_coupling(problem, parameters, fine, coarse)]
    paths = _add_path(fine, "")
    fine = Path(*(PathGuard()(part, *paths[:2]) for part in fine))
    observed, dimension = problem.series.dropna(), "time"
    if len(observed) < len(index):
        dimension = "observed_time"
        model.add_coord(dimension, observed.index)
    distribution = problem.measurement.distribution(_where_observed(problem, fine), parameters)
    model.register_rv(
        distribution, problem.data_name, observed=observed.to_numpy(), dims=(dimension,)
    )
    return increments, paths


def _add_path(path: Any, suffix: str) -> list[Variable]:
    return [
        pm.Deterministic("V" + suffix, path.V, dims="time"),
        pm.Deterministic("volatility" + suffix, pt.sqrt(path.variance), dims="time"),
        pm.Deterministic(MEMORY + suffix, path.memory),
    ]


def _where_observed(problem: Problem, path: Path) -> Path:
    observed = np.flatnonzero(problem.series.notna())
    if len(observed) == len(problem.series):
        return path
    return Path(path.V[observed], path.leverage[observed], path.variance[observed], path.memory)


def _add_coupling(problem: Problem, parameters: Values, *paths: Path) -> list[Variable]:
    """Add the coupled chain's likelihood; give the log weights that turn it into each level's."""
    observed = pt.as_tensor(problem.series.dropna().to_numpy())
    fine, coarse = (
        problem.measurement.log_densities(_where_observed(problem, path), parameters, observed)
        for path in paths
    )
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
