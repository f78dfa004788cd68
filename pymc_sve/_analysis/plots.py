"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from .._checks import probabilities
from .._compat import group
from .._figures import new_axes
from .._multilevel.posterior import MultilevelPosterior
from .fit import posterior_terms

_DATA, _MODEL, _ALERT = "#555555", "#1f6fb2", "#c8442f"
_CORRELATIONS = {
    "leverage": "|y[t]| with y[t - lag]",
    "clustering": "|y[t]| with |y[t - lag]|",
    "realized": "log measures, lag apart",
}


def plot_volatility(idata: Any, *, probability: float = 0.9, ax: Axes | None = None) -> Axes:
    """The volatility's median and band over the returns; for a state-space model, those of V."""
    tail = (1 - probabilities("probability", probability)[0]) / 2
    terms = posterior_terms(idata)
    observed = group(terms[0].trace, "observed_data")
    name, data_name = (
        ("V", "observations") if "observations" in observed else ("volatility", "returns")
    )
    table = MultilevelPosterior(terms).path_summary(name, quantiles=(tail, 0.5, 1 - tail))
    ax = new_axes(ax)
    if data_name in observed:
        data = observed[data_name].to_series()
        if name == "V":
            ax.plot(data, ".", color=_DATA, markersize=3, label=data_name)
        else:
            ax.vlines(data.index, 0, data, color=_DATA, linewidth=0.8, alpha=0.6, label=data_name)
    low, median, high = table.filter(like="%").to_numpy().T
    band = f"{probability:.0%} band"
    ax.fill_between(table.index, low, high, color=_MODEL, alpha=0.3, lw=0, label=band)
    ax.plot(table.index, median, color=_MODEL, linewidth=1.3, label=f"{name}, median")
    _finish(ax, table.index)
    return ax


def plot_forecast(
    forecasts: xr.Dataset, name: str = "volatility", *, ax: Axes | None = None
) -> Axes:
    """A fan of one variable of a `forecast`: its median, and bands of 50%, 80% and 95%."""
    if not isinstance(forecasts, xr.Dataset) or "horizon" not in forecasts.dims:
        raise TypeError("Pass the Dataset that forecast returns.")
    if name not in forecasts:
        raise ValueError(f"name must be one of {list(forecasts)}, not {name!r}.")
    ax, horizon = new_axes(ax), forecasts["horizon"]
    for share, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        low, high = forecasts[name].quantile([(1 - share) / 2, (1 + share) / 2], ("chain", "draw"))
        ax.fill_between(horizon, low, high, color=_MODEL, alpha=alpha, lw=0, label=f"{share:.0%}")
    ax.plot(horizon, forecasts[name].median(("chain", "draw")), ".-", color=_MODEL, label="median")
    ax.set(xlabel="periods ahead", ylabel=name)
    _finish(ax, horizon.to_index())
    return ax


def plot_checks(
    checks: pd.DataFrame, statistic: str = "leverage", *, ax: Axes | None = None
) -> Axes:
    """From `predictive_checks`: "leverage", "clustering", "moments", or a measure's "realized"."""
    known = ["moments", *(name for name in _CORRELATIONS if name in checks.index)]
    if statistic not in known:
        raise ValueError(f"statistic must be one of {known}, not {statistic!r}.")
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
        color=_MODEL,
        alpha=0.25,
        lw=0,
        label="predictive band",
    )
    ax.plot(rows["mean"], color=_MODEL, label="predictive mean")
    ax.plot(rows["observed"], "o", color=_DATA, markersize=4, label="observed")
    ax.set(xlabel="lag", ylabel=f"correlation of {_CORRELATIONS[statistic]}")
    _finish(ax, rows.index)
    return ax


def _plot_moments(ax: Axes, rows: pd.DataFrame) -> None:
    # The moments have different units, so each is placed relative to its own band.
    width = rows["upper"] - rows["lower"]
    observed, median = ((rows[name] - rows["lower"]) / width for name in ("observed", "median"))
    names = [f"{name}\n{r.lower:.3g} to {r.upper:.3g}" for name, r in rows.iterrows()]
    ax.barh(names, 1.0, height=0.5, color=_MODEL, alpha=0.25, label="predictive band")
    ax.plot(median, names, "|", color=_MODEL, markersize=18, label="predictive median")
    ax.plot(observed, names, "o", color=_DATA, label="observed")
    for x, name, value in zip(observed, names, rows["observed"], strict=True):
        ax.annotate(f"{value:.3g}", (x, name), xytext=(7, -3), textcoords="offset points")
    ax.set(xticks=[], xlim=(min(observed.min(), 0) - 0.1, max(observed.max(), 1) + 0.15))
    ax.invert_yaxis()
    _legend(ax)


def plot_filter_health(health: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The noise by period, and any chance of a negative V, from `filter_health`."""
    ax, negative = new_axes(ax), health["negative_share"]
    if negative.any():
        label = f"chance that V < 0 ({negative.mean():.0%} of the time)"
        ax.fill_between(health.index, negative, color=_MODEL, alpha=0.3, lw=0, label=label)
    label = "standard deviation of the log likelihood"
    ax.vlines(health.index, 0, health["noise"], color=_ALERT, linewidth=1.2, label=label)
    ax.set_ylim(bottom=0)
    _finish(ax, health.index)
    return ax


def _finish(ax: Axes, index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex):
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.01)
    _legend(ax)


def _legend(ax: Axes) -> None:
    ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.98))
