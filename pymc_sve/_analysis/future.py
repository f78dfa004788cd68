"""Carrying a model's own values for each period, such as a covariate's, past its data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._data.alignment import is_labelled
from .._data.regressor_rows import Times, as_frame, check_units, rows_after
from .._model.functions.covariates import aligned_name
from .._model.functions.graphs import (
    GRAPH_ERRORS,
    check_registered,
    rebuilt,
    typical_values,
)
from .._model.graph.structure import Structure
from .._model.problem import Problem
from .._numerics.parameters import Parameters, Tabulated


def with_future(structure: Structure, future: Any, count: int, times: Times | None) -> Structure:
    """Over `count` more periods, which are a backtest's if they have `times`.

    The later values are joined to the fitted ones, so that lags and trends go on as they should.
    """
    named = _by_period(structure) if structure.by_period else {}
    future, total = as_future(future, list(named)), structure.periods + count
    if not structure.by_period:
        return structure
    longer = {}
    for name, given in future.items():
        variable, example = named[name]
        axis = example.shape.index(structure.periods)
        later = _later(structure, name, given, np.moveaxis(example, axis, 0), count, times)
        later = pt.moveaxis(later, 0, axis)
        longer[variable] = pt.concatenate([variable, later], axis=axis)
    try:
        graphs = rebuilt([structure.arrays[name] for name in structure.by_period], longer)
        is_covered = all(len(rows) == total for rows in typical_values(graphs))
    except GRAPH_ERRORS:
        is_covered = False
    if not is_covered:
        raise ValueError(_lacking([name for name in named if name not in future], count))
    return structure.over(total, dict(zip(structure.by_period, graphs, strict=True)))


def as_future(future: Any, names: list[str]) -> Mapping[str, Any]:
    """`names` are of what differs by period."""
    future = {} if future is None else future
    if not isinstance(future, Mapping):
        raise TypeError('future must be a dict by name, such as {"x": later_values}.')
    if unknown := [name for name in future if name not in names]:
        known = f"Those that do are {names}." if names else "Leave it out."
        raise ValueError(
            f"future names {unknown}, which do not enter this model by period. {known}"
        )
    return future


def later_rows(
    given: Any, old: pd.Index, count: int, times: Times | None, argument: str
) -> np.ndarray:
    """One number for all the later periods, or a row for each."""
    if np.ndim(given) == 0 and not isinstance(given, str | None):
        if not np.isfinite(given):
            raise ValueError(f"{argument} must be finite, not {given}.")
        return np.asarray(given)
    frame = as_frame(given, argument)
    if times is None:
        return rows_after(frame, old, count, argument).to_numpy()
    return times.rows_following(frame, is_labelled(given), old, argument).to_numpy()


def _by_period(structure: Structure) -> dict[str, tuple[Variable, np.ndarray]]:
    """What has a name and a time axis, with an example of it."""
    arrays = {name: structure.arrays[name] for name in structure.by_period}
    reached = set(ancestors(arrays.values(), blockers=structure.model.basic_RVs))
    named = {name: x for name, x in structure.model.named_vars.items() if x in reached and x.ndim}
    named |= {name: x for x in reached if (name := aligned_name(x))}
    named |= {name: x for name, x in arrays.items() if name in structure.problem.domains}
    pairs = zip(named.items(), typical_values(list(named.values())), strict=True)
    return {
        name: (x, example) for (name, x), example in pairs if structure.periods in example.shape
    }


def _later(
    structure: Structure, name: str, given: Any, fitted: np.ndarray, count: int, times: Times | None
) -> Variable:
    """With time as its first axis, as in `fitted`."""
    argument, shape = f"future[{name!r}]", (count, *fitted.shape[1:])
    if isinstance(given, Variable):
        with structure.model:
            check_registered([given], argument)
        later = given
    else:
        rows = later_rows(given, structure.problem.period_ends, count, times, argument)
        later = pt.as_tensor(rows[:, 0] if rows.shape[1:] == (1,) and fitted.ndim == 1 else rows)
    (example,) = typical_values([later])
    if example.shape not in ((), shape) or not np.isfinite(example).all():
        raise ValueError(
            f"{argument} must be finite, and have the shape {shape}: a row for each later period. "
            f"It has the shape {example.shape}."
        )
    if fitted.dtype.kind != "f":
        if np.any(example != example.astype(fitted.dtype)):
            raise ValueError(
                f"{argument} has values that {name}, of type {fitted.dtype}, cannot hold. Build "
                "the model with floats there; the trace will still match."
            )
        later = pt.cast(later, fitted.dtype.name)
    elif example.shape and isinstance(structure.model.named_vars.get(name), SharedVariable):
        for old, new in zip(*(x.reshape(len(x), -1).T for x in (fitted, example)), strict=True):
            if np.ptp(old) > 0:
                check_units(old, new, argument)
    return pt.broadcast_to(later, shape)


def _lacking(names: list[str], count: int) -> str:
    unnamed = (
        'A plain array in your functions has no name to give it by: wrap it in pm.Data("x", ...) '
        "and build the model again. The trace will still match."
    )
    given = f"Pass them as future={{name: values}}; the names left are {names}. " if names else ""
    return (
        f"The model has values that differ by period, and needs them for the {count} later "
        f"period(s). {given}{unnamed}"
    )


def check_past_stays(
    structure: Structure, extended: Structure, draws: Iterable[Mapping[str, Any]]
) -> None:
    for values in draws:
        before, after = structure.setting(values), extended.setting(values)
        for name in extended.by_period:
            old, new = (
                x.rows if isinstance(x, Tabulated) else x for x in (before[name], after[name])
            )
            if not np.allclose(old, new[: len(old)], rtol=1e-9, atol=0, equal_nan=True):
                raise ValueError(
                    "The values in future change those of the fitted periods, as in x - x.mean(). "
                    "Work such figures out with NumPy first, and build the model with the numbers."
                )


def check_kernel_matches(problem: Problem, settings: Iterable[Parameters]) -> None:
    """A kernel of the user's was checked only at the lags that the data span."""
    grid = problem.grid
    if not grid.kernel.is_power and any(grid.mismatch(p) > 1 for p in settings):
        raise ValueError(
            f"A sum of exponentials cannot match the kernel over {grid.periods:,} periods. Go "
            "less far past the data, or use a kernel that is smoother at long lags."
        )
