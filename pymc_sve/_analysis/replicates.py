"""Simulating from each posterior draw, onwards from the data's end or afresh from time zero."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from .._model.parts.measurements import Values
from .._model.parts.regressors import Regressors
from .._model.problem import Problem
from .._multilevel.terms import flatten
from .._numerics.measurements.spans import waits_of
from .._numerics.parameters import Parameters, in_periods
from .._numerics.schemes import Scheme
from .._numerics.schemes.coarsening import coarsened
from .._numerics.schemes.paths import solve, starting_states, step_ahead
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import EXPLODED, UNSEEN, Path
from .._storage.record import MEMORY, read_side
from .._storage.record import UNSEEN as UNSEEN_MOVE
from .._support.results import each_draw, require
from .fit import Settings

_PATHS_AT_ONCE = 2**12


def replicate(
    structure: Settings,
    draws: xr.Dataset,
    entropy: int,
    horizon: int | None = None,
    regressors: Regressors | None = None,
) -> dict[str, np.ndarray]:
    """Data, V and any volatility of shape (chain, draw, period); NaN once a path has exploded.

    With a `horizon` each path continues its draw's memory, under the `regressors` of the periods
    ahead, which the `structure` must cover too. Without, it is a whole new series.
    The two sides of a coupled trace get the same Brownian path, so their difference stays small.
    """
    level, trace_level, _ = read_side(draws)
    problem = structure.problem.uncoupled_at(level)
    periods, shape = horizon or problem.grid.rows, (draws.sizes["chain"], draws.sizes["draw"])
    memories = [None] * (shape[0] * shape[1])
    if horizon and regressors:
        problem, memory = _carried_on(problem, draws, horizon, regressors)
        memories = list(memory)
    unseen = _unseen_moves(problem, draws) if horizon else None

    noise, brownian = np.random.default_rng([entropy, trace_level]).spawn(2)
    fine = replace(problem.grid, level=trace_level)
    size, deviation = (periods, fine.width * problem.motions), fine.steps_per_period**-0.5
    names = (*problem.data, *problem.dynamics.reports)
    arrays = {name: np.empty((len(memories), periods)) for name in names}
    for row, values in enumerate(each_draw(draws, structure.free_names)):
        parameters = in_periods(structure.setting(values), slice(-periods, None))
        increments = brownian.normal(0.0, deviation, size)
        with np.errstate(invalid="ignore"):
            if level < trace_level:
                increments = coarsened(increments, fine, parameters, problem.motions)
            path = solve(problem.scheme(parameters), increments, memories[row])
        path, known = problem.regressors.applied(path, parameters)
        if unseen is None:
            path = _in_spans(problem, path, known)
        else:
            path = _from_last_price(path, unseen[row])
        for name, drawn in _observed(problem, path, known, noise).items():
            arrays[name][row] = drawn
    return {name: array.reshape(*shape, periods) for name, array in arrays.items()}


def many_paths(
    structure: Settings,
    draws: xr.Dataset,
    repeats: int,
    horizon: int,
    regressors: Regressors,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """As `replicate` with a horizon, but with so many paths in a row for each draw."""
    problem, memory = _carried_on(structure.problem, draws, horizon, regressors)
    total, names, unseen = (
        len(memory) * repeats,
        structure.free_names,
        _unseen_moves(problem, draws),
    )
    # Draws in a row that have the same parameters go through compiled code together.
    is_new = np.arange(len(memory)) == 0
    for name in names:
        is_new[1:] |= np.diff(flatten(draws[name]).reshape(len(memory), -1), axis=0).any(axis=1)
    starts = np.union1d(np.flatnonzero(is_new) * repeats, np.arange(0, total, _PATHS_AT_ONCE))
    arrays = {n: np.empty((total, horizon)) for n in (*problem.data, *problem.dynamics.reports)}
    for (start, stop), values in zip(
        pairwise([*starts, total]), each_draw(draws, names, starts // repeats), strict=True
    ):
        p = in_periods(structure.setting(values), slice(-horizon, None))
        scheme, blocks = problem.scheme(p), math.ceil((stop - start) / WIDTH)
        behind = np.arange(start, start + blocks * WIDTH).clip(max=stop - 1) // repeats
        states = starting_states(scheme, blocks, memory[behind])
        states[:, UNSEEN] = unseen[behind].reshape(blocks, WIDTH, 2).mT
        path, known = paths_ahead(scheme, p, regressors, states, np.arange(horizon), rng)
        for name, drawn in _observed(problem, path.part(slice(stop - start)), known, rng).items():
            arrays[name][start:stop] = drawn
    return {name: x.reshape(draws.sizes["chain"], -1, horizon) for name, x in arrays.items()}


def _carried_on(
    problem: Problem, draws: xr.Dataset, horizon: int, regressors: Regressors
) -> tuple[Problem, np.ndarray]:
    """On a grid that covers the horizon, with each draw's memory in the modes of that grid."""
    grid, memory = problem.grid, flatten(draws[MEMORY])
    longer = grid.ahead(horizon)
    with np.errstate(invalid="ignore"):
        memory = grid.kernel.extended(
            memory.reshape(-1, memory.shape[-1]), grid.steps, longer.steps
        )
    return replace(problem, grid=longer, regressors=regressors), memory


def _unseen_moves(problem: Problem, draws: xr.Dataset) -> np.ndarray:
    """By draw, the mean and variance of the price's move since it was last seen."""
    if not problem.stale[-1]:
        return np.zeros((draws.sizes["chain"] * draws.sizes["draw"], 2))
    require(draws, [UNSEEN_MOVE])
    return flatten(draws[UNSEEN_MOVE]).reshape(-1, 2)


def _from_last_price(path: Path, unseen: np.ndarray) -> Path:
    """The first period's return holds the `unseen` move too. The later prices are all fresh."""
    if not unseen.any():
        return path
    moves = np.zeros((*path.V.shape, 2))
    moves[..., 0, :] = unseen
    return path._replace(unseen=moves)


def _in_spans(problem: Problem, path: Path, p: Values) -> Path:
    """For a whole new series, whose prices are stale where the data's are."""
    if not len(stale := np.flatnonzero(problem.stale)):
        return path
    moves = np.zeros((len(problem.stale) + 1, 2))
    with np.errstate(invalid="ignore"):
        own = np.column_stack(problem.measurement.own_move(path, p))
        np.add.at(moves, stale + waits_of(problem.stale)[stale], own[stale])
    return path._replace(unseen=moves[:-1])


def _observed(
    problem: Problem, path: Path, p: Values, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    drawn = problem.measurement.sample(path, p, rng) | problem.dynamics.reported(path)
    alive = np.isfinite(path.V)
    return drawn if alive.all() else {n: np.where(alive, x, np.nan) for n, x in drawn.items()}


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
    unseen = states[:, UNSEEN].mT.reshape(-1, 2)
    V, leverage, variance, memory, coherence, _ = step_ahead(
        scheme, states, len(periods), rng, int(periods[0])
    )
    with np.errstate(all="ignore"):
        if not (alive := np.abs(V) + variance < EXPLODED).all():
            exploded = ~np.logical_and.accumulate(alive)
            V[exploded] = leverage[exploded] = variance[exploded] = np.inf
        path = _from_last_price(Path(V.T, leverage.T, variance.T, memory, coherence), unseen)
        return regressors.applied_in(periods, path, p)
