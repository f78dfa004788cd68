"""All that a tracker keeps of a model: its parts, some draws, and the latest data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._analysis.fit import Fit
from .._analysis.future import as_future, check_kernel_matches, later_rows
from .._data.regressor_rows import Times
from .._data.series import has_zone, without_zone
from .._model.continuation import appended
from .._model.graph.structure import Structure
from .._model.parts.kernels import MOST_STEPS
from .._model.problem import Problem
from .._numerics.kernels.frozen import WEIGHTS, Frozen
from .._numerics.parameters import Parameters

KEPT = 5000  # periods, which is enough to tell the clock, the holidays and the units
_FURTHER = (2500, 250)  # periods past the fit, over which a user's kernel should be matched


@dataclass(frozen=True, eq=False)
class Recent:
    """It stands in for a `Structure`. Its problem's grid counts the forgotten periods too."""

    problem: Problem
    values: Mapping[str, np.ndarray]  # by draw: the scalar variables, and the kernel's weights
    means: np.ndarray | None = None  # r, if it differs by period ...
    mean_names: tuple[str, ...] = ()  # ... and what `future` may call it

    @classmethod
    def of(cls, fit: Fit, draws: int) -> "Recent":
        """With all the fitted data."""
        structure, problem = fit.structure, fit.structure.problem
        if not problem.measurement.name:
            raise TypeError("A Tracker needs a model of returns. For this one, use backtest.")
        mean_names, rows = _mean_names(structure), fit.spread(draws)
        settings = [structure.setting(row) for row in rows]
        longest = _longest(problem, settings).grid
        values = {
            name: np.array([{**row, **p}[name] for row, p in zip(rows, settings, strict=True)])
            for name in dict.fromkeys([*structure.scalars, *structure.free_names])
            if not np.ndim({**rows[0], **settings[0]}[name])
        }
        grid = replace(problem.grid, kernel=(frozen := Frozen(longest.kernel, longest.steps)))
        values[WEIGHTS] = np.array([frozen.row(p, grid.steps_per_period) for p in settings])
        means = settings[0]["r"] if mean_names else None
        return cls(replace(problem, grid=grid, functions={}), values, means, mean_names)

    @property
    def kernel(self) -> Frozen:
        assert isinstance(self.problem.grid.kernel, Frozen)
        return self.problem.grid.kernel

    @property
    def offset(self) -> int:
        """The periods that are forgotten."""
        return self.problem.grid.periods - len(self.problem.data)

    @property
    def free_names(self) -> list[str]:
        return list(self.values)

    def setting(self, values: Mapping[str, Any]) -> Parameters:
        numbers = {name: float(values[name]) for name in self.problem.domains if name in values}
        return self._with_means(numbers | {WEIGHTS: self.kernel.tabulated(values[WEIGHTS])})

    @cached_property
    def settings(self) -> list[Parameters]:
        rows = zip(*self.values.values(), strict=True)
        return [self.setting(dict(zip(self.values, row, strict=True))) for row in rows]

    def _with_means(self, p: Parameters) -> Parameters:
        return p if self.means is None else {**p, "r": self.means}

    def continued(
        self, new_data: Any, realized: Any, regressors: tuple[Any, Any], future: Any, settled: int
    ) -> "Recent":
        """So many periods are `settled`, the forgotten ones included."""
        old, grid = self.problem, self.problem.grid
        problem, new, rows = appended(old, new_data, realized, regressors, settled - self.offset)
        if new.empty:
            return self
        grid = replace(grid, periods=grid.periods + len(new))
        if grid.steps > self.kernel.steps:
            raise ValueError(
                f"This tracker's kernel reaches {self.kernel.steps >> grid.level:,} periods, and "
                f"these data would make {grid.periods:,}. Fit again, and make a new tracker."
            )
        index = old.times.append(_later_times(old.times, rows.times, len(new)))
        data = without_zone(problem.data.set_axis(index))
        longer = self.with_future(future, len(new), rows.times)
        return longer._over(replace(problem, data=data, times=index, grid=grid), longer.means)

    def with_future(self, future: Any, count: int, times: Times | None = None) -> "Recent":
        """As the function of this name does for a fit."""
        future = as_future(future, list(self.mean_names))
        if self.means is None:
            return self
        if len(future) != 1:
            raise ValueError(
                f"The model's r differs by period, so it needs its values for the {count} later "
                f"period(s). Pass them once, as future={{{self.mean_names[0]!r}: values}}."
            )
        ((name, given),) = future.items()
        argument = f"future[{name!r}]"
        if isinstance(given, Variable):
            raise TypeError(f"A tracker has no model, so {argument} must be numbers.")
        later = later_rows(given, self.problem.times, count, times, argument)
        if later.ndim and later.shape != (count, 1):
            raise ValueError(f"{argument} must be one column. It has {later.shape[1]}.")
        return self._over(self.problem, np.append(self.means, np.resize(later, count)))

    def trimmed(self) -> "Recent":
        problem, latest = self.problem, slice(-KEPT, None)
        if len(problem.data) <= KEPT:
            return self
        problem = replace(
            problem,
            data=problem.data.iloc[latest],
            stale=problem.stale[latest],
            times=problem.times[latest],
            regressors=problem.regressors.part(latest),
        )
        return self._over(problem, None if self.means is None else self.means[latest])

    def _over(self, problem: Problem, means: np.ndarray | None) -> "Recent":
        other = replace(self, problem=problem, means=means)
        # Making the settings anew would be a large part of an update.
        vars(other)["settings"] = [other._with_means(p) for p in self.settings]
        return other


def _mean_names(structure: Structure) -> tuple[str, ...]:
    if "r" not in structure.arrays:
        return ()
    r, model = structure.arrays["r"], structure.model
    if set(ancestors([r], blockers=model.basic_RVs)) & set(model.basic_RVs):
        raise ValueError(
            "A tracker keeps no model, so it cannot carry on an r that differs by period and has "
            "parameters. Fit those terms as mean_regressors=..., with coefficients=... for priors."
        )
    return tuple(dict.fromkeys(["r", *(n for n, x in model.named_vars.items() if x is r)]))


def _longest(problem: Problem, settings: list[Parameters]) -> Problem:
    """On the longest grid that the kernel is wanted on, and is matched on."""
    grid = problem.grid
    for further in (math.inf,) if grid.kernel.is_power else _FURTHER:
        longer = replace(grid, periods=int(min(grid.periods + further, MOST_STEPS >> grid.level)))
        if all(longer.mismatch(p) <= 1 for p in settings):
            break
    check_kernel_matches(problem := replace(problem, grid=longer), settings)
    return problem


def _later_times(old: pd.Index, new: Times, count: int) -> pd.Index:
    """In the form of the `old` ones."""
    if not isinstance(old, pd.DatetimeIndex):
        if new.labelled and new.index.dtype.kind in "iuf":
            return new.index
        return pd.Index(old[-1] + (old[-1] - old[-2] if len(old) > 1 else 1) * np.r_[1 : count + 1])
    if has_zone(old) and has_zone(new.index):
        return new.index.tz_convert(old.tz)
    local = new.index.tz_localize(None)
    return local.tz_localize(old.tz, ambiguous=np.zeros(count, bool), nonexistent="shift_forward")
