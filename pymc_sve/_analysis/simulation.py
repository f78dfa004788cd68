"""Simulating from posterior draws, onwards from the data's end or afresh from time zero."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._model.parts.measurements import Values
from .._model.parts.regressors import Regressors
from .._multilevel.terms import flatten
from .._numerics.measurements.spans import waits_of
from .._numerics.parameters import Parameters, in_periods
from .._numerics.schemes import Scheme
from .._numerics.schemes.coarsening import mirror_of
from .._numerics.schemes.paths import starting_states, step_ahead
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import EXPLODED, UNSEEN, Path
from .._storage.record import MEMORY, side_levels
from .._storage.record import UNSEEN as UNSEEN_MOVE
from .._support.results import each_draw, evenly_spread, require
from .fit import Settings
from .future import check_kernel_matches

_VALUES_AT_ONCE = 2**20  # paths times periods
_CHECKED_DRAWS = 20


class Batch(NamedTuple):
    """Paths that have the same parameters."""

    place: slice  # among all the paths
    path: Path  # by (path, period), as the data see it
    p: Values


class Simulation:
    """With a `horizon`, a path continues its draw's memory under the `regressors` of the periods
    ahead, which the `structure` must cover too. Without, it is a whole new series.

    Given equal generators, the two sides of a coupled trace get the same Brownian paths, so their
    difference stays small. Any `fixed` parameters replace those of the draws.
    """

    def __init__(
        self,
        structure: Settings,
        draws: xr.Dataset,
        horizon: int | None = None,
        regressors: Regressors | None = None,
        fixed: Parameters | None = None,
    ) -> None:
        self._setting, self._fixed = structure.setting, dict(fixed or {})
        level, self._trace_level = side_levels(draws, structure.problem.grid.level)
        self.problem = problem = structure.problem.uncoupled_at(level)
        self._periods, self._chains = horizon or problem.grid.rows, draws.sizes["chain"]
        self._values = list(each_draw(draws, structure.free_names))
        # Draws in a row that have the same parameters get one number, and share their batches.
        is_new = np.zeros(len(self._values), bool)
        for name in structure.free_names:
            is_new[1:] |= np.diff(self._by_draw(draws[name]), axis=0).any(axis=1)
        self._groups, self._unseen = is_new.cumsum(), np.zeros((len(is_new), 2))
        self._memory: np.ndarray | None = None
        if horizon and regressors:
            self._go_on_from_the_end(draws, horizon, regressors)

    def _by_draw(self, variable: xr.DataArray) -> np.ndarray:
        return flatten(variable).reshape(len(self._values), -1)

    def _go_on_from_the_end(self, draws: xr.Dataset, horizon: int, regressors: Regressors) -> None:
        past, is_stale = self.problem.grid, self.problem.stale[-1]
        self.problem = replace(self.problem, grid=past.ahead(horizon), regressors=regressors)
        some = (self._values[draw] for draw in evenly_spread(draws, _CHECKED_DRAWS))
        check_kernel_matches(self.problem, map(self._setting, some))
        require(draws, [MEMORY, UNSEEN_MOVE] if is_stale else [MEMORY])
        with np.errstate(invalid="ignore"):  # One side of a coupled draw may have exploded.
            memory = self._by_draw(draws[MEMORY])
            self._memory = past.kernel.extended(memory, past.steps, self.problem.grid.steps)
        if is_stale:
            self._unseen = self._by_draw(draws[UNSEEN_MOVE])

    def observed(self, rng: np.random.Generator, repeats: int = 1) -> dict[str, np.ndarray]:
        """Data, V and any volatility by (chain, draw, period); NaN once a path has exploded.

        Each draw gets so many paths in a row.
        """
        # The terms of a multilevel result must be independent, though they have one seed.
        entropy = [int(rng.integers(2**63)), self._trace_level]
        noise, brownian = np.random.default_rng(entropy).spawn(2)
        problem, sources = self.problem, np.arange(len(self._values)).repeat(repeats)
        names = (*problem.data, *problem.dynamics.reports)
        arrays = {name: np.empty((len(sources), self._periods)) for name in names}
        for place, path, p in self.batches(sources, brownian):
            drawn = problem.measurement.sample(path, p, noise) | problem.dynamics.reported(path)
            for name, values in drawn.items():
                arrays[name][place] = np.where(np.isfinite(path.V), values, np.nan)
        return {
            name: array.reshape(self._chains, -1, self._periods) for name, array in arrays.items()
        }

    def batches(self, sources: np.ndarray, rng: np.random.Generator) -> Iterator[Batch]:
        """A path from each of these draws, which are numbered chain after chain."""
        problem, periods = self.problem, np.arange(self._periods)
        fine = replace(problem.grid, level=self._trace_level)
        most = WIDTH * max(_VALUES_AT_ONCE // (WIDTH * self._periods), 1)
        starts = np.flatnonzero(np.diff(self._groups[sources], prepend=-1))
        for start, stop in pairwise(
            [*np.union1d(starts, range(0, len(sources), most)), len(sources)]
        ):
            setting = {**self._setting(self._values[sources[start]]), **self._fixed}
            p = in_periods(setting, slice(-self._periods, None))
            scheme, mirror = problem.scheme(p), None if fine == problem.grid else mirror_of(fine, p)
            states = self._states(scheme, sources[start:stop])
            path, known = paths_ahead(scheme, p, problem.regressors, states, periods, rng, mirror)
            path = path.part(slice(stop - start))
            if self._memory is None and problem.stale.any():
                path = self._in_spans(path, known)
            yield Batch(slice(start, stop), path, known)

    def _states(self, scheme: Scheme, sources: np.ndarray) -> np.ndarray:
        blocks = math.ceil(len(sources) / WIDTH)
        sources = np.resize(sources, blocks * WIDTH)
        with np.errstate(invalid="ignore"):
            states = starting_states(
                scheme, blocks, None if self._memory is None else self._memory[sources]
            )
        states[:, UNSEEN] = self._unseen[sources].reshape(blocks, WIDTH, 2).mT
        return states

    def _in_spans(self, path: Path, p: Values) -> Path:
        """For whole new series, whose prices are stale where the data's are."""
        stale, moves = self.problem.stale, np.zeros((self._periods + 1, len(path.V), 2))
        with np.errstate(invalid="ignore"):
            own = np.stack(self.problem.measurement.own_move(path, p), axis=-1)
            due = np.flatnonzero(stale) + waits_of(stale)[stale]
            np.add.at(moves, due, own.swapaxes(0, 1)[stale])
        return path._replace(unseen=moves[:-1].swapaxes(0, 1))


def paths_ahead(
    scheme: Scheme,
    p: Parameters,
    regressors: Regressors,
    states: np.ndarray,
    periods: np.ndarray,
    rng: np.random.Generator,
    mirror: np.ndarray | None = None,
) -> tuple[Path, Values]:
    """Paths from these states as the data see them, by (particle, period), and the parameters.

    `periods` are the rows of whatever differs by period. V is infinite once a path has exploded.
    """
    unseen = states[:, UNSEEN].mT.reshape(-1, 2)
    V, leverage, variance, memory, coherence, _ = step_ahead(
        scheme, states, len(periods), rng, int(periods[0]), mirror
    )
    with np.errstate(all="ignore"):
        if not (alive := np.abs(V) + variance < EXPLODED).all():
            exploded = ~np.logical_and.accumulate(alive)
            V[exploded] = leverage[exploded] = variance[exploded] = np.inf
        path = _from_last_price(Path(V.T, leverage.T, variance.T, memory, coherence), unseen)
        return regressors.applied_in(periods, path, p)


def _from_last_price(path: Path, unseen: np.ndarray) -> Path:
    """The first period's return holds the `unseen` move too. The later prices are all fresh."""
    if not unseen.any():
        return path
    moves = np.zeros((*path.V.shape, 2))
    moves[..., 0, :] = unseen
    return path._replace(unseen=moves)
