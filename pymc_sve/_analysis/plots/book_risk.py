"""Plots of a book: where its risk lies, and how its limits have held."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..._book.ledger import coverage_of, current_rows
from ..._book.member import PORTFOLIO
from ..._support.checks import one_of
from ..._support.figures import ALERT, COLOURS, DATA, MODEL, along, head, new_axes, new_panels

_MOST_BARS, _LONGEST_NAME = 20, 28
_MEASURES = {"value_at_risk": "value at risk", "expected_shortfall": "expected shortfall"}


def plot_contributions(
    risk: xr.Dataset, measure: str = "expected_shortfall", *, ax: Axes | None = None
) -> Axes:
    """Each position's part of a `Book.risk`, largest first, with two standard errors either way.

    `measure` may also be "value_at_risk". Past twenty positions, the smallest share one bar.
    """
    one_of("measure", measure, _MEASURES)
    if not isinstance(risk, xr.Dataset) or f"component_{measure}" not in risk:
        raise TypeError("Pass the result of Book.risk.")
    if several := [name for name in ("horizon", "probability") if risk[name].size > 1]:
        raise ValueError(f"Choose one {several[0]}, as in risk.isel({several[0]}=0).")
    risk = risk.squeeze([name for name in ("horizon", "probability") if name in risk.dims])
    parts, errors = (100 * risk[f"component_{measure}{x}"].to_numpy() for x in ("", "_mcse"))
    order = np.argsort(-np.abs(parts))
    shown, rest = np.split(order, [len(order) if len(order) <= _MOST_BARS else _MOST_BARS - 1])
    shown = shown[np.argsort(-parts[shown])]
    names, weights = risk["series"].to_numpy(), risk["weight"].to_numpy()
    labels = [f"{_as_label(names[i])} ({weights[i]:.1%})" for i in shown]
    bars, errors = parts[shown], 2 * errors[shown]
    if len(rest):
        labels += [f"{len(rest)} others ({weights[rest].sum():.1%})"]
        bars, errors = np.append(bars, parts[rest].sum()), np.append(errors, np.nan)
    ax = new_panels(None if ax is None else [ax], 1, height=1.6 + 0.26 * len(bars))[0]
    colours = np.where(bars > 0, MODEL, COLOURS[2])
    ax.barh(range(len(bars)), bars, xerr=errors, color=colours, ecolor=DATA, tick_label=labels)
    ax.axvline(0, color="black", linewidth=0.5)
    ax.invert_yaxis()
    ax.set_xlabel("contribution, in percent of the portfolio's value")
    periods = "one period" if risk["horizon"] == 1 else f"{int(risk['horizon'])} periods"
    tail = f"{100 * float(risk['probability']):g}%"
    ax.set_title(f"The {tail} {_MEASURES[measure]} over {periods} is {parts.sum():.3g}%")
    return ax


def plot_ledger(ledger: pd.DataFrame, series: str = PORTFOLIO, *, ax: Axes | None = None) -> Axes:
    """From `Book.ledger`: the losses of one series, each limit, its breaches and Basel's light."""
    if not isinstance(ledger, pd.DataFrame) or "limit" not in ledger:
        raise TypeError("Pass a book's ledger, as in plot_ledger(book.ledger).")
    if (rows := current_rows(ledger[ledger["series"] == series])).empty:
        some = list(ledger["series"].unique()[:8])
        raise ValueError(f"The ledger has no rows for {series!r}. Choose a series, such as {some}.")
    ax, tests = new_axes(ax), coverage_of(rows).loc[series]
    losses = rows.drop_duplicates("date").set_index("date")["loss"]
    ax.plot(losses, ".", color=DATA, markersize=3)
    for rank, (p, own) in enumerate(rows.set_index("date").groupby("probability")):
        colour, test = (ALERT, MODEL, *COLOURS[2:])[rank % 4], tests.loc[p]
        label = f"{100 * p:g}%: {test.breaches} above, {test.expected:.1f} expected, "
        ax.plot(
            own["limit"],
            color=colour,
            linewidth=1,
            label=label + (test.traffic_light or "untested"),
        )
        ax.plot(
            own["loss"][own["breach"].fillna(False)], "o", color=colour, markersize=4, zorder=9 - p
        )
    ax.set_ylabel("loss, in percent")
    along(ax, losses.index)
    head(ax, f"The limits of {_as_label(series)}, and their breaches")
    return ax


def _as_label(name: str) -> str:
    """Dollar signs would start a formula."""
    text = (
        name
        if len(name) <= _LONGEST_NAME
        else f"{name[: _LONGEST_NAME - 1]}\N{HORIZONTAL ELLIPSIS}"
    )
    return text.replace("$", r"\$")
