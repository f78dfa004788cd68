"""Joining a dynamics, a measurement and a kernel into the variables of a PyMC model."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._data.periods import Rows, in_spans
from ..._data.series import without_zone
from ..._data.spacing import check_spacing
from ..._data.stale import Zeros, checked_zeros, per_period
from ..._numerics.filter.coupling import COUPLINGS, Coupling
from ..._numerics.kernels import AVERAGED
from ..._numerics.kernels.matched import Matched
from ..._storage import record as _record
from ..._storage.identity import data_digest, fingerprint
from ..._support.checks import positive_number
from ..functions.covariates import Covariates
from ..parts.dynamics import Dynamics
from ..parts.kernels import Kernel, KernelPart, kernel_part, make_grid
from ..parts.measurements import Measurement
from ..parts.priors import Priors, checked_argument, domains_of
from ..parts.regressors import Regressors
from ..problem import Problem
from .gathering import gather
from .likelihood import add_paths_and_likelihood
from .units import check_units

_SEVERAL_SERIES = (
    "Give each series a pm.Model() of its own. Or, to let several share parameters, write their "
    "paths with VolterraEquation(...).prior and sample with NUTS."
)


@dataclass(frozen=True)
class VolterraVariables:
    """What a model function added. Each parameter is an attribute too, as in `sv.nu`.

    In a coupled model, `V` and `volatility` are the fine level's. An equation of your own has no
    `volatility`, since its state need not be a variance.
    """

    V: Variable
    volatility: Variable | None
    increments: Variable
    parameter_names: list[str]
    """The parameters that are not fixed, and the variables that their priors depend on."""
    var_names: list[str]
    """Everything but the increments: `pm.sample(var_names=...)` then gives a lean trace."""
    _parameters: dict[str, Variable]

    def __getattr__(self, name: str) -> Variable:
        parameters = self.__dict__.get("_parameters", {})
        if name not in parameters:
            raise AttributeError(f"No variable {name!r}; the parameters are {list(parameters)}.")
        return parameters[name]


def add_model(
    data: Any,
    dynamics: Dynamics,
    measurement: Measurement,
    kernel: Kernel | KernelPart,
    arguments: dict[str, Any],
    level: int,
    scale: Any,
    coupling: Coupling,
    priors: str,
    companions: Sequence[Any] = (),
    regressors: tuple[Any, Any] = (None, None),
    coefficients: Any = None,
    zeros: Zeros = "keep",
) -> VolterraVariables:
    """`arguments` has each parameter of the dynamics and the measurement, and `companions` the
    data of the latter's. Observations of a state come as `Rows`, already laid out in time. Every
    check comes before the model is touched.
    """
    if not isinstance(priors, str) or priors not in ("paper", "wide"):
        raise ValueError(
            f'priors must be "paper" or "wide", not {priors!r}. Give a prior of your own as that '
            'parameter\'s argument, such as nu=pm.HalfNormal("nu").'
        )
    if isinstance(data, Rows):
        rows, stale = data, np.zeros(len(data.table), bool)
    else:
        rows, stale, zeros = in_spans(gather(measurement, data, companions), checked_zeros(zeros))
    table, times = without_zone(rows.table), rows.times
    series = table[measurement.data_name]
    sizes = per_period(series, stale)
    defaulted = frozenset(name for name, value in arguments.items() if value is None)
    measurement.check(sizes)
    measurement.check_companions(table.assign(**{measurement.data_name: sizes}), defaulted)
    outside = Regressors.of(*regressors, times)
    coefficients = outside.arguments(coefficients)
    if measurement.moves_price:
        check_spacing(series.index, measurement.data_name, is_meant=zeros == "keep")
    scale = _scale(scale, measurement.automatic_scale(sizes))
    kernel = kernel_part(kernel)
    grid = make_grid(len(series), level, kernel, dynamics.averages_kernel, rows.lengths)
    _check_coupling(coupling, level)
    model = _checked_model()
    covariates = Covariates(times)
    functions = dynamics.functions(covariates) | kernel.functions(grid)
    kernel = dynamics.checked_kernel(kernel, len(series))
    functions |= measurement.functions(table, covariates)
    parts = (dynamics, measurement, kernel, outside)
    further = [*table.to_numpy().T[1:], *outside.columns, *([stale] if stale.any() else [])]
    further += [] if rows.lengths is None else [rows.lengths]
    scheme_name = "matched " if isinstance(grid.kernel, Matched) else dynamics.stored_name
    problem = Problem(
        data=table,
        stale=stale,
        zeros=zeros,
        regressors=outside,
        times=times.index,
        time_unit=rows.unit,
        grid=grid,
        coupling=coupling,
        dynamics=dynamics,
        measurement=measurement,
        domains=domains_of(parts),
        functions={name: tabulated.function for name, tabulated in functions.items()},
        priors=priors,
        scale=scale,
        has_given_rows=times.given is None and not (stale.any() or grid.edges),
        defaulted=defaulted | {name for name, value in coefficients.items() if value is None},
        unit=measurement.typical_variance(sizes, scale),
        data_fingerprint=fingerprint(measurement.data_name, series, *further),
        data_digest=data_digest(series.to_numpy(), *further),
        kernel_fingerprint=kernel.fingerprint(dynamics.averages_kernel, scheme_name),
        euler_fingerprint=kernel.fingerprint(AVERAGED, "") if dynamics.has_euler_scheme else 0,
    )
    arguments = arguments | kernel.arguments | coefficients
    _check_names(model, problem)
    for name, domain in problem.domains.items():
        needed = measurement.needs(name, table) if name in measurement.domains else None
        arguments[name] = checked_argument(model, name, arguments[name], domain, covariates, needed)

    variance = measurement.variance_of(scale)
    added = Priors(model, arguments, parts, kernel, scale, variance, wide=priors == "wide")
    parameters = {name: added[name] for name in problem.domains}
    inputs = parameters | {name: tabulated.rows for name, tabulated in functions.items()}
    increments, paths = add_paths_and_likelihood(model, problem, inputs)
    names = _add_record(model, problem, list(inputs.values()))
    check_units(problem, parameters, scale)
    var_names = [*names, *(path.name for path in paths)]
    volatility = paths[1] if "volatility" in dynamics.reports else None
    return VolterraVariables(paths[0], volatility, increments, names, var_names, parameters)


def _scale(scale: Any, automatic: float) -> float:
    if not isinstance(scale, str):
        return positive_number("scale", scale)
    if scale != "auto":
        raise ValueError(f'scale must be "auto" or a positive number, not {scale!r}.')
    if not automatic > 0:
        raise ValueError("One observation is too few to choose a scale from. Pass scale=...")
    return float(automatic)


def _check_coupling(coupling: Any, level: int) -> None:
    if coupling not in COUPLINGS:
        raise ValueError(f'coupling must be None, "mixture" or "max", not {coupling!r}.')
    if coupling and level == 0:
        raise ValueError("Level 0 has no level below it to couple with. Use coupling=None.")


def _add_record(model: pm.Model, problem: Problem, graphs: list[Variable]) -> list[str]:
    """Mark the free variables behind `graphs`, add the stored tables, and name what is sampled."""
    upstream = set(ancestors(graphs))
    free = [rv for rv in model.free_RVs if rv in upstream]
    for rv in free:
        # The mark is on a copy of the operation, which outlives tags when a model is frozen.
        rv.owner.op = copy(rv.owner.op)
        rv.owner.op.sve_parameter = True
    recorded = {variable.name for variable in model.unobserved_RVs}
    is_free = {name: name in recorded for name in problem.domains}
    is_free |= {rv.name: True for rv in free}
    settings = _record.encode_settings(
        problem.grid.periods,
        problem.grid.level,
        problem.coupling,
        problem.data_fingerprint,
        problem.kernel_fingerprint,
        problem.data_digest,
    )
    _add_table(model, _record.SETTINGS, _record.SETTING, settings)
    _add_table(model, _record.IS_FREE, _record.PARAMETER, is_free)
    return [name for name in is_free if is_free[name]]


def model_to_add_to() -> pm.Model:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("There is no model to add to. Make this call inside `with pm.Model():`.")
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"pymc_sve needs double precision, and PyTensor's floatX is {pytensor.config.floatX}. "
            'Set pytensor.config.floatX = "float64" before building the model, or remove floatX '
            "from PYTENSOR_FLAGS and .pytensorrc."
        )
    return model


def _checked_model() -> pm.Model:
    model = model_to_add_to()
    if _record.INCREMENTS in model.root.named_vars:
        raise ValueError(
            "This model already holds a Volterra series, and ParticleMetropolis filters only one. "
            f"{_SEVERAL_SERIES}"
        )
    if model.prefix or model.parent is not None:
        raise ValueError(
            "A Volterra series needs an unnamed pm.Model() to itself, not a named or nested one. "
            f"{_SEVERAL_SERIES}"
        )
    return model


def _check_names(model: pm.Model, problem: Problem) -> None:
    needed = {*problem.path_names, *problem.likelihood_names, "time"}
    needed |= problem.regressors.domains.keys() & problem.defaulted
    if taken := sorted(needed & model.named_vars.keys()):
        raise ValueError(f"The model needs the names {taken} for itself. Rename your variables.")
    if "time" in model.coords and not problem.series.index.equals(pd.Index(model.coords["time"])):
        raise ValueError("The model's `time` coordinate differs from the data's. Rename yours.")


def _add_table(model: pm.Model, name: str, dimension: str, table: dict[str, Any]) -> None:
    model.add_coord(dimension, list(table))
    pm.Data(name, np.array(list(table.values()), dtype=np.float64), dims=dimension)
