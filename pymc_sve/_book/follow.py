"""Bringing one series' tracker up to date, as a worker does it. It touches no files."""

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from .._data.calendar import UnknownClock, clock_of
from .._data.prices.reader import log_returns
from .._equations.log import sve_log_volatility
from .._model.problem import Problem
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import Path
from .._sampler.attempts import Sampling, converged
from .._storage.archive import DamagedFile, read_archive
from .._support.checks import doubts
from .._support.threads import alone
from .._tracking.tracker import Tracker
from .folder import member_in, with_members
from .member import FITTED, REFITTED, UPDATED, Member
from .outlook import HORIZONS, Outlook
from .series_task import Task

# Of each simulation: its horizon, the draws that it uses, and its share of the task's paths.
_SIMULATIONS = ((10, 256, 1), (60, 64, 1 / 8), (250, 64, 1 / 32))
_DAILY_DRAWS, _PAST_DRAWS, _PAST_PARTICLES, _BLOCKS = 64, 8, 64, 4


def follow(task: Task) -> tuple[Member, bytes]:
    """The series as it then stands, and its tracker's file."""
    with alone(), warnings.catch_warnings(action="ignore"):
        followed = Followed(task)
        if followed.is_finished:
            assert task.state is not None
            return followed.member, task.state
        followed.take(task.closes)
        member = replace(followed.summed_up(task.closes), outlook=followed.outlook(_SIMULATIONS))
        archive = with_members(followed.tracker._archive(), "member", {task.name: member})
        return member, archive.packed()


class Followed:
    """It goes by the tracker's own file, which a run that was killed leaves ahead of the book."""

    def __init__(self, task: Task) -> None:
        self._task, self.is_finished = task, False
        self._volatility: dict[pd.Timestamp, float] = {}
        reason = task.if_no_state
        if task.state is not None:
            try:
                archive = read_archive(task.state, "Its state")
                self.tracker, old = Tracker._from(archive, "Its state"), member_in(archive)[1]
                reason = old.reason_to_refit(task.closes, task.recipe)
            except DamagedFile:
                reason = "Its tracker was damaged."
        if task.state is None or reason:
            self.member = Member.unfitted(task.closes)
            # The last return is left out, so that its limit is a prediction.
            self._fit(task.closes.iloc[:-1], reason)
        else:
            self.is_finished = old.outlook is not None and old.end >= task.closes.index[-1]
            self.member = old if self.is_finished else replace(old, status=UPDATED, note="")
            self._volatility = old.history["volatility"].dropna().to_dict()
        if not self._volatility:
            self._volatility = self._past_volatility()

    def take(self, closes: pd.Series) -> None:
        """One at a time, so that each day's prediction is kept. The book has checked them."""
        returns = log_returns(closes)
        for row in np.flatnonzero(returns.index > self.tracker.end):
            self.tracker.update(returns.iloc[row : row + 1], accept=True)
            if self.tracker.refit_due:
                self._fit(closes.iloc[: row + 2], "A refit was due.", self.tracker)
            ahead = self.tracker._paths_ahead(1, _DAILY_DRAWS, _BLOCKS, self._rng())
            self._volatility[returns.index[row]] = _volatility_of(ahead)

    def summed_up(self, closes: pd.Series) -> Member:
        problem, per_year = self._problem, np.nan
        rows = problem.times.get_indexer(closes.index)
        periods = np.where(problem.stale[rows], 0, np.diff(rows, prepend=-1))
        history = closes.to_frame("close").assign(
            volatility=pd.Series(self._volatility), periods=np.where(rows < 0, np.nan, periods)
        )
        with suppress(UnknownClock):
            per_year = clock_of(problem.times[-self._task.recipe.window :]).periods_per_year
        now = self.tracker._band(self.tracker._state.recent, -1, self.tracker._now)[1]
        return replace(
            self.member,
            history=history.assign(volatility=history["volatility"].ffill()),
            recipe=self._task.recipe,
            volatility_now=float(now),
            periods_per_year=float(per_year),
            has_true_scale=True,
        )

    def outlook(self, simulations: Sequence[tuple[int, int, float]]) -> Outlook:
        rng, sums = self._rng(), dict[int, np.ndarray]()
        for horizon, draws, share in simulations:
            blocks = max(round(share * self._task.paths / draws / WIDTH), 1)
            wanted = np.array([h for h in HORIZONS if h <= horizon and h not in sums])
            found = []
            for path, p in self.tracker._paths_ahead(horizon, draws, blocks, rng):
                returns = self._problem.measurement.draw(path, p, rng)
                found.append(np.cumsum([returns, path.variance], axis=-1)[..., wanted - 1])
            for h, pair in zip(wanted, np.moveaxis(np.hstack(found), -1, 0), strict=True):
                sums[h] = pair[:, np.isfinite(pair).all(axis=0)]
        return Outlook.of(*map(list, zip(*sums.values(), strict=True)))

    @property
    def _problem(self) -> Problem:
        return self.tracker._state.recent.problem

    def _fit(self, closes: pd.Series, reason: str, last: Tracker | None = None) -> None:
        recipe, rng = self._task.recipe, self._rng(closes.index[-1])
        sampling = Sampling(recipe.chains, recipe.draws, recipe.tune, recipe.particles, start=last)
        with doubts() as of_data, pm.Model() as model:
            sv = sve_log_volatility(
                log_returns(closes).iloc[-recipe.window :],
                r=0.0 if recipe.zero_mean else None,
                zeros="keep" if recipe.zeros == "drop" else recipe.zeros,
            )
        with doubts() as of_fit:
            fit = converged(model, sv.parameter_names, sampling, rng, of_fit.clear)
            self.tracker = Tracker(fit.trace, model=model, random_seed=rng)
        is_first = not reason or self.member.status == FITTED
        self.member = replace(
            self.member,
            status=FITTED if is_first else REFITTED,
            note="" if is_first else reason,
            doubts=tuple(dict.fromkeys(filter(None, [*of_data, *of_fit, fit.warning]))),
            is_converged=not fit.warning,
        )

    def _past_volatility(self) -> dict[pd.Timestamp, float]:
        times, found = self._problem.times, {}
        first = max(len(times) - self._task.recipe.window, 0)
        follower = self.tracker._replayed(first, _PAST_DRAWS, _PAST_PARTICLES, self._rng())
        for date in times[first:-1]:
            follower.advance()
            found[date] = _volatility_of(follower.ahead(x, _BLOCKS) for x in follower.living)
        ahead = self.tracker._paths_ahead(1, _DAILY_DRAWS, _BLOCKS, self._rng())
        return found | {times[-1]: _volatility_of(ahead)}

    def _rng(self, date: pd.Timestamp | None = None) -> np.random.Generator:
        """Of the series and the day, so that a run that is repeated gives the same figures."""
        key = f"{self._task.name} {date or self.tracker.end}".encode(errors="surrogatepass")
        return np.random.default_rng([self._task.seed, *hashlib.sha256(key).digest()])


def _volatility_of(ahead: Iterable[tuple[Path, Any]]) -> float:
    """Of the next return, which also holds any move that a stale price has hidden."""
    variances = [
        x.variance + (0 if x.unseen is None else x.unseen[..., 0] ** 2 + x.unseen[..., 1])
        for x, _ in ahead
    ]
    return float(np.sqrt(np.concatenate(variances or [[np.nan]])).mean())
