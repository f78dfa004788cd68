"""Bayesian inference for stochastic Volterra equations in PyMC: volatility with memory."""

import importlib as _importlib
import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
    from ._analysis.plots.book_risk import plot_contributions, plot_ledger
    from ._api import *  # noqa: F403
    from ._book.book import Book
    from ._data.prices.books import read_book
    from ._data.prices.ohlc import read_ohlc
    from ._data.prices.ranges import range_variance
    from ._data.prices.reader import log_returns, read_prices
    from ._data.prices.weights import read_weights

__version__ = "0.4.0"

__all__ = [
    "Book",
    "MultilevelPosterior",
    "ParticleFilter",
    "ParticleMetropolis",
    "PowerKernel",
    "RoughKernel",
    "Tracker",
    "VolterraEquation",
    "backtest",
    "combine_levels",
    "describe",
    "diagnose",
    "filter_health",
    "filtered",
    "forecast",
    "forward_variance",
    "implied_volatility",
    "log_evidence",
    "log_returns",
    "plot_backtest",
    "plot_chains",
    "plot_checks",
    "plot_contributions",
    "plot_filter_health",
    "plot_forecast",
    "plot_ledger",
    "plot_residuals",
    "plot_smile",
    "plot_volatility",
    "predictive_checks",
    "range_variance",
    "read_book",
    "read_ohlc",
    "read_prices",
    "read_weights",
    "sample_multilevel",
    "simulate",
    "sve_log_volatility",
    "sve_rough_heston",
    "sve_state_space",
    "sve_stochastic_volatility",
    "tail_risk",
]

_LIGHT = {
    "Book": "._book.book",
    "plot_contributions": "._analysis.plots.book_risk",
    "plot_ledger": "._analysis.plots.book_risk",
    "read_book": "._data.prices.books",
    "read_weights": "._data.prices.weights",
    "log_returns": "._data.prices.reader",
    "range_variance": "._data.prices.ranges",
    "read_ohlc": "._data.prices.ohlc",
    "read_prices": "._data.prices.reader",
}


def __getattr__(name: str) -> _typing.Any:
    # Names load on first use, so that the command line and the reader need not wait for PyMC.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(_LIGHT.get(name, "._api"), __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "pymc" in _sys.modules:  # A covariate may be made before the first name here is used.
    _importlib.import_module("._support.pymc_internals", __name__).remember_indexes()
