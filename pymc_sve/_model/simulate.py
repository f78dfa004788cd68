"""Drawing paths and data from the models."""

import numpy as np
import pandas as pd

from .._checks import Seed, whole_number
from .._numerics.scheme import Grid, Parameters, Path, discretise, solve
from .domains import fixed_value
from .kernels import Kernel, PowerKernel, make_grid
from .problem import data_name

_DEFAULT_KERNEL = PowerKernel()


def simulate(
    periods: int,
    *,
    V0: float,
    kappa: float,
    lam: float,
    nu: float,
    rho: float | None = None,
    r: float | None = None,
    sigma: float | None = None,
    level: int = 2,
    kernel: Kernel = _DEFAULT_KERNEL,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate data, with the true `V` and `volatility` behind them.

    With `sigma`, the data are the state-space model's `observations`. Otherwise they are the
    volatility model's `returns`, and `rho` and `r` default to zero.
    """
    grid = make_grid(whole_number("periods", periods, 1), level, kernel)
    leverage = sigma is None
    if not leverage and (rho is not None or r is not None):
        raise ValueError("sigma selects the state-space model, which has no rho or r. Drop one.")
    given = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu, **vars(kernel)}
    given |= {k: v for k, v in {"rho": rho, "r": r, "sigma": sigma}.items() if v is not None}
    parameters = Parameters(**{k: fixed_value(k, v, grid.rough) for k, v in given.items()})
    rng = np.random.default_rng(random_seed)
    path = solve(discretise(grid, parameters), draw_increments(grid, periods, rng))
    if np.isinf(path.V[-1]):
        raise ValueError(
            f"The path explodes in period {np.isinf(path.V).argmax()}: the steps of level {level} "
            "are too long for these parameters. Raise the level, or lower lam."
        )
    data = observe(path, parameters, leverage, rng.standard_normal(periods))
    columns = {data_name(leverage): data, "V": path.V, "volatility": np.sqrt(path.variance)}
    return pd.DataFrame(columns)


def draw_increments(grid: Grid, periods: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(0.0, grid.steps_per_period**-0.5, periods * grid.steps_per_period)


def normal_moments(path: Path, p: Parameters, leverage: bool) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of the built-in observations, given the path."""
    if leverage:
        return p.r + p.rho * path.leverage, np.sqrt((1 - p.rho**2) * path.variance)
    return path.V, np.full_like(path.V, p.sigma)


def observe(path: Path, p: Parameters, leverage: bool, normals: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # An exploded path gives NaN.
        mean, deviation = normal_moments(path, p, leverage)
        return mean + deviation * normals
