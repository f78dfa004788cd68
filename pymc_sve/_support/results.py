"""Telling results apart, so that an error can name the one that was passed; and reading draws."""

from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .compat import is_trace

TRACE = "the whole trace that pm.sample returns"
FORECAST, BACKTEST, FILTERED, CHECKS, HEALTH = (
    f"the result of {function}"
    for function in ("forecast", "backtest", "filtered", "predictive_checks", "filter_health")
)
SMILE = "the result of implied_volatility"
# A variable or column that only this kind of result has.
_MARKS = {
    "joint_p_value": BACKTEST,
    "residual": FILTERED,
    "observed": CHECKS,
    "noise": HEALTH,
    "implied_volatility": SMILE,
}


def expect(wanted: str, given: Any) -> None:
    if (found := _kind_of(given)) != wanted:
        raise TypeError(f"This is {found}. Pass {wanted}.")


def require(draws: xr.Dataset, names: list[str]) -> None:
    if missing := [name for name in names if name not in draws]:
        raise ValueError(
            f"The trace lacks {missing}. For a lean trace that has all that is needed, sample "
            "with var_names=sv.var_names, where sv is what the model function returned."
        )


def each_draw(
    draws: xr.Dataset, names: list[str], chosen: Iterable[int] | None = None
) -> Iterator[dict[str, np.ndarray]]:
    """The named variables' values, chain after chain, in all draws or in the chosen ones."""
    arrays = {name: draws[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    chains, length = draws.sizes["chain"], draws.sizes["draw"]
    for number in range(chains * length) if chosen is None else chosen:
        yield {name: array[divmod(number, length)] for name, array in arrays.items()}


def evenly_spread(draws: xr.Dataset, count: int) -> np.ndarray:
    """The numbers of up to `count` of them."""
    total = draws.sizes["chain"] * draws.sizes["draw"]
    return np.linspace(0, total - 1, min(count, total)).astype(int)


def spread(draws: xr.Dataset, count: int, names: list[str]) -> list[dict[str, np.ndarray]]:
    return list(each_draw(draws, names, evenly_spread(draws, count)))


def _kind_of(given: Any) -> str:
    if is_trace(given):
        return TRACE
    if isinstance(given, str | PathLike):
        return "a file's name, which az.from_netcdf would open"
    if hasattr(given, "prior") or hasattr(given, "posterior_predictive"):
        return f"a set of {'prior' if hasattr(given, 'prior') else 'predictive'} draws, with no fit"
    if hasattr(given, "traces"):
        return "a multilevel result, whose .traces are those of its levels"
    if isinstance(given, xr.Dataset | xr.DataTree) and {"chain", "draw"} <= set(given.dims):
        return FORECAST if "horizon" in given.dims else "one group of a trace"
    if isinstance(given, xr.Dataset | pd.DataFrame):
        for mark, kind in _MARKS.items():
            if mark in given:
                return kind
    return f"a {type(given).__name__}"
