"""The report's plots, as sources for its images."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from ... import _api as sve
from ..._data.calendar import Clock
from ..._support.compat import Trace
from ..._support.figures import ALERT, DATA, MODEL, add_panels, along, head

# In inches and dots to the inch. Text that was drawn for a wide screen is unreadable on a phone.
_WIDE, _NARROW = (9.0, 130), (4.4, 170)


class Picture(NamedTuple):
    description: str
    wide: str
    narrow: str


def pictures_of(
    trace: Trace,
    forecasts: xr.Dataset,
    filtered: xr.Dataset,
    checks: pd.DataFrame,
    clock: Clock,
    parameters: int,
) -> dict[str, Picture]:
    annual: dict[str, Any] = {"periods_per_year": clock.periods_per_year, "units": "decimal"}
    lagged = [name for name in ("leverage", "clustering", "realized") if name in checks.index]
    return {
        "forecast": _picture(lambda ax: sve.plot_forecast(forecasts, ax=ax[0], **annual)),
        "filtered": _picture(lambda ax: sve.plot_volatility(filtered, ax=ax[0], **annual)),
        "smoothed": _picture(lambda ax: sve.plot_volatility(trace, ax=ax[0], **annual)),
        "residuals": _picture(lambda axes: sve.plot_residuals(filtered, axes=axes), 2),
        "checks": _picture(
            lambda axes: [
                sve.plot_checks(checks, name, ax=ax) for name, ax in zip(lagged, axes, strict=True)
            ],
            len(lagged),
        ),
        "chains": _picture(lambda axes: sve.plot_chains(trace, axes=axes), parameters, 1.6),
    }


def breaches_of(tested: xr.Dataset, probability: float) -> pd.DataFrame:
    """By period, in percent of a holding's value: the `loss`, its `limit`, and any `breach`."""
    one = tested.sel(probability=probability)[["returns", "quantile", "breach"]].to_dataframe()
    shares = -100 * np.expm1(one[["returns", "quantile"]])
    return shares.set_axis(["loss", "limit"], axis=1).assign(breach=one["breach"])


def picture_of_losses(tested: xr.Dataset, probability: float, clock: Clock) -> Picture:
    table = breaches_of(tested, probability)
    broken, expected = table[table["breach"]], probability * table["loss"].count()

    def draw(axes: np.ndarray) -> None:
        (ax,) = axes
        ax.vlines(table.index, 0, table["loss"], color=DATA, lw=0.8, alpha=0.6, label="loss")
        ax.plot(table["limit"], color=MODEL, linewidth=1.1, label=f"{100 * probability:g}% limit")
        counts = f"breach: {len(broken)}, with {expected:.1f} expected"
        ax.plot(broken["loss"], "o", color=ALERT, markersize=4, label=counts)
        ax.set(ylabel="% of the value", ylim=(0, 1.12 * table[["loss", "limit"]].max(axis=None)))
        along(ax, table.index)
        ax.set_xlim(ax.get_xlim())
        _date_the_worst(ax, broken["loss"])
        head(ax, f"Each {clock.period}'s loss, and the limit predicted for it")

    return _picture(draw)


def _date_the_worst(ax: Axes, losses: pd.Series) -> None:
    """As many as have room, the largest first."""
    labelled: list[np.ndarray] = []
    room = np.array([1.1 / (ax.bbox.width / ax.figure.dpi), 0.07])
    for date, loss in losses.sort_values(ascending=False).items():
        place = ax.transLimits.transform([date2num(date), loss])
        if not any(np.all(np.abs(place - other) < room) for other in labelled):
            labelled.append(place)
            side = ("left", "center", "right")[
                np.searchsorted([room[0] / 2, 1 - room[0] / 2], place[0])
            ]
            ax.annotate(
                f"{date:%Y-%m-%d}",
                (date, loss),
                (0, 4),
                textcoords="offset points",
                ha=side,
                color=ALERT,
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.7, "pad": 0.5, "lw": 0},
            )


def _picture(draw: Callable[[np.ndarray], Any], panels: int = 1, height: float = 3.6) -> Picture:
    sources = []
    for (width, dpi), columns in ((_WIDE, min(panels, 2)), (_NARROW, 1)):
        rows = -(-panels // columns)
        figure = Figure(figsize=(width, rows * height), dpi=dpi, layout="constrained")
        axes = add_panels(figure, panels, rows, columns)
        draw(axes)
        figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
        sources.append(f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}")
    return Picture("; ".join(" ".join(ax.get_title().split()) for ax in axes), *sources)
