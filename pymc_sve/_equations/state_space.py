"""The model of observations of the state itself."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from .._data.real_time import in_real_time
from .._model.functions.observation import Observation
from .._model.graph.build import VolterraVariables, add_model
from .._model.graph.gathering import column_labels, gather_columns
from .._model.parts.dynamics import Dynamics
from .._model.parts.kernels import PAPER_KERNEL, Kernel, Parameter
from .._model.parts.measurements import Measurement
from .._model.parts.measurements.direct import Direct
from .._model.parts.measurements.own import Own
from .._numerics.filter.coupling import Coupling
from .._numerics.grid import step_counts
from .._storage.record import named
from .equation import DEFAULT_LEVEL, VolterraEquation, dynamics_of
from .square_root import SquareRoot

# Between uneven observations, the default grid has so many steps on average, at least and at most.
_FEWEST_STEPS, _MOST_STEPS = 3, 96
_ROUNDING = 0.11  # the root mean square of the gaps' relative errors, at which it is fine enough


def sve_state_space(
    observations: Any,
    *,
    equation: VolterraEquation | None = None,
    sigma: Any = None,
    observation: Observation | Mapping[Any, Observation] | None = None,
    period: Any = None,
    level: int | None = None,
    kernel: Kernel = PAPER_KERNEL,
    scale: float | Literal["auto"] = "auto",
    coupling: Coupling = None,
    V0: Parameter = None,
    kappa: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
    priors: Literal["paper", "wide"] = "wide",
) -> VolterraVariables:
    """Add a model in which each observation is Normal(V, sigma) to the current PyMC model.

    Parameters
    ----------
    observations : Series, DataFrame, array or list
        Oldest first; the first ends the first period. NaN means unobserved, and so does a hole in a
        regular index. Several columns all observe the same state.
    equation : VolterraEquation, optional
        The state's own equation, in place of the square-root one. The trace calls the state `V`.
    sigma : number, PyMC variable, array or None
        The standard deviation of the observation noise, which may have a value for each
        observation. For several columns, give one for all, or a dict or a table by column. By
        default the column "a" has `sigma_a`.
    observation : function, optional
        Replaces the Normal: a function from V to an unnamed PyMC distribution, such as
        `lambda V: pm.Poisson.dist(pt.exp(V))`, or a dict of them by column. It may use the model's
        other variables, and covariates. It must treat each period on its own.
    period : number or pandas offset, optional
        The length of one unit of time, such as 0.5 or "6h". By default it is the step of a regular
        index. Uneven times need it, and each then goes to its nearest grid point.
    level : int, optional
        Each period takes 2**level steps. By default it is 2, or as fine as uneven times need.
    scale : float or "auto"
        The unit of V in which the default priors are standard; "auto" is the observations' root
        mean square, or 1 with `observation`. With an `equation`, the size of their changes.
    kernel, coupling, V0, kappa, lam, nu, priors
        As in `sve_stochastic_volatility`.
    """
    if observation is not None and sigma is not None:
        raise ValueError("observation= replaces the Normal that sigma belongs to. Pass only one.")
    arguments = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu}
    dynamics: Dynamics = SquareRoot()
    if equation is not None:
        replaced = arguments | {"kernel": None if kernel is PAPER_KERNEL else kernel}
        dynamics, kernel, arguments = dynamics_of(equation, replaced), equation.kernel, {}
    given = gather_columns(observations, "observations", may_repeat=period is not None)
    labels, columns = column_labels(observations), list(given.table)
    measurement: Measurement
    if observation is None:
        sigmas, noises = _sigmas(sigma, labels, columns)
        has_own_origin = equation is not None and scale == "auto"
        measurement = Direct(sigmas, _changes(given.table, sigmas) if has_own_origin else {})
        arguments |= noises
    else:
        laws = _by_column(observation, labels, "observation") or [observation] * len(columns)
        measurement = Own(dict(zip(columns, laws, strict=True)))
    rows = in_real_time(given, period)
    if level is None:
        level = DEFAULT_LEVEL if rows.lengths is None else _level_for(rows.lengths, ~rows.is_added)
    return add_model(rows, dynamics, measurement, kernel, arguments, level, scale, coupling, priors)


def _by_column(value: Any, labels: list[Any], name: str) -> list[Any] | None:
    """None if it is one value for all the columns."""
    if not labels:
        return None
    is_keyed = isinstance(value, pd.Series) and set(value.index) == set(labels)
    if is_keyed or isinstance(value, Mapping | pd.DataFrame):
        if set(value.keys()) != set(labels):
            raise ValueError(f"{name} has {list(value.keys())}. Give one for each of {labels}.")
        return [value[label] for label in labels]
    if isinstance(value, list | tuple) and len(value) == len(labels):
        return list(value)
    shape = value.type.shape if isinstance(value, Variable) else np.shape(value)
    if shape[-1:] == (len(labels),):
        value = value if isinstance(value, Variable) else np.asarray(value)
        return [value[..., column] for column in range(len(labels))]
    return None


def _sigmas(
    sigma: Any, labels: list[Any], columns: list[str]
) -> tuple[dict[str, str], dict[str, Any]]:
    """The name of each column's noise, and the argument for each name."""
    values = [None] * len(labels) if sigma is None else _by_column(sigma, labels, "sigma")
    if not values:
        return dict.fromkeys(columns, "sigma"), {"sigma": sigma}
    names = [named("sigma", label) for label in labels]
    return dict(zip(columns, names, strict=True)), dict(zip(names, values, strict=True))


def _changes(table: pd.DataFrame, sigmas: dict[str, str]) -> dict[str, float]:
    """The noise that alone would explain each column's changes. No origin has a say in it."""
    sizes = {
        name: (table[column].dropna().diff() ** 2).mean() / 2 for column, name in sigmas.items()
    }
    return {name: size**0.5 for name, size in sizes.items() if size > 0}


def _level_for(lengths: np.ndarray, is_observed: np.ndarray) -> int:
    """The lowest at which rounding to the grid changes the gaps between observations little."""
    times = np.unique(lengths.cumsum()[is_observed])
    gaps, level = np.diff(times), DEFAULT_LEVEL
    while len(gaps) and (steps := gaps.mean() * 2**level) <= _MOST_STEPS / 2:
        errors = step_counts(times, level) / 2**level / gaps - 1
        if steps >= _FEWEST_STEPS and np.mean(errors.clip(max=1) ** 2) <= _ROUNDING**2:
            break
        level += 1
    return level
