"""What a series needs tonight: nothing, its new rows, or a fit."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.prices.reader import log_returns
from ..._data.series import moment
from ..._data.stale import Zeros, is_shut, is_shut_after
from ..._storage.archive import Archive, DamagedFile, read_archive
from ..data import FEWEST_RETURNS, Data, as_flagged
from .book import Entry
from .states import States
from .table import Row

JOB = "job"  # the entry of a tracker's header that holds what only this command needs
NEW = "It has no state yet."
_OF_THE_FIT = ("window", "zeros", "zero_mean", "seed", "chains", "draws", "tune", "particles")
# Of a typical return. Adjusting for a dividend rounds all earlier prices anew, and changes less.
_RESTATED = 0.1


class Task(NamedTuple):
    name: str
    returns: pd.Series  # all that are known
    zeros: Zeros
    is_accepted: bool  # whether to take in returns that look wrong
    fit: dict[str, Any]  # the flags that shape the fit ...
    asked: dict[str, Any]  # ... and those that shape only the row
    periods_per_year: float
    reason: str  # for a fit, if one is needed before anything else
    limit: float | None  # the value at risk that was given for the last period
    state: bytes | None = None  # is read only when a worker is free


def plan(entry: Entry, states: States, options: Namespace) -> Row | Task:
    if entry.prices is None:
        raise ValueError(entry.fault)
    fit = {name: getattr(options, name) for name in _OF_THE_FIT}
    asked = {name: getattr(options, name) for name in ("probability", "periods_per_year")}
    returns, zeros = as_flagged(log_returns(entry.prices), options.zeros)
    if zeros != "keep":
        returns = returns[~is_shut(returns)]
    stored, reason = _stored(states, entry.name)
    row, limit = None, None
    if stored:
        job, (old, skipped) = stored.header[JOB], _returns_in(stored)
        if zeros != "keep":
            returns = returns[~is_shut_after(old.index, returns) | returns.index.isin(old.index)]
        row = Row(**job["row"])
        returns = _joined(
            old.drop(skipped) if zeros == "keep" else old, returns, entry.prices.index[0]
        )
        reason = _restatement(old.drop(skipped.difference(returns.index)), returns)
        # A state of format 1 does not name its --zeros.
        if not reason and fit != {"zeros": "auto"} | job["fit"]:
            reason = "The flags changed."
        if not reason and asked == job["asked"] and returns.index[-1] == old.index[-1]:
            return row
    if len(returns) <= FEWEST_RETURNS:
        raise ValueError(
            f"{len(returns)} returns are too few to fit; over {FEWEST_RETURNS} are needed."
        )
    if row and row.probability == options.probability:
        given = {returns.index[-2]: row.value_at_risk_1, returns.index[-1]: row.last_limit}
        limit = given.get(pd.Timestamp(row.date))
    per_year = Data(entry.prices, returns[-options.window :], None, False, zeros).clock(
        options.periods_per_year
    )[0]
    is_accepted = entry.name in options.accept
    return Task(entry.name, returns, zeros, is_accepted, fit, asked, per_year, reason, limit)


def _stored(states: States, name: str) -> tuple[Archive | None, str]:
    """Or else why there is none."""
    path = states.path(name)
    try:
        archive = read_archive(path, path.name)
    except FileNotFoundError:
        return None, NEW
    except DamagedFile:
        return None, "Its state was damaged."
    if JOB not in archive.header:
        raise ValueError(f"{path} was not written by this command. Move it elsewhere.")
    return archive, ""


def _returns_in(stored: Archive) -> tuple[pd.Series, pd.Index]:
    """With zeros where the price is stale, and those dates, which the file may not have."""
    returns = pd.Series(stored.arrays["data"][:, 0], stored.arrays["times"])
    return returns.mask(stored.arrays["stale"], 0.0), returns.index[stored.arrays["stale"]]


def _joined(old: pd.Series, returns: pd.Series, first_price: pd.Timestamp) -> pd.Series:
    """The file may hold only the latest weeks. What came before them is then the state's."""
    if first_price <= old.index[-1]:
        earlier = old[old.index <= first_price]
        return pd.concat([earlier, returns]) if len(earlier) else returns
    if len(returns) < len(old):
        raise ValueError(
            f"The prices start on {moment(first_price)}, and the state ends on "
            f"{moment(old.index[-1])}. Give prices from that date on, or delete the state's file."
        )
    return returns


def _restatement(old: pd.Series, returns: pd.Series) -> str:
    now = returns[(returns.index >= old.index[0]) & (returns.index <= old.index[-1])]
    differs = ~((now - old).abs() <= _RESTATED * np.abs(old).mean())
    return f"The history was restated from {moment(differs.idxmax())}." if differs.any() else ""
