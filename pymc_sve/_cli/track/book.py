"""The series to track: those in the user's files, and any portfolio of them."""

import math
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..._data.prices.books import Listed, list_series, name_of
from ..._data.prices.cells import Hints
from ..._data.prices.containers import read_cells
from ..._data.series import without_zone
from ..messages import Notes, one_line

PORTFOLIO = "portfolio"
_MOST_LEVERAGE = 10  # Weights that sum to more are amounts or percentages.


@dataclass(frozen=True)
class Entry:
    name: str
    prices: pd.Series | None = None
    notes: list[str] = field(default_factory=list)
    fault: str = ""  # why there are no prices


def read(options: Namespace) -> list[Entry]:
    weights = None if options.weights is None else _weights(options.weights)
    hints = Hints(options.encoding, options.sheet, options.date_format, None)
    entries = []
    for path in options.prices:
        try:
            listed = list_series(path, hints, options.column, options.decimal, options.repeated)
            entries += [_entry(one, options) for one in listed]
        except (ValueError, OSError) as error:
            entries.append(Entry(name_of(path), fault=one_line(error)))
    if weights is not None:
        entries.append(_portfolio(weights, _told_apart(entries)))
    return _told_apart(entries)


def _entry(listed: Listed, options: Namespace) -> Entry:
    with Notes(quiet=True) as notes:
        try:
            prices = without_zone(listed.read()).loc[: options.end]
        except ValueError as error:
            return Entry(listed.name, fault=one_line(error))
    return Entry(listed.name, prices, notes.texts)


def _told_apart(entries: list[Entry]) -> list[Entry]:
    """A name is a state's only key, so namesakes would take turns at overwriting one."""
    counts = Counter(entry.name for entry in entries)
    fault = "Several series have this name. Rename a file, a column or a symbol."
    return [x if counts[x.name] == 1 else Entry(x.name, fault=fault) for x in entries]


def _weights(given: str) -> dict[str, float]:
    if "=" in given and not Path(given[:255]).exists():
        pairs = [[part.strip() for part in pair.rsplit("=", 1)] for pair in given.split(",")]
    else:
        try:
            pairs = [
                row.cells for row in read_cells(Path(given), Hints(None, None, None, None)).rows
            ]
        except ValueError as error:
            raise ValueError(f"Cannot read the weights in {given}: {error}") from None
        has_heading = pairs and not any(map(str.isdigit, pairs[0][-1]))
        pairs = pairs[1:] if has_heading else pairs
    weights: dict[str, float] = {}
    for pair in pairs:
        if len(pair) < 2 or any(pair[2:]) or not math.isfinite(share := _share(pair[1])):
            raise ValueError(
                f"--weights has {' '.join(pair)[:60]!r}, which is not a name and a share. Give a "
                "file with those two columns, or a list such as AAPL=0.6,KO=0.4."
            )
        if pair[0] in weights:
            raise ValueError(f"--weights names {pair[0]!r} twice. Give it one share.")
        weights[pair[0]] = share
    if not 0 < (size := sum(map(abs, weights.values()))) <= _MOST_LEVERAGE:
        raise ValueError(
            f"The sizes of the --weights sum to {size:g}. Give shares of the portfolio's value, "
            "such as 0.25 or 25%."
        )
    return weights


def _share(text: str) -> float:
    try:
        number = float(text.removesuffix("%").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
    return number / 100 if text.endswith("%") else number


def _portfolio(weights: dict[str, float], entries: list[Entry]) -> Entry:
    """It is brought back to its weights on each date on which all its members have a price."""
    members = {entry.name: entry for entry in entries}
    if unknown := [name for name in weights if name not in members]:
        cause = f"--weights names {unknown}, but the series are {_some(list(members))}."
        # They may be in a file that could not be read, and that must not stop the others.
        if any(entry.fault for entry in entries):
            return Entry(PORTFOLIO, fault=cause)
        raise ValueError(f"{cause} Use those names.")
    held = {name: members[name].prices for name, share in weights.items() if share}
    if bad := [name for name, prices in held.items() if prices is None]:
        return Entry(PORTFOLIO, fault=f"The prices of {bad} could not be read. Mend those first.")
    prices = pd.concat(held, axis=1, join="inner")
    if len(prices) < 2:
        return Entry(PORTFOLIO, fault="Its members share no dates. Give them the same ones.")
    growth = 1 + prices.pct_change().fillna(0.0) @ pd.Series(weights)[prices.columns]
    if (growth <= 0).any():
        when = growth.index[np.argmax(growth <= 0)]
        return Entry(PORTFOLIO, fault=f"It loses all its value on {when:%Y-%m-%d}. Borrow less.")
    total = sum(weights.values())
    rest = f"The weights sum to {total:g}, and the rest is taken as cash that earns nothing."
    return Entry(PORTFOLIO, growth.cumprod(), [] if abs(total - 1) < 0.005 else [rest])


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
