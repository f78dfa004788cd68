"""Drawing paths and data from the models."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._model.functions.covariates import Covariates
from .._model.functions.graphs import evaluated, is_constant
from .._model.functions.observation import Observation
from .._model.parts.domains import fixed_value
from .._model.parts.dynamics import Dynamics
from .._model.parts.kernels import PAPER_KERNEL, Kernel, RoughKernel, kernel_part, make_grid
from .._model.parts.measurements import Measurement
from .._model.parts.measurements.direct import Direct
from .._model.parts.measurements.own import Own
from .._model.parts.measurements.realized import Realized
from .._model.parts.measurements.returns import Returns
from .._model.parts.measurements.tails import tails_for
from .._model.parts.priors import domains_of
from .._numerics.schemes import discretise
from .._numerics.schemes.paths import solve
from .._storage.record import OBSERVATIONS
from .._support.checks import Seed, one_of, whole_number
from .equation import EquationScheme, VolterraEquation, dynamics_of
from .heston import Heston
from .log import LogMeans, LogScheme, log_dynamics
from .square_root import SquareRoot

_DYNAMICS = {"square-root": SquareRoot(), "log": LogMeans(), "rough-heston": Heston()}


def simulate(
    periods: int,
    *,
    equation: VolterraEquation | None = None,
    V0: float | None = None,
    kappa: float | None = None,
    theta: float | None = None,
    lam: float | None = None,
    nu: float | None = None,
    rho: float | None = None,
    r: float | None = None,
    df: float | None = None,
    sigma: float | None = None,
    observation: Observation | None = None,
    realized_bias: float | None = None,
    realized_sd: float | None = None,
    dynamics: Literal["square-root", "log", "rough-heston"] = "square-root",
    scheme: LogScheme | EquationScheme | None = None,
    level: int = 2,
    kernel: Kernel = PAPER_KERNEL,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate data, with the true `V` and `volatility` behind them.

    "square-root" dynamics take `kappa`, and are those of `sve_stochastic_volatility`; "log" ones
    and "rough-heston" ones take `theta`, and are those of `sve_log_volatility` and
    `sve_rough_heston`. Give the `kernel` that you will fit with. The default is the paper's, and
    for "rough-heston", which cannot take that, `RoughKernel()`. `scheme` is as in
    `sve_log_volatility`, and has the same default.

    The data are `returns`, by default with `rho` and `r` zero and `df` infinite. With `sigma`,
    they are `observations` of V instead. With `realized_sd`, and by default no `realized_bias`,
    returns come with a `realized` measure of their variance.

    An `equation` with plain numbers replaces the dynamics, their parameters and the kernel. The
    result then has its state `V`, and `observations` if you give `sigma` or `observation`, which
    are as in `sve_state_space`.
    """
    periods = whole_number("periods", periods, 1)
    given = {"V0": V0, "kappa": kappa, "theta": theta, "lam": lam, "nu": nu}
    noise = {"rho": rho, "r": r, "df": df, "realized_bias": realized_bias}
    noise = {n: x for n, x in (noise | {"realized_sd": realized_sd}).items() if x is not None}
    part: Dynamics
    if equation is None:
        part = _ready_dynamics(dynamics, scheme, given)
        kernel = RoughKernel() if dynamics == "rough-heston" and kernel is PAPER_KERNEL else kernel
    else:
        replaced: dict[str, Any] = given | noise
        replaced["kernel"] = None if kernel is PAPER_KERNEL else kernel
        replaced["dynamics"] = None if dynamics == "square-root" else dynamics
        part, kernel = dynamics_of(equation, replaced, scheme), equation.kernel
    kernel_of = kernel_part(kernel)
    grid = make_grid(periods, level, kernel_of, part.averages_kernel)
    measurement = _measurement(sigma, observation, noise, has_returns=equation is None)
    given |= {"sigma": sigma, "rho": 0.0, "r": 0.0, "df": np.inf, "realized_bias": 0.0}
    given |= noise | kernel_of.arguments
    covariates = Covariates.by_position(periods)
    functions = part.functions(covariates) | kernel_of.functions(grid)
    domains = domains_of((part, part.checked_kernel(kernel_of, periods)))
    if measurement:
        blank = pd.DataFrame({OBSERVATIONS: np.ones(periods)})
        functions |= measurement.functions(blank, covariates)
        domains = {**domains, **measurement.domains}
    parameters: dict[str, Any] = {n: fixed_value(n, given[n], domains[n]) for n in domains}
    for name, tabulated in functions.items():
        if not is_constant(tabulated.rows):
            raise TypeError("Your own functions must use plain numbers here, and no variables.")
        parameters[name] = replace(tabulated, rows=evaluated([tabulated.rows])[0])
    rng = np.random.default_rng(random_seed)
    steps = discretise(grid, part.numerics, parameters)
    path = solve(steps, rng.normal(0.0, steps.steps**-0.5, grid.steps * steps.motions()))
    if np.isinf(path.V[-1]):
        raise ValueError(
            f"The path explodes in period {np.isinf(path.V).argmax()}: the steps of level {level} "
            "are too long for these parameters. Raise the level, or lower lam."
        )
    data = measurement.sample(path, parameters, rng) if measurement else {}
    return pd.DataFrame(data | part.reported(path))


def _ready_dynamics(name: Any, scheme: Any, given: dict[str, Any]) -> Dynamics:
    one_of("dynamics", name, _DYNAMICS)
    if scheme is not None and name != "log":
        raise ValueError('Only dynamics="log" has a choice of scheme. Leave scheme out.')
    part = _DYNAMICS[name] if scheme is None else log_dynamics(scheme)
    if {name for name in given if given[name] is not None} != part.domains.keys():
        raise TypeError(
            'Give V0, lam and nu, with kappa for dynamics="square-root" (the default) or with '
            'theta for dynamics="log" or "rough-heston". Or give an equation.'
        )
    return part


def _measurement(
    sigma: Any, observation: Any, noise: dict[str, Any], has_returns: bool
) -> Measurement | None:
    if sigma is not None and observation is not None:
        raise ValueError("observation= replaces the Normal that sigma belongs to. Pass only one.")
    if sigma is not None or observation is not None:
        if noise:
            raise ValueError(
                "sigma or observation selects the state-space model, which has no rho or r, no df "
                "and no realised measure. Drop one."
            )
        return Direct() if observation is None else Own({OBSERVATIONS: observation})
    if "realized_bias" in noise and "realized_sd" not in noise:
        raise TypeError("A realised measure needs its noise too. Give realized_sd.")
    if not has_returns:
        return None
    return (Realized if "realized_sd" in noise else Returns)(tails_for(noise.get("df", np.inf)))
