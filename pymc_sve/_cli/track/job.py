"""One series' evening, as a worker does it. It touches no files."""

import hashlib
from argparse import Namespace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ... import _api as sve
from ..._analysis.risk import risk_of_holding
from ..._data.series import moment
from ..._storage.archive import read_archive
from ..._support.threads import alone
from ..data import note_on_last_price
from ..messages import Notes
from ..sampling import check_drift, converged, quieten_pymc
from .plan import JOB, NEW, Task
from .table import HORIZON, UNCONVERGED, Row

_PATHS_IN_THE_TAIL, _MOST_PATHS = 1300, 2**20


def run(task: Task) -> tuple[Row, bytes]:
    """Its row, and its new state."""
    with alone():
        quieten_pymc()
        return _Evening(task).finish()


class _Evening:
    def __init__(self, task: Task) -> None:
        self._task, self._returns, self._notes = task, task.returns, list[str]()
        self._levels = np.array([task.asked["probability"]])
        if task.state is None:
            # The last return is left out, so that its limit is a prediction.
            self._fit(self._returns.iloc[:-1], task.reason)
        else:
            archive = read_archive(task.state, "The state")
            self._tracker, self._status = sve.Tracker._from(archive, "The state"), "updated"
            job = archive.header[JOB]
            self._doubts, self._is_converged = job["doubts"], job["converged"]

    def finish(self) -> tuple[Row, bytes]:
        task, returns, limit = self._task, self._returns, self._task.limit
        if returns.index[-1] > self._tracker.end:
            self._take_in(returns.iloc[:-1])
            limit = float(self._risk([1])["value_at_risk"][0]) if limit is None else limit
            if self._take_in(returns) > 1:
                limit = None  # It was for one period, and the last return spans several.
        problem = self._tracker._state.recent.problem
        self._notes += filter(None, [note_on_last_price(pd.Series(problem.stale, problem.times))])
        with Notes(quiet=True) as notes:
            risk = self._risk([1, HORIZON])
            latest = self._tracker._latest_draws(self._rng()).draws["volatility"]
        at_risk, shortfall = risk["value_at_risk"].values, risk["expected_shortfall"].values
        loss = -100 * float(np.expm1(returns.iloc[-1]))
        status = self._status if self._is_converged else UNCONVERGED
        row = Row(
            task.name,
            moment(returns.index[-1]),
            100 * task.periods_per_year**0.5 * float(latest.median()),
            task.asked["probability"],
            value_at_risk_1=float(at_risk[0]),
            expected_shortfall_1=float(shortfall[0]),
            value_at_risk_10=float(at_risk[1]),
            expected_shortfall_10=float(shortfall[1]),
            relative_mcse=float(np.max(risk["value_at_risk_mcse"].values / np.abs(at_risk))),
            last_loss=loss,
            last_limit=limit,
            breach=None if limit is None else loss > limit,
            status=status,
        ).noting(list(dict.fromkeys([*self._notes, *notes.texts, *self._doubts])))
        archive = self._tracker._archive()
        archive.header[JOB] = {
            "fit": task.fit,
            "asked": task.asked,
            "row": row._asdict(),
            "doubts": self._doubts,
            "converged": self._is_converged,
        }
        return row, archive.packed()

    def _take_in(self, known: pd.Series) -> int:
        """Gives the number of new periods."""
        if not len(new := known[known.index > self._tracker.end]):
            return 0
        with Notes(quiet=True):  # It warns only that a refit is due.
            periods = len(self._tracker.update(new, accept=self._task.is_accepted))
        if self._tracker.refit_due:
            self._fit(known, "A refit was due.")
        return periods

    def _fit(self, known: pd.Series, reason: str) -> None:
        flags = Namespace(**self._task.fit, cores=1)
        known = known.iloc[-flags.window :]
        rng = self._rng(known.index[-1])
        with Notes(quiet=True) as notes, pm.Model() as model:
            sv = sve.sve_log_volatility(
                known, r=0.0 if flags.zero_mean else None, zeros=self._task.zeros
            )
            fit = converged(model, sv.parameter_names, flags, notes, rng, is_quiet=True)
            self._tracker = sve.Tracker(fit.trace, random_seed=rng)
        self._doubts, self._is_converged = notes.texts, fit.is_converged
        is_first = self._task.reason == NEW
        self._status = "fitted" if is_first else "refitted"
        self._notes += [] if is_first else [reason]

    def _risk(self, horizons: list[int]) -> xr.Dataset:
        paths = min(round(_PATHS_IN_THE_TAIL / self._levels[0]), _MOST_PATHS)
        ahead = sve.forecast(self._tracker, horizons[-1], paths=paths, random_seed=self._rng())
        check_drift(ahead)
        return risk_of_holding(ahead["returns"], horizons, self._levels).squeeze("probability")

    def _rng(self, date: pd.Timestamp | None = None) -> np.random.Generator:
        """Of the series and the day, so that a run that is repeated gives the same figures."""
        key = f"{self._task.name} {date or self._tracker.end}".encode(errors="surrogatepass")
        return np.random.default_rng([self._task.fit["seed"], *hashlib.sha256(key).digest()])
