"""Warning of fixed values and priors that are in other units than the data."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable

from ..._support.checks import warn
from ..problem import Problem

# In variance. A year has 52 or 252 periods, and percent is 10,000; a calm spell is a tenth.
_FAR = 25.0
# Default priors allow for some of a wrong scale themselves.
_FAR_SCALE = 100.0
_FIRST_PERIODS = 20
_DRAWS = 200


def check_units(problem: Problem, parameters: Mapping[str, Variable], scale: float) -> None:
    measurement, observed = problem.measurement, problem.per_period.dropna()
    if len(observed) < _FIRST_PERIODS or not measurement.shows_size:
        return
    # V0 belongs to the first periods, which may be far from typical.
    sizes = [
        measurement.typical_variance(part, scale)
        for part in (observed, observed.iloc[:_FIRST_PERIODS])
    ]
    found = []
    if not 1 / _FAR_SCALE < (ratio := measurement.variance_of(scale) / problem.unit) < _FAR_SCALE:
        found.append(_phrase(f"scale={scale:g}", ratio))
    given = _Given(problem, parameters)
    with np.errstate(all="ignore"):
        levels = problem.dynamics.levels(given)
        noises = problem.dynamics.noises(given) | measurement.noises(given)
    for name, implied in (levels | noises).items():
        low, high = np.quantile(np.nan_to_num(implied, posinf=0.0), [0.05, 0.95])
        if low > _FAR * max(sizes):
            found.append(_phrase(name, low / problem.unit))
        elif name in levels and 0 < high < min(sizes) / _FAR:
            found.append(_phrase(name, high / problem.unit))
    if found:
        warn(
            f"Check the units: {'; '.join(found)}. Parameters are per period and in the units of "
            f"the {measurement.data_name}, whose size calls for a V near {problem.unit:.2g}. "
            "Convert annual or percent values, or leave them to the defaults."
        )


def _phrase(name: str, ratio: float) -> str:
    size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
    return f"{name} implies {size} the data's V"


class _Given(dict[str, np.ndarray]):
    """Draws of what the user gave; NaN for the defaults, and for what cannot be drawn."""

    def __init__(self, problem: Problem, parameters: Mapping[str, Variable]) -> None:
        super().__init__()
        self._variables = {
            n: x for n, x in parameters.items() if n not in problem.defaulted and not x.ndim
        }

    def __missing__(self, name: str) -> np.ndarray:
        variable, self[name] = self._variables.get(name), np.array(np.nan)
        if isinstance(variable, Constant):
            self[name] = variable.data
        elif variable is not None:
            with suppress(NotImplementedError, ValueError):
                self[name] = pm.draw(variable, _DRAWS, random_seed=0, mode="FAST_COMPILE")
        return self[name]
