"""The values that a likelihood depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

# By name, on the natural scale: a number, an array with a value for each period, or a `Tabulated`.
Parameters: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Tabulated:
    """One of the user's functions, with the values of all that it uses besides its arguments."""

    function: Any
    rows: Any  # one for each period, or a single one for all


def in_periods(p: Parameters, periods: Any) -> Parameters:
    """With the chosen periods alone, wherever a value differs by period. It takes graphs too."""
    chosen = dict(p)
    for name, value in p.items():
        if type(value) is float:
            continue
        if isinstance(value, Tabulated) and value.function.by_period:
            chosen[name] = replace(value, rows=value.rows[periods])
        elif getattr(value, "ndim", 0):
            chosen[name] = value[periods]
    return chosen


def rounded(p: Parameters) -> Parameters:
    """To 33 bits, so that values which differ in the last of their 53 nearly always agree."""
    return {
        name: replace(x, rows=_high_part(x.rows)) if isinstance(x, Tabulated) else _high_part(x)
        for name, x in p.items()
    }


def _high_part(x: Any) -> Any:
    """Of Veltkamp's split."""
    if isinstance(x, np.ndarray):
        with np.errstate(all="ignore"):
            scaled = x * (2**20 + 1)
            return np.where(np.isfinite(scaled), scaled - (scaled - x), x)
    scaled = x * (2**20 + 1)
    return scaled - (scaled - x)
