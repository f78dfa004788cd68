"""The evening's table: each series' risk and status, and the portfolio's. Losses are in percent."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.series import moment
from .._support.checks import some
from .._support.remedies import Setting
from .contents import State
from .ledger import Ledger, losses_of
from .member import (
    DOUBTED,
    FAILED,
    FEWEST_RETURNS,
    FITTED,
    PORTFOLIO,
    SHORT,
    STALE,
    TRUSTED_RETURNS,
    UNCONVERGED,
    UPDATED,
    Member,
    is_fresh,
)
from .outlook import doubt_about_trend

MEASURES = ("value_at_risk", "expected_shortfall")
_TREND_HORIZON, _TREND_CHANCES = 10, np.array([0.16, 0.5, 0.84])
_LONG_WAIT = 3  # periods without a price, which no holiday explains


def status_of(state: State, name: str) -> tuple[str, str]:
    """With its note."""
    if name in state.waiting:
        return state.waiting[name][:2]
    member = state.members[name]
    if member.outlook is None:
        count = len(member.history) - 1
        return FAILED, f"{count} returns are too few to fit; over {FEWEST_RETURNS} are needed."
    status, notes = member.status, [member.note]
    if member.history["periods"].iloc[-1] == 0:
        since = member.history.index[is_fresh(member.closes)][-1]
        notes += [
            f"The price has not changed since {moment(since)}, so the losses include its unseen "
            "move since then."
        ]
    notes += [doubt_about_trend(*member.outlook.returns(_TREND_HORIZON, _TREND_CHANCES))]
    if _is_short(member):
        status = SHORT
        notes += [f"{member.returns_seen} returns are too few to trust."]
    if state.calendar and member.end.date() < state.calendar.dates[-1].date():
        status = STALE
        notes += ["Other series have later prices."]
    status = status if member.is_converged else UNCONVERGED
    return status, " ".join(filter(None, [*notes, *member.doubts]))


def _is_short(member: Member) -> bool:
    return member.returns_seen < TRUSTED_RETURNS


def why_no_risk(state: State, held: Sequence[str]) -> str:
    if absent := [name for name in held if name not in state.members]:
        return f"No price of {_named(absent)} has been taken in. Mend that first."
    if any(state.members[name].recipe and not state.members[name].outlook for name in held):
        return "The book's trackers are from version 0.3. Update it once, with any prices."
    if state.scenarios is None:
        key = state.factor[0]
        cause = state.waiting[key].note if key in state.waiting else "It has too few prices."
        return f"The book's market has no fit. {cause}"
    return ""


def portfolio_status(state: State, held: Sequence[str]) -> tuple[str, list[str]]:
    """With its doubts, for a portfolio that has a risk."""
    scenarios, (key, market) = state.scenarios, state.factor
    assert scenarios is not None and market is not None
    members = {name: state.members[name] for name in held}
    waits = dict(zip(scenarios.names, scenarios.unpriced(), strict=True))
    paces = dict(zip(scenarios.names, scenarios.paces, strict=True))
    seldom = [
        n for n, x in members.items() if paces[n] < 0.6 or is_fresh(x.closes)[-50:].mean() < 0.6
    ]
    status, notes = FITTED if market.status == FITTED else UPDATED, list[str]()
    for found, worse, note in (
        (seldom, None, "The prices of {} come less often than the book's periods, and span them."),
        (
            [name for name in held if waits[name] > _LONG_WAIT and name not in seldom],
            None,
            "There is no recent price of {}, so the losses include the unseen move since the last.",
        ),
        (
            [n for n, x in members.items() if _is_short(x)],
            SHORT,
            "The history of {} is too short to trust.",
        ),
        (
            [n for n, x in (members | {key: market}).items() if not x.is_converged],
            UNCONVERGED,
            "The fit of {} has not converged.",
        ),
        (
            [name for name in dict.fromkeys([*held, key]) if name in state.waiting],
            DOUBTED,
            "The latest prices of {} were not taken in, so the losses run from those before.",
        ),
    ):
        if found:
            status, notes = worse or status, [note.format(_named(found)), *notes]
    return status, notes


def _named(names: Sequence[str]) -> str:
    return some(names).replace("''", "the market")


def table_of(
    state: State,
    ledger: Ledger,
    names: Sequence[str],
    horizons: Sequence[int],
    remarks: Mapping[str, str],
    periods_per_year: float | None,
) -> pd.DataFrame:
    """A row for each name and probability."""
    last = ledger.current.drop_duplicates(["series", "probability"], keep="last")
    entries = {(x.series, x.probability): x for x in last.itertuples()}
    rows = []
    for name in names:
        is_series = name != PORTFOLIO or state.holding is None
        found = _of_series(state, name, horizons) if is_series else _of_portfolio(state, horizons)
        for row in found:
            row["note"] = f"{row['note']} {remarks.get(name, '')}".strip()
            if "date" in row:
                per_year = periods_per_year or row["periods_per_year"]
                row["volatility"] *= 100 * per_year**0.5
                row["note"] += (
                    ""
                    if per_year > 0
                    else f" For its volatility, give {Setting('periods_per_year')}"
                )
                entry = entries.get((name, row["probability"]))
                if entry and entry.date == row["date"]:
                    row |= {"last_limit": entry.limit, "breach": entry.breach}
                    row.setdefault("last_loss", entry.loss)
            rows.append({"series": name, **row})
    risks = [f"{measure}_{horizon}" for horizon in horizons for measure in MEASURES]
    columns = ["series", "date", "volatility", "probability", *risks, "relative_mcse"]
    return pd.DataFrame(
        rows, columns=[*columns, "last_loss", "last_limit", "breach", "status", "note"]
    )


def _of_series(state: State, name: str, horizons: Sequence[int]) -> Iterator[dict[str, Any]]:
    row: dict[str, Any] = dict(zip(("status", "note"), status_of(state, name), strict=True))
    if row["status"] in (DOUBTED, FAILED):
        yield row
        return
    member = state.members[name]
    assert member.outlook is not None
    row |= {"date": member.end, "last_loss": losses_of(member).iloc[-1]}
    row |= {"volatility": member.volatility_now, "periods_per_year": member.periods_per_year}
    for p in state.probabilities:
        found = [(member.outlook.risk(h, p), member.outlook.errors(h, p)) for h in horizons]
        yield row | _figures(p, horizons, np.array(found))


def _of_portfolio(state: State, horizons: Sequence[int]) -> Iterator[dict[str, Any]]:
    assert state.holding is not None
    weights = state.holding.weights
    if cause := why_no_risk(state, list(weights)):
        yield {"status": FAILED, "note": cause}
        return
    scenarios, market, vector = state.scenarios, state.factor[1], state.vector(weights)[None]
    assert scenarios is not None and market is not None
    status, notes = portfolio_status(state, list(weights))
    if abs((total := sum(weights.values())) - 1) >= 0.005:
        notes += [
            f"The weights sum to {total:g}, and the rest is taken as cash that earns nothing."
        ]
    row = {"date": scenarios.dates[-1], "status": status, "note": " ".join(notes)}
    row |= {"volatility": scenarios.volatility(vector[0], state.seed)}
    row |= {"periods_per_year": market.periods_per_year}
    for p in state.probabilities:
        risks = [scenarios.risks(vector, h, p, state.seed)[0] for h in horizons]
        yield row | _figures(
            p, horizons, np.array([(x.components.sum(1), x.errors) for x in risks])
        )


def _figures(probability: float, horizons: Sequence[int], found: np.ndarray) -> dict[str, float]:
    """`found` runs over the horizons, the values and their errors, and the measures."""
    values = {
        f"{measure}_{horizon}": 100 * value
        for horizon, row in zip(horizons, found[:, 0], strict=True)
        for measure, value in zip(MEASURES, row, strict=True)
    }
    error = np.max(found[:, 1, 0] / np.abs(found[:, 0, 0]).clip(min=1e-300))
    return {"probability": probability, "relative_mcse": error, **values}
