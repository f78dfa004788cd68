"""Fitting a model to one stretch of a series and predicting the next, all along it."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

import pymc_sve as sve
from benchmarks import common

FITTED, TESTED = 1000, 500


class Window(NamedTuple):
    old: pd.Series
    new: pd.Series


def windows(returns: pd.Series, most: int | None = None) -> Iterator[Window]:
    """The tested stretches adjoin, and the last ends with the series."""
    for end in range(len(returns), FITTED + TESTED - 1, -TESTED)[:most]:
        yield Window(returns[end - TESTED - FITTED : end - TESTED], returns[end - TESTED : end])


def backtested(
    window: Window,
    measure: pd.Series | None,
    horizon: list[int] | None = None,
    function: Callable[..., Any] = sve.sve_log_volatility,
    **options: Any,
) -> xr.Dataset:
    """A backtest uses few draws, so one short chain is enough. `options` are the model's.

    Zeros are kept, so that each row is scored as the rivals score it.
    """
    options |= {"zeros": "keep"} | ({} if measure is None else {"realized": measure})
    with warnings.catch_warnings(action="ignore"), pm.Model() as model:
        sv = function(window.old, **options)
        trace = common.fit(model, sv.var_names, chains=1, tune=150, draws=64, random_seed=0)
        sizes = {"draws": 16, "particles": 1024}
        return sve.backtest(
            trace, window.new, realized=measure, horizon=horizon, random_seed=0, **sizes
        )


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--windows", type=int, help="the latest so many of each series")
    parser.add_argument("--workers", type=int, default=2)
    return parser


def mean_and_error(daily: pd.DataFrame) -> pd.DataFrame:
    """By column: the mean for each series, which is the first level of the index, and for all."""
    table = daily.groupby(level=0, sort=False).mean().T
    return table.assign(all=daily.mean(), error=daily.sem())
