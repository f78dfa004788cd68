"""Drawing paths and data from the models."""

import numpy as np
import pandas as pd

from .._checks import Seed, whole_number
from .._numerics.scheme import discretise, solve
from .domains import fixed_value
from .dynamics.square_root import SquareRoot
from .kernels import PAPER_KERNEL, Kernel, KernelPart, make_grid
from .measurements.direct import Direct
from .measurements.returns import NormalReturns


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
    kernel: Kernel = PAPER_KERNEL,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate data, with the true `V` and `volatility` behind them.

    With `sigma`, the data are the state-space model's `observations`. Otherwise they are the
    volatility model's `returns`, and `rho` and `r` default to zero.
    """
    grid = make_grid(whole_number("periods", periods, 1), level, kernel)
    if sigma is not None and (rho is not None or r is not None):
        raise ValueError("sigma selects the state-space model, which has no rho or r. Drop one.")
    dynamics, measurement = SquareRoot(), NormalReturns() if sigma is None else Direct()
    given = {"V0": V0, "kappa": kappa, "lam": lam, "nu": nu, "sigma": sigma, **vars(kernel)}
    given |= {"rho": 0.0 if rho is None else rho, "r": 0.0 if r is None else r}
    domains = {**dynamics.domains, **measurement.domains, **KernelPart(kernel).domains}
    parameters = {name: fixed_value(name, given[name], domains[name]) for name in domains}
    rng = np.random.default_rng(random_seed)
    increments = rng.normal(0.0, grid.steps_per_period**-0.5, grid.steps)
    path = solve(discretise(grid, dynamics.numerics, parameters), increments)
    if np.isinf(path.V[-1]):
        raise ValueError(
            f"The path explodes in period {np.isinf(path.V).argmax()}: the steps of level {level} "
            "are too long for these parameters. Raise the level, or lower lam."
        )
    data = measurement.draw(path, parameters, rng)
    columns = {measurement.data_name: data, "V": path.V, "volatility": np.sqrt(path.variance)}
    return pd.DataFrame(columns)
