"""The tracker. It is SMC² without its moves (Chopin, Jacob and Papaspiliopoulos, 2013)."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm

from .._analysis.fit import BAND, Carried, Fit
from .._analysis.scores import check_alive
from .._numerics.cloud import Ensemble
from .._numerics.filter.online import OnlineFilter
from .._numerics.filter.run import Filter
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import VARIANCE
from .._storage.archive import Archive, read_archive
from .._storage.writing import write_whole
from .._support.checks import Seed, warn
from .._support.threads import one_thread
from .draws import TrackedDraws, joint_sample, volatility_of
from .recent import KEPT, Recent
from .stored import State, decoded, encoded

_DRAWS, _BLOCKS = 400, 6
_MOST_NUMBERS = 2_100_000  # in the particles' states, of four bytes each
_FEWEST_EFFECTIVE = 50
_FOR_A_BAND = 2048  # particles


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

    @one_thread()
    def update(
        self,
        new_data: Any,
        *,
        realized: Any = None,
        mean_regressors: Any = None,
        variance_regressors: Any = None,
        future: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Take in the returns that follow, with the other arguments as in `backtest`.

        It warns when a refit is due. If it raises an error, the tracker is as it was.

        By new period, the result has the `log_density` that was predicted for its data, the median
        `volatility` and the `effective_draws` that are left.
        """
        state, regressors = self._state, (mean_regressors, variance_regressors)
        recent = state.recent.continued(new_data, realized, regressors, future)
        online, index = self._reading(recent), recent.problem.series.index
        first, progress, rows, bands = len(state.recent.problem.data), state.progress, [], []
        weights = _weights(progress.now)
        for row in range(first, len(index)):
            before, progress = progress.now, online.advance(progress)
            now = progress.now
            check_alive(now.living, index[first:], row - first, "the new data")
            gains = np.log(weights[now.living] + 1e-300) + now.gains(before)[now.living]
            weights = _weights(now)
            rng = np.random.default_rng([state.entropy, now.period])
            draw, block, lane = joint_sample(now, weights, _FOR_A_BAND, rng)
            variances = now.states[draw, block, VARIANCE, lane]
            bands.append(np.quantile(volatility_of(recent, row, variances, draw), BAND))
            rows.append([np.logaddexp.reduce(gains), bands[-1][1], _effective(weights)])
        if (left := _effective(weights)) < self._fewest:
            warn(
                f"Only {left:.0f} of the tracker's {len(weights)} draws are still effective, so a "
                "refit is due. Sample again with the latest data, and make a new Tracker."
            )
        kept = np.vstack([state.bands, bands])[-KEPT:]
        self._state = state._replace(recent=recent.trimmed(), progress=progress, bands=kept)
        table = pd.DataFrame(rows, index[first:], ["log_density", "volatility", "effective_draws"])
        is_unobserved = np.isnan(recent.problem.data.to_numpy()[first:]).all(axis=1)
        table.loc[is_unobserved, "log_density"] = np.nan
        return table

    @property
    def end(self) -> Any:
        """The date, or other label, of the latest period."""
        return self._state.recent.problem.times[-1]

    @property
    def effective_draws(self) -> float:
        """How many equally weighted draws of the parameters its weighted ones are worth."""
        return _effective(_weights(self._state.progress.now))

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
        return cls._from(read_archive(Path(path).expanduser(), str(path)))

    def __repr__(self) -> str:
        due = ", refit due" if self.refit_due else ""
        return f"<Tracker up to {self.end}: {self.effective_draws:.0f} effective draws{due}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": self._state, "_online": None}

    def _archive(self) -> Archive:
        return encoded(self._state)

    @classmethod
    def _from(cls, archive: Archive) -> Self:
        tracker = cls.__new__(cls)
        tracker._state, tracker._online = decoded(archive), None
        return tracker

    @property
    def _fewest(self) -> float:
        return min(_FEWEST_EFFECTIVE, len(self._state.progress.now.states) / 2)

    def _reading(self, recent: Recent) -> OnlineFilter:
        """The filter is kept, since it remembers what it has worked out for each draw."""
        data, state = (_filter_of(recent), recent.settings), self._state
        self._online = self._online or OnlineFilter(*data, state.particles, state.entropy)
        self._online.read(*data, recent.offset)
        return self._online

    def _latest_draws(self, rng: np.random.Generator) -> TrackedDraws:
        if self.refit_due:
            warn(
                f"This tracker has only {self.effective_draws:.0f} effective draws, so its figures "
                "may be off by more than their standard errors. A refit is due."
            )
        recent, progress, bands, *_ = self._state
        return TrackedDraws(recent, progress.now, _weights(progress.now), bands, rng)


def _filter_of(recent: Recent) -> Filter:
    """On the longest grid, so that nothing in it depends on how many data there are."""
    grid = recent.problem.grid
    longest = replace(grid, periods=recent.kernel.steps >> grid.level)
    return replace(recent.problem, grid=longest).make_filter()


def _weights(now: Ensemble) -> np.ndarray:
    """The draws': their likelihood of the data since the fit."""
    weights = np.exp(now.log_likelihoods - now.log_likelihoods.max())
    return weights / weights.sum()


def _effective(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))
