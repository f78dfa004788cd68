"""The two models: their arguments, and the variables they add to a PyMC model."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .. import _record
from .._checks import positive_number
from .._numerics.filter import COUPLINGS, Coupling
from .._numerics.scheme import Parameters
from .._series import as_series, check_returns, check_varies
from .domains import is_fixed
from .kernels import Kernel, Parameter, PowerKernel, make_grid
from .likelihood import add_paths_and_likelihood
from .observation import check_observation
from .priors import add_parameter, check_argument
from .problem import Observation, Problem, data_name

_DEFAULT_KERNEL = PowerKernel()


@dataclass(frozen=True)
class VolterraVariables:
    """What a model function added. Each parameter is an attribute too, as in `sv.nu`.

    In a coupled model, `V` and `volatility` are the fine level's.
    """

    V: Variable
    volatility: Variable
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


def sve_stochastic_volatility(
    returns: Any,
    *,
    level: int = 2,
    kernel: Kernel = _DEFAULT_KERNEL,
    scale: float | Literal["auto"] = "auto",
    coupling: Coupling = None,
    V0: Parameter = None,
    kappa: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
    rho: Parameter = None,
    r: Parameter = None,
) -> VolterraVariables:
    """Add a Volterra stochastic volatility model of `returns` to the current PyMC model.

    Parameters
    ----------
    returns : Series, array or list
        Log returns, oldest first, one per unit of time. NaN means unobserved.
    level : int
        Each period takes 2**level Euler steps.
    kernel : PowerKernel or RoughKernel
        How the variance remembers its past.
    scale : float or "auto"
        The unit of returns in which the default priors are standard; "auto" is their standard
        deviation. Results are in the data's own units either way.
    coupling : None, "mixture" or "max"
        Couple this level with the one below, to make a trace for `combine_levels`.
    V0, kappa, lam, nu, rho, r : number, PyMC variable or None
        Initial variance, inflow, reversion, volatility of variance, leverage and mean return.
        A number fixes the parameter, a variable is its prior, and None is the default prior.
    """
    series = as_series(returns, "returns")
    check_varies(series, "returns")
    check_returns(series)
    size = _scale(scale, series.std())
    arguments = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu, "rho": rho, "r": r}
    units = {"V0": size**2, "kappa": size**2, "nu": size, "r": size}
    problem = _problem(series, level, kernel, coupling, True, None)
    return _add_model(problem, arguments | vars(kernel), units)


def sve_state_space(
    observations: Any,
    *,
    sigma: Parameter = None,
    observation: Observation | None = None,
    level: int = 2,
    kernel: Kernel = _DEFAULT_KERNEL,
    scale: float | Literal["auto"] = "auto",
    coupling: Coupling = None,
    V0: Parameter = None,
    kappa: Parameter = None,
    lam: Parameter = None,
    nu: Parameter = None,
) -> VolterraVariables:
    """Add a model in which each observation is Normal(V, sigma) to the current PyMC model.

    Parameters
    ----------
    observations : Series, array or list
        Oldest first, one at the end of each unit of time. NaN means unobserved.
    sigma : number, PyMC variable or None
        The standard deviation of the observation noise.
    observation : function, optional
        Replaces the Normal: a function from V to an unnamed PyMC distribution, such as
        `lambda V: pm.Poisson.dist(pt.exp(V))`. It may use the model's other variables.
    scale : float or "auto"
        The unit of V in which the default priors are standard; "auto" is the observations' root
        mean square, or 1 with `observation`.
    level, kernel, coupling, V0, kappa, lam, nu
        As in `sve_stochastic_volatility`.
    """
    series = as_series(observations, "observations")
    arguments = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu}
    if observation is None:
        check_varies(series, "observations")
        size = _scale(scale, _root_mean_square(series))
        arguments["sigma"] = sigma
    elif sigma is None:
        size = _scale(scale, 1.0)
    else:
        raise ValueError("observation= replaces the Normal that sigma belongs to. Pass only one.")
    units = {"V0": size, "kappa": size, "nu": size**0.5, "sigma": size}
    problem = _problem(series, level, kernel, coupling, False, observation, size)
    return _add_model(problem, arguments | vars(kernel), units)


def _root_mean_square(series: pd.Series) -> float:
    return float(np.sqrt((series**2).mean()))


def _scale(scale: Any, automatic: float) -> float:
    if not isinstance(scale, str):
        return positive_number("scale", scale)
    if scale != "auto":
        raise ValueError(f'scale must be "auto" or a positive number, not {scale!r}.')
    if not automatic > 0:
        raise ValueError("One observation is too few to choose a scale from. Pass scale=...")
    return float(automatic)


def _problem(
    series: pd.Series,
    level: int,
    kernel: Kernel,
    coupling: Coupling,
    leverage: bool,
    observation: Observation | None,
    scale: float = 1.0,
) -> Problem:
    grid = make_grid(len(series), level, kernel)
    if coupling not in COUPLINGS:
        raise ValueError(f'coupling must be None, "mixture" or "max", not {coupling!r}.')
    if coupling and level == 0:
        raise ValueError("Level 0 has no level below it to couple with. Use coupling=None.")
    # The guide measures V in the data's units, which the priors' scale need not be.
    unit = scale if observation else _root_mean_square(series) ** (2 if leverage else 1) or scale
    shape = [value if is_fixed(value) else np.nan for value in vars(kernel).values()]
    return Problem(
        series=series,
        grid=grid,
        coupling=coupling,
        leverage=leverage,
        unit=unit,
        observation=observation,
        data_fingerprint=_record.fingerprint(data_name(leverage), series),
        kernel_fingerprint=_record.fingerprint("rough" if grid.rough else "power", shape),
    )


def _add_model(
    problem: Problem, arguments: dict[str, Any], units: dict[str, float]
) -> VolterraVariables:
    model = pm.Model.get_context(error_if_none=False)
    _check_model(model, problem)
    for name, value in arguments.items():
        check_argument(model, name, value, problem.grid.rough)
    extra = []
    if problem.observation is not None:
        extra.append(check_observation(problem.observation, problem.series.to_numpy()))

    parameters = {
        name: add_parameter(model, name, value, units.get(name, 1.0))
        for name, value in arguments.items()
    }
    increments, paths = add_paths_and_likelihood(model, problem, Parameters(**parameters))

    upstream = set(ancestors([*parameters.values(), *extra]))
    free = [rv for rv in model.free_RVs if rv in upstream]
    for rv in free:
        rv.tag.sve_parameter = True
    recorded = {variable.name for variable in model.unobserved_RVs}
    is_free = {name: name in recorded for name in arguments}
    is_free |= {rv.name: True for rv in free}
    settings = _record.encode_settings(
        problem.grid.periods,
        problem.grid.level,
        problem.coupling,
        problem.data_fingerprint,
        problem.kernel_fingerprint,
    )
    _add_table(model, _record.SETTINGS, _record.SETTING, settings)
    _add_table(model, _record.IS_FREE, _record.PARAMETER, is_free)
    names = [name for name in is_free if is_free[name]]
    var_names = [*names, *(path.name for path in paths)]
    return VolterraVariables(paths[0], paths[1], increments, names, var_names, parameters)


def _check_model(model: pm.Model | None, problem: Problem) -> None:
    if model is None:
        raise TypeError("There is no model to add to. Make this call inside `with pm.Model():`.")
    if _record.INCREMENTS in model.root.named_vars:
        raise ValueError(
            "This model already holds a Volterra series, and ParticleMetropolis filters only one. "
            "Give each series a pm.Model() of its own."
        )
    if model.prefix or model.parent is not None:
        raise ValueError(
            "A Volterra series needs an unnamed pm.Model() to itself, not a named or nested one. "
            "Give each series a pm.Model() of its own."
        )
    needed = {*_record.path_names(bool(problem.coupling)), problem.likelihood_name, "time"}
    if taken := sorted(needed & model.named_vars.keys()):
        raise ValueError(f"The model needs the names {taken} for itself. Rename your variables.")
    if "time" in model.coords and not problem.series.index.equals(pd.Index(model.coords["time"])):
        raise ValueError("The model's `time` coordinate differs from the data's. Rename yours.")


def _add_table(model: pm.Model, name: str, dimension: str, table: dict[str, Any]) -> None:
    model.add_coord(dimension, list(table))
    pm.Data(name, np.array(list(table.values()), dtype=np.float64), dims=dimension)
