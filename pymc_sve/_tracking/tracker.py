"""The tracker. It is SMC² without its moves (Chopin, Jacob and Papaspiliopoulos, 2013)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._analysis.fit import BAND, Carried, Fit
from .._analysis.follower import Follower
from .._analysis.scores import check_alive
from .._analysis.simulation import paths_ahead
from .._model.problem import Problem
from .._numerics.cloud import Ensemble, pick
from .._numerics.filter.online import OnlineFilter
from .._numerics.filter.run import Filter
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import VARIANCE
from .._numerics.state import Path as Ahead
from .._storage.archive import Archive, read_archive
from .._storage.writing import write_whole
from .._support.checks import DoubtfulData, Seed, doubts, warn
from .._support.threads import one_thread
from .draws import TrackedDraws, joint_sample, volatility_of
from .recent import KEPT, Recent
from .stored import State, decoded, encoded

_DRAWS, _BLOCKS = 400, 6
_MOST_NUMBERS = 2_100_000  # in the particles' states, of four bytes each
_FEWEST_EFFECTIVE = 50
_FOR_A_BAND = 2048  # particles
_COLUMNS = ["log_density", "volatility", "effective_draws"]


class Tracker(Carried):
    """A fit of returns that takes in new data, without the model or the fitted data.

    It keeps 400 posterior draws of the parameters, each with a weight and a cloud of particles.
    `forecast`, `describe`, `forward_variance` and `implied_volatility` take it in place of a trace.

    `idata` is a trace or a multilevel result. The same seed and data give the same tracker, however
    the data are split between updates.
    """

    def __init__(
        self, idata: Any, *, model: pm.Model | None = None, random_seed: Seed = None
    ) -> None:
        fit = Fit(idata, model, random_seed)
        with one_thread():
            recent = Recent.of(fit, _DRAWS)
            problem, draws = recent.problem, len(recent.settings)
            # Two more blocks are kept for shocks.
            affordable = _MOST_NUMBERS // (draws * WIDTH * problem.grid.state_rows) - 2
            particles = WIDTH * min(affordable, _BLOCKS * _DRAWS // draws, 4 * _BLOCKS)
            entropy = int(fit.rng.integers(2**63))
            online = OnlineFilter(_filter_of(recent), recent.settings, particles, entropy)
            progress = online.counted_from_here(online.up_to(len(problem.data), np.float32))
        check_alive(progress.now.living, problem.series.index, len(problem.data) - 1, "the data")
        bands = fit.past_bands("volatility", slice(-KEPT, None))
        bands = np.full((min(len(problem.data), KEPT), 3), np.nan) if bands is None else bands.T
        self._state = State(recent.trimmed(), progress, bands, particles, entropy)
        self._online: OnlineFilter | None = online
        self._latest: Ensemble | None = progress.now

    @one_thread()
    def update(
        self,
        new_data: Any,
        *,
        realized: Any = None,
        mean_regressors: Any = None,
        variance_regressors: Any = None,
        future: Mapping[str, Any] | None = None,
        accept: bool = False,
    ) -> pd.DataFrame:
        """Take in the returns that follow, with the other arguments as in `backtest`.

        What it takes in stays for good, so it refuses data that it doubts, such as a return of 25
        times the typical size. `accept=True` takes them in, as for a real crash. If it raises an
        error, the tracker is as it was. It warns when a refit is due.

        By new period, the result has the `log_density` that was predicted for its data, the median
        `volatility` and the `effective_draws` that are left. Days that the dates skip are among
        those periods, and the next return spans them.
        """
        state, regressors = self._state, (mean_regressors, variance_regressors)
        settled = state.progress.now.period
        with doubts() as found:
            recent = state.recent.continued(new_data, realized, regressors, future, settled)
        if found and not accept:
            raise DoubtfulData(f"{found[0]} If the data are right, pass accept=True.")
        problem, first = recent.problem, len(state.recent.problem.data)
        if recent is state.recent:
            return pd.DataFrame(None, problem.series.index[:0], _COLUMNS, float)
        online, progress, rows = self._reading(recent), state.progress, []
        bands = list(state.bands[: settled - recent.offset])
        for row in range(len(bands), len(problem.data)):
            before, progress = progress, online.advance(progress)
            check_alive(
                progress.now.living, problem.series.index[first:], row - first, "the new data"
            )
            bands.append(self._band(recent, row, progress.now))
            effective = _effective(_weights(progress.now))
            rows.append([_log_density(before.now, progress.now), bands[-1][1], effective])
        if effective < self._fewest:
            warn(
                f"Only {effective:.0f} of the tracker's {len(recent.settings)} draws are still "
                "effective, so a refit is due. Sample again with the latest data, and make a new "
                "Tracker."
            )
        # The next return tells whether a lone zero began a run, so that period is filtered again.
        kept = before if problem.zeros == "auto" and problem.series.iloc[-1] == 0 else progress
        self._state = state._replace(
            recent=recent.trimmed(), progress=kept, bands=np.array(bands[-KEPT:])
        )
        self._latest, new = progress.now, problem.data.iloc[first:]
        table = pd.DataFrame(rows[-len(new) :], new.index, _COLUMNS)
        table.loc[new.isna().all(axis=1), "log_density"] = np.nan
        return table

    @property
    def end(self) -> Any:
        """The date, or other label, of the latest period."""
        return self._state.recent.problem.times[-1]

    @property
    def effective_draws(self) -> float:
        """How many equally weighted draws of the parameters its weighted ones are worth."""
        return _effective(_weights(self._now))

    @property
    def refit_due(self) -> bool:
        """Whether under 50 draws are effective, or under half of those of a short trace."""
        return self.effective_draws < self._fewest

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, whole or not at all. It is in NumPy's .npz format, whatever its name."""
        write_whole(Path(path).expanduser(), self._archive().packed())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Open what `save` wrote."""
        return cls._from(read_archive(Path(path).expanduser(), str(path)), str(path))

    def __repr__(self) -> str:
        due = ", refit due" if self.refit_due else ""
        return f"<Tracker up to {self.end}: {self.effective_draws:.0f} effective draws{due}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": self._state, "_online": None, "_latest": None}

    def _archive(self) -> Archive:
        return encoded(self._state)

    @classmethod
    def _from(cls, archive: Archive, name: str) -> Self:
        tracker = cls.__new__(cls)
        tracker._state, tracker._online, tracker._latest = decoded(archive, name), None, None
        return tracker

    @property
    def _fewest(self) -> float:
        return min(_FEWEST_EFFECTIVE, len(self._state.progress.now.states) / 2)

    @property
    def _now(self) -> Ensemble:
        """The particles after the latest period, which the state may hold as unsettled."""
        if self._latest is None:
            recent, progress = self._state[:2]
            if progress.now.period < recent.problem.grid.periods:
                with one_thread():
                    progress = self._reading(recent).advance(progress)
            self._latest = progress.now
        return self._latest

    def _band(self, recent: Recent, row: int, now: Ensemble) -> np.ndarray:
        """Of the volatility in this row of the data."""
        rng = np.random.default_rng([self._state.entropy, now.period])
        draw, block, lane = joint_sample(now, _weights(now), _FOR_A_BAND, rng)
        variances = now.states[draw, block, VARIANCE, lane]
        return np.quantile(volatility_of(recent, row, variances, draw), BAND)

    def _reading(self, recent: Recent) -> OnlineFilter:
        """The filter is kept, since it remembers what it has worked out for each draw."""
        data, state = (_filter_of(recent), recent.settings), self._state
        if self._online is None:
            self._online = OnlineFilter(*data, state.particles, state.entropy, recent.offset)
        else:
            self._online.read(*data, recent.offset)
        return self._online

    def _latest_draws(self, rng: np.random.Generator) -> TrackedDraws:
        if self.refit_due:
            warn(
                f"This tracker has only {self.effective_draws:.0f} effective draws, so its figures "
                "may be off by more than their standard errors. A refit is due."
            )
        state = self._state
        return TrackedDraws(state.recent, self._now, _weights(self._now), state.bands, rng)

    def _covering_draws(self) -> xr.Dataset:
        """Of the parameters, for a refit to start from. Half lie as they were fitted, since the
        weights may have come to rest on a few.
        """
        weights, values = _weights(self._now), self._state.recent.values
        rows = np.append(range(len(weights)), pick(weights, len(weights), np.random.default_rng(0)))
        scalars = {name: x[None, rows] for name, x in values.items() if x.ndim == 1}
        return xr.Dataset({name: (("chain", "draw"), x) for name, x in scalars.items()})

    def _paths_ahead(
        self, horizon: int, draws: int, blocks: int, rng: np.random.Generator
    ) -> Iterator[tuple[Ahead, Mapping[str, Any]]]:
        """So many blocks of paths from each of some draws. Nothing may differ by period."""
        recent, now, rows = self._state.recent, self._now, np.zeros(horizon, int)
        chosen = np.unique(pick(_weights(now), draws, rng), return_counts=True)
        for draw, count in zip(*chosen, strict=True):
            p, states = recent.settings[draw], now.population(draw).draw(count * blocks, rng)
            problem = recent.problem
            yield paths_ahead(problem.scheme(p), p, problem.regressors, states, rows, rng)

    def _replayed(self, row: int, draws: int, particles: int, rng: np.random.Generator) -> Follower:
        """A small filter of its own data, which stands just before this row."""
        recent = self._state.recent
        settings = [recent.settings[draw] for draw in pick(_weights(self._now), draws, rng)]
        return Follower(_on_longest_grid(recent), settings, particles, row, rng)


def _on_longest_grid(recent: Recent) -> Problem:
    """So that nothing in its filter depends on how many data there are."""
    grid = recent.problem.grid
    return replace(recent.problem, grid=replace(grid, periods=recent.kernel.steps >> grid.level))


def _filter_of(recent: Recent) -> Filter:
    return _on_longest_grid(recent).make_filter()


def _weights(now: Ensemble) -> np.ndarray:
    """The draws': their likelihood of the data since the fit."""
    weights = np.exp(now.log_likelihoods - now.log_likelihoods.max())
    return weights / weights.sum()


def _log_density(before: Ensemble, after: Ensemble) -> float:
    """Of the period in between, as the weighted draws predicted it."""
    logs = np.log(_weights(before) + 1e-300) + after.gains(before)
    return float(np.logaddexp.reduce(logs[after.living]))


def _effective(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))
