"""Finding the clock and the units of a series of returns, for figures in percent a year."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.calendar import Clock, clock_of
from .._support.checks import one_of, positive_number

_UNITS = {"decimal": 1.0, "percent": 0.01}
# Annual volatilities. Between the two lie both the wildest coins and currencies with a peg.
_PLAUSIBLE = {"decimal": (0.0, 1.5), "percent": (4.0, 400.0)}


class Annual(NamedTuple):
    clock: Clock
    units: str

    @classmethod
    def of(cls, times: pd.Index, size: float, periods_per_year: Any, units: Any) -> "Annual":
        """`size` is a typical return."""
        if not isinstance(periods_per_year, str):
            clock = Clock(positive_number("periods_per_year", periods_per_year), "as given")
        elif periods_per_year == "auto":
            clock = clock_of(times)
        else:
            raise ValueError(
                f'periods_per_year must be "auto" or a number, not {periods_per_year!r}.'
            )
        one_of("units", units, ("auto", *_UNITS))
        return cls(clock, _units_of(size * clock.periods_per_year**0.5, units))

    @property
    def unit(self) -> float:
        return _UNITS[self.units]

    @property
    def to_percent(self) -> float:
        """The factor from one period's volatility to percent a year."""
        return 100 * self.unit * self.clock.periods_per_year**0.5


def typical_size(returns: Any) -> float:
    """Like a standard deviation, but a few wild periods cannot decide it."""
    return float(np.nanmean(np.abs(returns)) * (np.pi / 2) ** 0.5)


def _units_of(volatility: float, units: str) -> str:
    if units != "auto":
        return units
    for name, (low, high) in _PLAUSIBLE.items():
        if low <= volatility <= high:
            return name
    raise ValueError(
        f"The returns' units cannot be told: as decimals their volatility is {volatility:,.0%} a "
        f'year, and as percentages {volatility:,.1f}%. Give units="decimal" or units="percent".'
    )
