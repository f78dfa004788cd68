"""Simulating from each posterior draw, onwards from the data's end or afresh from time zero."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._model.graph.structure import Structure
from .._model.parts.measurements import Values
from .._model.parts.regressors import Regressors
from .._numerics.parameters import Parameters, in_periods
from .._numerics.schemes import Scheme
from .._numerics.schemes.paths import solve, step_ahead
from .._numerics.state import EXPLODED, Path
from .._storage.record import MEMORY, read_side
from .._support.results import require
from .fit import each_draw


def replicate(
    structure: Structure,
    draws: xr.Dataset,
    entropy: int,
    horizon: int | None = None,
    regressors: Regressors | None = None,
) -> dict[str, np.ndarray]:
    """Data, V and volatility of shape (chain, draw, period); NaN once a path has exploded.

    With a `horizon` each path continues its draw's memory, under the `regressors` of the periods
    ahead, which the `structure` must cover too. Without, it is a whole new series.
    The two sides of a coupled trace get the same Brownian path, so their difference stays small.
    """
    level, trace_level, _ = read_side(draws)
    problem = structure.problem.uncoupled_at(level)
    grid, shape = problem.grid, (draws.sizes["chain"], draws.sizes["draw"])
    periods = horizon or grid.periods
    memories = [None] * (shape[0] * shape[1])
    if horizon and regressors:
        require(draws, [MEMORY])
        memory = draws[MEMORY].transpose("chain", "draw", ...).to_numpy().reshape(len(memories), -1)
        longer = replace(grid, periods=grid.periods + horizon)
        with np.errstate(invalid="ignore"):
            memory = grid.kernel.extended(memory, grid.steps, longer.steps)
        problem, memories = replace(problem, grid=longer, regressors=regressors), list(memory)

    seeds = np.random.SeedSequence([entropy, trace_level]).spawn(level + 2)
    noise, *brownian = map(np.random.default_rng, seeds)
    arrays = {n: np.empty((len(memories), periods)) for n in (*problem.data, "V", "volatility")}
    for row, values in enumerate(each_draw(draws, structure.free_names)):
        parameters = in_periods(structure.setting(values), slice(-periods, None))
        increments = _refined(periods, problem.motions, brownian)
        with np.errstate(invalid="ignore"):
            path = solve(problem.scheme(parameters), increments, memories[row])
        path, known = problem.regressors.applied(path, parameters)
        drawn = problem.measurement.sample(path, known, noise)
        drawn |= {"V": path.V, "volatility": np.sqrt(path.variance)}
        for name, array in arrays.items():
            array[row] = np.where(np.isfinite(path.V), drawn[name], np.nan)
    return {name: array.reshape(*shape, periods) for name, array in arrays.items()}


def _refined(periods: int, motions: int, generators: list[np.random.Generator]) -> np.ndarray:
    """Brownian increments by (step, motion). Each generator after the first halves the steps."""
    increments = generators[0].standard_normal((periods, motions))
    for level, rng in enumerate(generators[1:]):
        bridge = rng.normal(0.0, 2 ** (-level / 2) / 2, increments.shape)
        halves = np.stack([increments / 2 + bridge, increments / 2 - bridge], axis=1)
        increments = halves.reshape(-1, motions)
    return increments


def paths_ahead(
    scheme: Scheme,
    p: Parameters,
    regressors: Regressors,
    states: np.ndarray,
    periods: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Path, Values]:
    """Paths from these states as the data see them, by (particle, period), and the parameters.

    `periods` are the rows of whatever differs by period. V is infinite once a path has exploded.
    """
    V, leverage, variance, memory = step_ahead(scheme, states, len(periods), rng, int(periods[0]))
    with np.errstate(all="ignore"):
        if not (alive := np.abs(V) + variance < EXPLODED).all():
            exploded = ~np.logical_and.accumulate(alive)
            V[exploded] = leverage[exploded] = variance[exploded] = np.inf
        return regressors.applied_in(periods, Path(V.T, leverage.T, variance.T, memory), p)
