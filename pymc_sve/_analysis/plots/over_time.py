"""Plots of volatility and returns over time.

Each draws on `ax`, or on a new figure, and returns the axes. With `periods_per_year` it is in
percent a year, for which `units` may be needed; both are as in `describe`.
"""

from contextlib import suppress
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..._data.calendar import UnknownClock, clock_of
from ..._multilevel.posterior import MultilevelPosterior
from ..._storage.record import RETURNS, columns_in, main_series_in, returns_in
from ..._support.checks import one_of, probabilities
from ..._support.compat import group
from ..._support.figures import ALERT, COLOURS, DATA, MODEL, along, head, new_axes
from ..._support.results import BACKTEST, FORECAST, expect
from ..annual import Annual, typical_size
from ..fit import posterior_terms
from ..past import attached_past, past_of

_VARIANCES = ("V", "realized")
_TITLES = {"V": "V", "realized": "the measure"}


class _Scale(NamedTuple):
    factor: float
    unit: str

    @classmethod
    def of(
        cls, name: str, times: pd.Index, size: float | None, periods_per_year: Any, units: Any
    ) -> "_Scale":
        """For the variable `name`. `size` is a typical return, if the data are returns."""
        is_variance = name in _VARIANCES
        if periods_per_year is not None:
            if size is None:
                raise ValueError("Only a model of returns has annual figures. Leave them out.")
            factor = Annual.of(times, size, periods_per_year, units).to_percent
            if is_variance:
                return cls(factor**2 / 1e4, "decimal variance a year")
            return cls(factor, "% a year")
        if size is None:
            return cls(1.0, "the observations' units")
        period = "period"
        with suppress(UnknownClock):
            period = clock_of(times).period
        return cls(1.0, f"the returns' units{', squared' * is_variance},\nper {period}")


def plot_volatility(
    idata: Any,
    *,
    probability: float = 0.9,
    periods_per_year: float | str | None = None,
    units: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """The volatility's median and band over the returns' sizes; for a state-space model, V's.

    A fit gives each period's volatility in the light of all the data, later ones too. The result of
    `filtered` gives the mean and 90% band from the data up to each period. `periods_per_year`,
    "auto" or a number, puts it in percent a year, and scales the returns alike.
    """
    tail = (1 - probabilities("probability", probability)[0]) / 2
    if isinstance(idata, xr.Dataset) and "residual" in idata:
        if probability != 0.9:
            raise ValueError("filtered keeps only a 90% band. Leave probability out.")
        observed, centre, known = idata, "mean", "the data up to each period"
        name = "V" if returns_in(idata) is None else "volatility"
        table = idata[[f"{name}_lower", name, f"{name}_upper"]].to_pandas()
    else:
        terms, centre, known = posterior_terms(idata), "median", "all the data, later ones too"
        observed = group(terms[0].trace, "observed_data")
        is_state_space = returns_in(observed) is None and main_series_in(observed) is not None
        name = "V" if is_state_space else "volatility"
        table = MultilevelPosterior(terms).path_summary(name, quantiles=(tail, 0.5, 1 - tail))
        table = table.filter(like="%")
    data = main_series_in(observed)
    size = None if name == "V" else typical_size(table.iloc[:, 1] if data is None else data)
    factor, unit = _Scale.of(name, table.index, size, periods_per_year, units)
    ax = new_axes(ax)
    low, middle, high = factor * table.to_numpy().T
    if data is not None and name == "V":
        for column, colour in zip(columns_in(observed), cycle((DATA, *COLOURS[1:]))):
            _plot_data(ax, str(column.name), factor * column.to_series()).set(color=colour)
    elif data is not None:
        # Returns span several times the volatility, and would leave it a sliver of the plot.
        sizes = _plot_data(ax, RETURNS, factor * data.to_series().abs())
        sizes.set(label="size of returns", alpha=0.3)
        ax.set_ylim(0, 1.1 * np.nanmax(high))
    band = f"{probability:.0%} band"
    ax.fill_between(table.index, low, high, color=MODEL, alpha=0.3, lw=0, label=band)
    ax.plot(table.index, middle, color=MODEL, linewidth=1.3, label=f"{name}, {centre}")
    ax.set_ylabel(unit)
    along(ax, table.index)
    head(ax, f"{name.capitalize()}, given {known}")
    return ax


def _plot_data(ax: Axes, name: str, data: pd.Series) -> Artist:
    if name == RETURNS:
        return ax.vlines(data.index, 0, data, color=DATA, linewidth=0.8, alpha=0.6, label=name)
    return ax.plot(data, ".", color=DATA, markersize=3, label=name)[0]


def plot_forecast(
    forecasts: xr.Dataset,
    name: str | None = None,
    *,
    periods_per_year: float | str | None = None,
    units: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """A fan of one variable of a `forecast`, after its recent past: the median, and bands of 50%,
    80% and 95%. By default it is of the volatility, or of V if there is none. `periods_per_year`,
    "auto" or a number, puts it in percent a year.
    """
    expect(FORECAST, forecasts)
    name = name or ("volatility" if "volatility" in forecasts else "V")
    variable = forecasts[one_of("name", name, [*map(str, forecasts)])]
    past, known = past_of(variable), attached_past(variable)
    ahead = pd.Index(forecasts["date" if "date" in forecasts.coords else "horizon"].values)
    times = past.index.append(ahead) if len(past) else ahead
    size = None
    if (returns := returns_in(forecasts)) is not None:
        size = known.get("typical_size") or typical_size(returns[..., 0])
    if periods_per_year == "auto":
        periods_per_year = variable.attrs.get("periods_per_year", "auto")
    factor, unit = _Scale.of(name, times, size, periods_per_year, units)

    ax, past, variable = new_axes(ax), factor * past, factor * variable
    for share, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        low, high = variable.quantile([(1 - share) / 2, (1 + share) / 2], ("chain", "draw"))
        ax.fill_between(ahead, low, high, color=MODEL, alpha=alpha, lw=0, label=f"{share:.0%}")
    median = variable.median(("chain", "draw"))
    ax.plot(ahead, median, ".-", color=MODEL, label="median")
    if "past_lower" in past:
        band = past["past_lower"], past["past_upper"]
        ax.fill_between(past.index, *band, color=DATA, alpha=0.15, lw=0)
        joined = np.append(past["past"], median[0])
        ax.plot(times[: len(joined)], joined, color=DATA, linewidth=1.2, label="fitted", zorder=1.5)
    elif len(past):
        _plot_data(ax, name, past["past"])
    ax.set_ylabel(unit)
    along(ax, times, "periods ahead")
    head(ax, f"Forecast of {_TITLES.get(name, name)}")
    return ax


def plot_backtest(
    tested: xr.Dataset,
    *,
    periods_per_year: float | str | None = None,
    units: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """The data of a `backtest`, each predicted quantile, and its breaches with their joint test.

    `periods_per_year`, "auto" or a number, scales them as it does the volatility.
    """
    expect(BACKTEST, tested)
    series: Any = main_series_in(tested)
    name, data = series.name, series.to_series()
    size = None if returns_in(tested) is None else typical_size(data)
    factor, unit = _Scale.of(name, data.index, size, periods_per_year, units)
    ax, data = new_axes(ax), factor * data
    _plot_data(ax, name, data).set_label("")
    levels = np.sort(tested["probability"].values)
    for rank, level in enumerate(levels):
        one, colour = tested.sel(probability=level), (ALERT, MODEL, *COLOURS[2:])[rank % 4]
        label = (
            f"{100 * level:g}%: {int(one['breach'].sum())} below, {level * data.count():.1f} "
            f"expected, p = {float(one['joint_p_value']):.2g}"
        )
        ax.plot(data.index, factor * one["quantile"], color=colour, linewidth=1, label=label)
        ax.plot(data[one["breach"].values], "o", color=colour, markersize=4, zorder=9 - level)
    ax.set_ylabel(unit)
    along(ax, data.index)
    head(ax, "Quantiles predicted one period ahead, and their breaches")
    return ax
