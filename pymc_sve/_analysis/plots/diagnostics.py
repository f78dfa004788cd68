"""Plots that show whether a fit can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy import stats

from ..._storage.record import read_record
from ..._support.checks import one_of
from ..._support.compat import group
from ..._support.figures import ALERT, DATA, MODEL, along, head, new_axes, new_panels
from ..._support.results import CHECKS, HEALTH, expect, require
from ..verdicts import autocorrelations, residuals_of

# What is correlated, and the title.
_CORRELATIONS = {
    "leverage": ("|y[t]| with y[t - lag]", "Leverage: does a fall bring larger moves?"),
    "clustering": ("|y[t]| with |y[t - lag]|", "Clustering: do large moves follow large moves?"),
    "realized": ("log measures, lag apart", "Memory of the measure"),
}


def plot_checks(
    checks: pd.DataFrame, statistic: str = "leverage", *, ax: Axes | None = None
) -> Axes:
    """From `predictive_checks`: "leverage", "clustering", "moments", or a measure's "realized"."""
    expect(CHECKS, checks)
    known = ["moments", *(name for name in _CORRELATIONS if name in checks.index)]
    one_of("statistic", statistic, known)
    ax = new_axes(ax)
    if statistic == "moments":
        _plot_moments(ax, checks.xs(0, level="lag"))
        return ax
    rows = checks.xs(statistic)
    rows = rows.reindex(range(rows.index.min(), rows.index.max() + 1))  # A gap at lag zero.
    ax.axhline(0, color="black", linewidth=0.5)
    ax.fill_between(
        rows.index,
        rows["lower"],
        rows["upper"],
        color=MODEL,
        alpha=0.25,
        lw=0,
        label="predictive band",
    )
    ax.plot(rows["mean"], color=MODEL, label="predictive mean")
    ax.plot(rows["observed"], "o", color=DATA, markersize=4, label="observed")
    correlated, title = _CORRELATIONS[statistic]
    ax.set_ylabel(f"correlation of\n{correlated}")
    along(ax, rows.index, "lag, in periods")
    head(ax, title)
    return ax


def _plot_moments(ax: Axes, rows: pd.DataFrame) -> None:
    # The moments have different units, so each is placed relative to its own band.
    width = rows["upper"] - rows["lower"]
    observed, median = ((rows[name] - rows["lower"]) / width for name in ("observed", "median"))
    names = [f"{name}\n{r.lower:.3g} to {r.upper:.3g}" for name, r in rows.iterrows()]
    ax.barh(names, 1.0, height=0.25, color=MODEL, alpha=0.25, label="predictive band")
    ax.plot(median, names, "|", color=MODEL, markersize=9, label="predictive median")
    ax.plot(observed, names, "o", color=DATA, label="observed")
    for x, name, value in zip(observed, names, rows["observed"], strict=True):
        ax.annotate(
            f"{value:.3g}", (x, name), xytext=(0, 6), textcoords="offset points", ha="center"
        )
    ax.set(xticks=[], xlim=(min(observed.min(), 0) - 0.1, max(observed.max(), 1) + 0.15))
    ax.set_ylim(len(names) - 0.6, -0.6)
    ax.set_xlabel("each against its own band, in the data's units")
    head(ax, "Moments of the data, and of series drawn from the fit")


def plot_filter_health(health: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The noise by period, and any chance of a negative V, from `filter_health`."""
    expect(HEALTH, health)
    ax, negative = new_axes(ax), health["negative_share"]
    if negative.any():
        label = f"chance that V < 0 ({negative.mean():.0%} of the time)"
        ax.fill_between(health.index, negative, color=MODEL, alpha=0.3, lw=0, label=label)
    label = "standard deviation of the log likelihood"
    ax.vlines(health.index, 0, health["noise"], color=ALERT, linewidth=1.2, label=label)
    ax.set(ylim=(0, None), ylabel="nats" + (", or a chance" if negative.any() else ""))
    along(ax, health.index)
    head(ax, "Which periods make the filter noisy?")
    return ax


def plot_residuals(result: xr.Dataset, *, axes: Any = None) -> np.ndarray:
    """On two axes, whether the residuals of `filtered` are normal and independent.

    The bands hold 95% of a right model's points, one at a time.
    """
    residuals = residuals_of(result)
    normal, independent = axes = new_panels(axes, 2, columns=2, height=4.2)
    ordered = np.sort(residuals.dropna())
    ranks, count = np.arange(1, len(ordered) + 1), len(ordered)
    low, middle, high = stats.norm.ppf(
        stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, count + 1 - ranks)
    )
    normal.fill_between(middle, low, high, color=MODEL, alpha=0.25, lw=0, label="95% band")
    normal.plot(middle, ordered, ".", color=DATA, markersize=4, label="residuals")
    normal.set(xlabel="quantile of the standard normal", ylabel="residual, in standard deviations")
    head(normal, "Are the residuals normal?")

    correlations, reach = autocorrelations(residuals), 1.96 / count**0.5
    independent.axhspan(-reach, reach, color=MODEL, alpha=0.25, lw=0, label="95% band")
    independent.plot(correlations["residuals"], "o", color=DATA, markersize=4, label="residuals")
    independent.plot(correlations["squares"], "x", color=ALERT, markersize=5, label="squares")
    independent.set_ylabel("autocorrelation")
    along(independent, correlations.index, "lag, in periods")
    independent.margins(0.03, 0.1)
    head(independent, "Are they independent?")
    return axes


def plot_chains(idata: Any, *, axes: Any = None) -> np.ndarray:
    """Each parameter's draws, a line for each chain, on a log axis if all are positive."""
    names, draws = read_record(idata).parameter_names, group(idata, "posterior")
    if not any(name in draws for name in names):
        require(draws, names)
    if not (names := [name for name in names if name in draws and draws[name].ndim == 2]):
        raise ValueError("This trace has no parameters to plot.")
    axes = new_panels(axes, len(names), columns=2, height=1.7)
    for ax, name in zip(axes, names, strict=True):
        values = draws[name].transpose("draw", "chain").to_numpy()
        ax.plot(values, linewidth=0.4, alpha=0.8)
        ax.set_title(f"Chains of {name}", parse_math=False)  # A regressor's name may hold a $.
        ax.set(xlabel="draw", ylabel="as fitted", xmargin=0.01)
        if values.min() > 0:
            _log_axis(ax, values.max() / values.min())
    return axes


def _log_axis(ax: Axes, ratio: float) -> None:
    ax.set_yscale("log")
    if ratio < 6:
        ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    elif ratio < 100:
        ax.yaxis.set_major_locator(
            LogLocator(subs=[1, 3] if ratio > 15 else [1, 2, 5], numticks=12)
        )
    else:
        ax.yaxis.set_major_locator(LogLocator(numticks=5))
    ax.yaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"))
    ax.yaxis.set(minor_formatter=NullFormatter())
