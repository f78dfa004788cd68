"""A book's record of each limit and the loss that followed it. It only grows."""

import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.spreadsheet import as_csv
from .member import PORTFOLIO, RESTATED, Member
from .scenarios import Scenarios

CORRECTION = "correction"
_KEY = ["date", "series", "probability"]
_BASEL_DAYS, _DIGITS = 250, 8


class Entry(NamedTuple):
    """The limit and the loss are in percent of a holding's value."""

    date: pd.Timestamp
    series: str
    probability: float
    limit: float  # NaN if the loss spans more than the one period that was predicted
    loss: float
    weights: str = ""  # the portfolio's, as JSON
    note: str = ""


class Ledger:
    """Its file's bytes are all that it holds, so no row can change."""

    def __init__(self, content: bytes = b"") -> None:
        self.content = content or as_csv(_table([]), _DIGITS)

    @cached_property
    def rows(self) -> pd.DataFrame:
        texts = dict.fromkeys(["series", "weights", "note"], str)
        blanks = {name: [""] for name in ("limit", "breach")}
        try:
            rows = pd.read_csv(
                io.BytesIO(self.content),
                dtype=texts | dict.fromkeys(["probability", "limit", "loss"], float),
                keep_default_na=False,
                na_values=blanks,
            )[_table([]).columns]
            return rows.assign(
                date=pd.to_datetime(rows["date"], format="ISO8601"),
                series=rows["series"].str.removeprefix("'"),
                breach=rows["breach"].astype("boolean"),
            )
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"The book's ledger.csv was changed or damaged ({str(error)[:80]}). Restore it "
                "from a copy, or move it away to begin a new one."
            ) from None

    @cached_property
    def current(self) -> pd.DataFrame:
        return current_rows(self.rows)

    def adding(self, entries: Iterable[Entry]) -> "Ledger":
        table = _table(list(entries)).sort_values("date", kind="stable")
        if table.empty:
            return self
        ended = self.content if self.content.endswith(b"\n") else self.content + b"\r\n"
        return Ledger(ended + as_csv(table, _DIGITS, has_heading=False))

    def corrections(
        self, members: Mapping[str, Member], scenarios: Scenarios | None
    ) -> Iterator[Entry]:
        """Wherever the prices now give another loss. The limit that stood stays."""
        for name, rows in self.current.groupby("series", sort=False):
            if name in members:
                losses = losses_of(members[name]).reindex(rows["date"]).to_numpy()
            elif name == PORTFOLIO and scenarios:
                losses = _portfolio_losses(rows, scenarios)
            else:
                continue
            is_off = np.abs(losses - rows["loss"]) > RESTATED * rows["loss"].abs().mean()
            has_crossed = (losses > rows["limit"]) != (rows["loss"] > rows["limit"])
            is_off |= has_crossed & ~np.isnan(losses)
            for row, loss in zip(rows[is_off].itertuples(), losses[is_off], strict=True):
                yield Entry(
                    row.date, name, row.probability, row.limit, loss, row.weights, CORRECTION
                )


def _table(entries: list[Entry]) -> pd.DataFrame:
    table = pd.DataFrame(entries, columns=Entry._fields)
    breach = (table["loss"] > table["limit"]).astype("boolean").mask(table["limit"].isna())
    table.insert(5, "breach", breach)
    return table


def current_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Each correction in place of the row that it corrects."""
    return rows.drop_duplicates(_KEY, keep="last").sort_values("date", kind="stable")


def losses_of(member: Member) -> pd.Series:
    return -100 * member.closes.pct_change()


def _portfolio_losses(rows: pd.DataFrame, scenarios: Scenarios) -> np.ndarray:
    held = {
        text: pd.Series(json.loads(text), dtype=float).reindex(scenarios.names, fill_value=0.0)
        for text in rows["weights"].unique()
    }
    days = pd.Index(rows["date"].unique())
    found = scenarios.dates.get_indexer(days)
    # If the book's calendar has changed, a row may no longer be one of its periods.
    found[1:][np.diff(found) != 1] = -1
    places = found[days.get_indexer(rows["date"])]
    return np.array(
        [
            100 * scenarios.losses(held[text].to_numpy(), at) if at > 0 else np.nan
            for text, at in zip(rows["weights"], places, strict=True)
        ]
    )


def entries_of(
    name: str, old: Member | None, new: Member, since: Any, probabilities: Sequence[float]
) -> Iterator[Entry]:
    """A series' periods after `since`. Within a batch, the limit follows each day's volatility."""
    history, losses = new.history, losses_of(new)
    model = old if old is not None and old.outlook is not None else new
    for row in np.flatnonzero((history.index > since) & (history["periods"] > 0)):
        stood = model if model.end == history.index[row - 1] else None
        volatility = history["volatility"].iloc[row - 1]
        outlook = stood.outlook if stood and stood.outlook else model.outlook_at(volatility)
        for p in probabilities:
            limit = 100 * outlook.risk(1, p)[0] if history["periods"].iloc[row] == 1 else np.nan
            yield Entry(history.index[row], name, p, limit, losses.iloc[row])


def coverage_of(rows: pd.DataFrame) -> pd.DataFrame:
    # SciPy's tests load slowly.
    from .._analysis.breaches import TESTS, breach_tests, traffic_light

    found = {}
    for (name, p), own in current_rows(rows).groupby(["series", "probability"], sort=False):
        is_tested = own["breach"].notna().to_numpy()
        breach = own["breach"].fillna(False).to_numpy(bool)
        latest = breach[is_tested][-_BASEL_DAYS:]
        found[name, p] = [
            *(is_tested.sum(), breach.sum(), p * is_tested.sum()),
            *breach_tests(breach, is_tested, p),
            traffic_light(latest, np.ones(len(latest), bool), p),
        ]
    index = pd.MultiIndex.from_tuples(list(found), names=["series", "probability"])
    return pd.DataFrame(
        [*found.values()], index, ["days", "breaches", "expected", *TESTS, "traffic_light"]
    )
