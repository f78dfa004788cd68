"""The book, as users call it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._data.prices.weights import checked_leverage
from .._data.series import as_series, moment, without_zone
from .._data.stale import Zeros, checked_zeros
from .._storage.writing import write_whole
from .._support.checks import Seed, probabilities, some, warn, whole_number, whole_numbers
from .contents import State
from .evening import Evening, with_new_rows
from .evening_table import MEASURES, portfolio_status, status_of, table_of, why_no_risk
from .folder import Folder, Trackers
from .intake import MOST_RETURNS
from .ledger import Ledger, coverage_of
from .member import DOUBTED, FAILED, MARKET, PORTFOLIO, UNCONVERGED, Recipe
from .outlook import HORIZONS

SMALLEST_TAIL = 0.001


class Book:
    """Many series with a tracker each, the market, and how they move together.

    Make one with `Book.fit` or `Book.load`.
    """

    def __init__(self, state: State, ledger: Ledger, trackers: Trackers) -> None:
        self._state, self._ledger, self._trackers = state, ledger, trackers
        self._remarks: dict[str, str] = {}

    @classmethod
    def fit(
        cls,
        prices: pd.DataFrame,
        *,
        market: str | pd.Series | None = None,
        window: int = 1000,
        executor: Any = None,
        random_seed: Seed = None,
        weights: Mapping[Any, float] | pd.Series | None = None,
        probability: float | Sequence[float] = 0.01,
        zeros: Zeros | Literal["drop"] = "auto",
        zero_mean: bool = False,
        draws: int | None = None,
        tune: int | None = None,
    ) -> Self:
        """Fit `sve_log_volatility` to each series and to the market.

        Parameters
        ----------
        prices : DataFrame
            Closes by date, with a column for each series and NaN where it has no price.
        market : name of a column, or Series of closes, optional
            By default it is the mean of the series, weighted by their inverse volatility. A Series
            joins the book under its name, or as "market", and updates then need its column.
        window : int
            The most returns that a fit uses, and that the scenarios come from.
        executor : int, concurrent.futures.Executor or dask.distributed.Client, optional
            By default local processes on every core, or on so many. The result is the same.
        weights : dict or Series, optional
            The portfolio whose limits and losses go into the ledger.
        probability : float or several
            The chance of a loss beyond the ledger's limits.
        zeros, zero_mean
            As `zeros=` in the model; and whether to fix the mean return at zero.
        draws, tune : int, optional
            For each of two chains. By default a short run, and then if need be a long one.
        """
        recipe = Recipe(
            whole_number("window", window, 20, MOST_RETURNS),
            zeros if zeros == "drop" else checked_zeros(zeros),
            bool(zero_mean),
            draws=None if draws is None else whole_number("draws", draws, 10),
            tune=None if tune is None else whole_number("tune", tune, 0),
        )
        closes = _closes_in(prices)
        if isinstance(market, pd.Series):
            name = "market" if market.name is None else str(market.name)
            own = _closes_in(market.to_frame(name))
            if name in closes and not pd.Series(closes[name]).equals(own.get(name)):
                raise ValueError(f"Another series is called {name!r} too. Rename the market.")
            closes, market = closes | own, name
        state = State(
            market_name=None if market is None else str(market),
            recipe=recipe,
            seed=int(np.random.default_rng(random_seed).integers(2**63)),
            probabilities=tuple(_tails(probability)),
        )
        book = cls(state, Ledger(), Trackers(None))
        book._update(closes, weights, (), executor)
        if not any(member.outlook for member in book._state.members.values()):
            cause = status_of(book._state, book.series[0])[1] if closes else "There are no prices."
            raise ValueError(f"No series could be fitted. {cause}")
        book._statuses()
        return book

    def update(
        self,
        prices: pd.DataFrame,
        *,
        weights: Mapping[Any, float] | pd.Series | None = None,
        accept: str | Collection[str] = (),
        executor: Any = None,
    ) -> pd.DataFrame:
        """Take in later closes, refit what is due or was restated, and add to the ledger.

        The rows may overlap what the book has, or be only today's. A new column is a new member.
        A return that looks like a split or a bad tick waits, with a warning, until its history is
        corrected or its series is named in `accept`. New `weights` are held from the latest close.

        The result has the `status` of each series, and a `note`.
        """
        accepted = list(map(str, [accept] if np.isscalar(accept) else accept))
        self._update(_closes_in(prices), weights, accepted, executor)
        return self._statuses()

    def risk(
        self,
        weights: Mapping[Any, float] | pd.Series,
        *,
        horizon: int | Sequence[int] = 1,
        probability: float | Sequence[float] = 0.01,
    ) -> xr.Dataset:
        """The `value_at_risk` and `expected_shortfall` of any weights, as shares of their value.

        `weights` are shares by name. A short position is negative, and what remains is cash. They
        are left alone over the `horizon`, which is up to 250 periods. Losses run from each series'
        last price.

        `component_value_at_risk` and `component_expected_shortfall` run over `series` too, and add
        up to the totals. Each has a Monte Carlo standard error, with `_mcse` after its name.
        Several horizons or probabilities give dimensions. The book does not change.
        """
        state, shares = self._state, self._checked_weights(weights, ())
        horizons, tails = _horizons(horizon), _tails(probability)
        held = [name for name, share in shares.items() if share]
        if cause := why_no_risk(state, held):
            raise ValueError(cause)
        status, notes = portfolio_status(state, held)
        for note in notes:
            warn(note)
        assert state.scenarios is not None
        vector = state.vector(shares)[None]
        named = pd.Index(state.members).get_indexer(list(shares))
        risks = [
            [state.scenarios.risks(vector, h, p, state.seed)[0] for h in horizons] for p in tails
        ]
        parts, errors, total_errors = (
            np.array([[risk[field] for risk in row] for row in risks]) for field in range(3)
        )
        axes, variables = ["probability", "horizon", "series"], {}
        for at, measure in enumerate(MEASURES):
            variables[measure] = axes[:2], parts[:, :, at].sum(axis=-1)
            variables[f"{measure}_mcse"] = axes[:2], total_errors[:, :, at]
            variables[f"component_{measure}"] = axes, parts[:, :, at, named]
            variables[f"component_{measure}_mcse"] = axes, errors[:, :, at, named]
        coords = {"probability": tails, "horizon": horizons, "series": list(shares)}
        result = xr.Dataset(variables, coords, {"status": status, "note": " ".join(notes)})
        result = result.assign_coords(weight=("series", list(shares.values())), date=self.end)
        given = {"horizon": horizon, "probability": probability}
        return result.squeeze([name for name, x in given.items() if not np.iterable(x)])

    def table(self, horizon: int | Sequence[int] = (1, 10)) -> pd.DataFrame:
        """The table of `pymc-sve track`, in percent: each series' own risk, and the portfolio's."""
        names = [*self.series, *[PORTFOLIO] * bool(self._state.holding)]
        return table_of(self._state, self._ledger, names, _horizons(horizon), self._remarks, None)

    @property
    def series(self) -> list[str]:
        return [name for name in {**self._state.members, **self._state.waiting} if name != MARKET]

    @property
    def end(self) -> pd.Timestamp | None:
        """The date of the latest period."""
        return self._state.calendar.dates[-1] if self._state.calendar else None

    @property
    def ledger(self) -> pd.DataFrame:
        """By date and series: the `limit` that stood before it, the `loss`, and any `breach`.

        Both are in percent. The portfolio's rows have the `weights` that were held. A row whose
        `note` is "correction" replaces an earlier one.
        """
        return self._ledger.rows.copy()

    def coverage(self) -> pd.DataFrame:
        """The ledger's breaches by series, their tests as in `backtest`, and Basel's light.

        The light is that of the last 250 days.
        """
        return coverage_of(self._ledger.rows)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the folder that `pymc-sve track --state` keeps. It never replaces a later book."""
        folder = Folder(Path(directory).expanduser())
        with folder.locked():
            source = self._trackers.folder
            is_own = source is not None and source.path == folder.path.resolve()
            is_other = not self._ledger.content.startswith(folder.read_ledger().content)
            if is_other or (folder.trackers and not folder.ledger.exists() and not is_own):
                raise ValueError(
                    f"{directory} holds another book, or a later state of this one. Give another "
                    "folder, or load that book and update it."
                )
            for name in self._trackers.changed if is_own else [*self._state.members, MARKET]:
                if (state := self._trackers.read(name)) is not None:
                    folder.write(name, state)
            self._commit(folder)
        self._trackers = Trackers(folder) if is_own else self._trackers

    @classmethod
    def load(cls, directory: str | PathLike[str]) -> Self:
        """Open what `save` or `pymc-sve track` wrote. Trackers are read only for an update."""
        folder = Folder(Path(directory).expanduser())
        book = cls(State.read(folder), folder.read_ledger(), Trackers(folder))
        if not book.series:
            raise ValueError(f"{directory} holds no book. Give a folder that one was saved in.")
        _ = book._state.scenarios  # So that the first what-if is as quick as any.
        return book

    def __repr__(self) -> str:
        return f"<Book of {len(self.series)} series up to {self.end}>"

    @classmethod
    def _in_place(cls, folder: Folder, **settings: Any) -> Self:
        """For a caller that holds the lock. Each tracker is written as soon as it is ready."""
        state = replace(State.read(folder), **settings)
        return cls(state, folder.read_ledger(), Trackers(folder, writes_at_once=True))

    def _commit(self, folder: Folder) -> None:
        """A run that is killed between the two finds its rows in the ledger, and adds none."""
        write_whole(folder.ledger, self._ledger.content)
        write_whole(folder.book, self._state.packed())

    def _update(
        self,
        closes: Mapping[str, pd.Series | Exception],
        weights: Any,
        accepted: Collection[str],
        executor: Any,
        tell: Callable[[str], None] = lambda text: None,
    ) -> None:
        before, known = self._state, {*self.series, *closes}
        shares = None if weights is None else self._checked_weights(weights, closes)
        held = None if shares is None else {name: x for name, x in shares.items() if x}
        if unknown := sorted({*accepted, *filter(None, [before.market_name])} - known):
            raise ValueError(
                f"No series is called {unknown[0]!r}. There are {some(sorted(known))}."
            )
        if PORTFOLIO in known and (held is not None or before.holding):
            raise ValueError(
                f"A series is called {PORTFOLIO!r}, as the weights' row is. Rename it."
            )
        if isinstance(executor, int):
            whole_number("executor", executor, 1)
        _ = self._ledger.rows  # A damaged one is refused before any work.
        evening = Evening(before, self._trackers, executor, tell)
        after = evening.carried_out(closes, accepted)
        ledger = with_new_rows(self._ledger, before, after, held)
        if held is not None or before.holding:
            after = after.holding_on(held)
        self._state, self._ledger, self._remarks = after, ledger, evening.remarks

    def _statuses(self) -> pd.DataFrame:
        """It warns of those that need attention."""
        rows = [status_of(self._state, name) for name in self.series]
        table = pd.DataFrame(rows, pd.Index(self.series, name="series"), ["status", "note"])
        for name, (status, note) in table.iterrows():
            if status in (DOUBTED, FAILED, UNCONVERGED) or name in self._remarks:
                warn(f"{name}: {self._remarks.get(name, note)}")
        return table

    def _checked_weights(self, weights: Any, coming: Collection[str]) -> dict[str, float]:
        if not isinstance(weights, Mapping | pd.Series):
            raise TypeError(
                f'weights must be shares by name, as in {{"KO": 0.4}}, not {weights!r}.'
            )
        known = {*self.series, *coming}
        shares = pd.to_numeric(pd.Series(weights, dtype=object), errors="coerce").rename(str)
        shares = shares[[name in known or name.lower() != "cash" for name in shares.index]]
        if unknown := [name for name in shares.index if name not in known]:
            raise ValueError(f"The weights name {some(unknown)}. Use only {some(sorted(known))}.")
        if (is_bad := shares.isna() | shares.index.duplicated()).any():
            raise ValueError(f"Give {is_bad.idxmax()!r} one weight, which is a number.")
        return checked_leverage(shares.astype(float)).to_dict()


def _horizons(horizon: Any) -> list[int]:
    return whole_numbers("horizon", horizon, HORIZONS[-1], f"{HORIZONS[-1]} periods").tolist()


def _tails(probability: Any) -> list[float]:
    tails = list(dict.fromkeys(probabilities("probability", probability).tolist()))
    if not SMALLEST_TAIL <= min(tails) <= max(tails) <= 0.5:
        raise ValueError(
            f"probability is the tail's, from {SMALLEST_TAIL} to 0.5. For 99% VaR give 0.01, not "
            f"{probability}."
        )
    return tails


def _closes_in(prices: Any) -> dict[str, pd.Series | Exception]:
    """A column with no price is a series that did not trade."""
    if not isinstance(prices, pd.DataFrame):
        raise TypeError(
            "prices must be a DataFrame of closes by date, with a column for each series. For one "
            "day, pass a table of one row, such as prices.iloc[-1:]."
        )
    names = pd.Index(map(str, prices.columns))
    if names.has_duplicates or "" in names or isinstance(prices.columns, pd.MultiIndex):
        raise ValueError(f"Each column needs one name of its own. They have {some(list(names))}.")
    closes: dict[str, pd.Series | Exception] = {}
    for name, (_, column) in zip(names, prices.items(), strict=True):
        if column.isna().all():
            continue
        series = as_series(column.dropna(), f"The column {name!r}", sort_dates=True)
        if not isinstance(series.index, pd.DatetimeIndex):
            raise TypeError("prices need their dates as the index. Use .set_index(...).")
        closes[name] = without_zone(series)
        if (series <= 0).any():
            closes[name] = ValueError(
                f"Its price on {moment((series <= 0).idxmax())} is not positive. Pass closes, and "
                "not returns, with NaN where there is none."
            )
    return closes
