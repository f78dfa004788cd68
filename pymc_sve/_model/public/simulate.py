"""Drawing paths and data from the models."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._numerics.schemes import discretise
from ..._numerics.schemes.paths import solve
from ..._support.checks import Seed, whole_number
from ..functions.graphs import evaluated, is_constant
from ..parts.domains import fixed_value
from ..parts.dynamics.heston import Heston
from ..parts.dynamics.log import LogMeans, LogScheme, log_dynamics
from ..parts.dynamics.square_root import SquareRoot
from ..parts.kernels import PAPER_KERNEL, Kernel, RoughKernel, kernel_part, make_grid
from ..parts.measurements.direct import Direct
from ..parts.measurements.realized import returns_measurement
from ..parts.priors import domains_of

_DYNAMICS = {"square-root": SquareRoot(), "log": LogMeans(), "rough-heston": Heston()}


def simulate(
    periods: int,
    *,
    V0: float,
    kappa: float | None = None,
    theta: float | None = None,
    lam: float,
    nu: float,
    rho: float | None = None,
    r: float | None = None,
    df: float | None = None,
    sigma: float | None = None,
    realized_bias: float | None = None,
    realized_sd: float | None = None,
    dynamics: Literal["square-root", "log", "rough-heston"] = "square-root",
    scheme: LogScheme | None = None,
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
    """
    if not isinstance(dynamics, str) or dynamics not in _DYNAMICS:
        raise ValueError(
            f'dynamics must be "square-root", "log" or "rough-heston", not {dynamics!r}.'
        )
    if dynamics == "rough-heston" and kernel is PAPER_KERNEL:
        kernel = RoughKernel()
    if scheme is not None and dynamics != "log":
        raise ValueError('Only dynamics="log" has a choice of scheme. Leave scheme out.')
    part = _DYNAMICS[dynamics] if scheme is None else log_dynamics(scheme)
    kernel_of = kernel_part(kernel)
    grid = make_grid(whole_number("periods", periods, 1), level, kernel_of, part.averages_kernel)
    given = {"V0": V0, "kappa": kappa, "theta": theta, "lam": lam, "nu": nu}
    if {name for name in given if given[name] is not None} != part.domains.keys():
        raise TypeError(
            'Give V0, lam and nu, with kappa for dynamics="square-root" (the default) or with '
            'theta for dynamics="log" or "rough-heston".'
        )
    noise = {
        "rho": rho,
        "r": r,
        "df": df,
        "realized_bias": realized_bias,
        "realized_sd": realized_sd,
    }
    noise = {name: value for name, value in noise.items() if value is not None}
    if sigma is not None and noise:
        raise ValueError(
            "sigma selects the state-space model, which has no rho or r, no df and no realised "
            "measure. Drop one."
        )
    if realized_bias is not None and realized_sd is None:
        raise TypeError("A realised measure needs its noise too. Give realized_sd.")
    given |= {"sigma": sigma, "rho": 0.0, "r": 0.0, "df": np.inf, "realized_bias": 0.0}
    given |= noise | kernel_of.arguments
    is_measured = realized_sd is not None
    measurement = returns_measurement(given["df"], is_measured) if sigma is None else Direct()
    kernel_of = part.checked_kernel(kernel_of, periods)
    domains = domains_of((part, measurement, kernel_of))
    parameters: dict[str, Any] = {n: fixed_value(n, given[n], domains[n]) for n in domains}
    for name, tabulated in kernel_of.functions(grid).items():
        if not is_constant(tabulated.rows):
            raise TypeError("The kernel function must use plain numbers here, and no variables.")
        parameters[name] = replace(tabulated, rows=evaluated([tabulated.rows])[0])
    rng = np.random.default_rng(random_seed)
    steps = discretise(grid, part.numerics, parameters)
    path = solve(steps, rng.normal(0.0, steps.steps**-0.5, grid.steps * steps.motions()))
    if np.isinf(path.V[-1]):
        raise ValueError(
            f"The path explodes in period {np.isinf(path.V).argmax()}: the steps of level {level} "
            "are too long for these parameters. Raise the level, or lower lam."
        )
    data = measurement.sample(path, parameters, rng)
    return pd.DataFrame(data | {"V": path.V, "volatility": np.sqrt(path.variance)})
