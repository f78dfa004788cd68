"""Smiles beside QuantLib's rough Heston ones and a published rough Bergomi one; and their time."""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import QuantLib as ql

import pymc_sve as sve
from benchmarks import common
from pymc_sve._equations.heston import Heston
from pymc_sve._equations.log import log_dynamics
from pymc_sve._equations.square_root import SquareRoot
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._numerics import options
from pymc_sve._numerics.schemes import coherence_of, discretise
from pymc_sve._numerics.schemes.paths import starting_states, step_ahead

# Richard, Tan and Yang's, in annual decimals (arXiv:2107.07835).
PUBLISHED = {"V0": 0.02, "theta": 0.02 / 0.3, "lam": 0.3, "nu": 0.3, "rho": -0.7}
STRIKES = np.array([0.8, 0.9, 1.0, 1.1, 1.2])
PATHS, STEPS = 2**19, (4, 16, 64, 252, 1008)
# McCrickerd and Pakkanen's three-month smile (arXiv:1708.02563).
BERGOMI = {"H": 0.07, "eta": 1.9, "rho": -0.9, "forward": 0.235**2, "days": 63}
BERGOMI_STRIKES, BERGOMI_SMILE = np.exp([-0.1787, 0, 0.1041]), np.array([0.2961, 0.2061, 0.1576])


def quantlib_smile(
    H: float, strikes: np.ndarray, p: dict = PUBLISHED, days: int = 365
) -> np.ndarray:
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2001)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    values = (p[name] for name in ("V0", "lam", "theta", "nu", "rho"))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), *values)
    engine, deviations = ql.AnalyticRoughHestonEngine(ql.RoughHestonModel(process, H)), []
    for strike in strikes:
        call = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
        )
        call.setPricingEngine(engine)
        deviations.append(ql.blackFormulaImpliedStdDev(ql.Option.Call, strike, 1.0, call.NPV()))
    return np.array(deviations) / (days / 365) ** 0.5


def our_smile(part: Any, H: float, steps: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """A year's implied volatilities and their errors, from a start with no past."""
    rate = steps ** (H + 0.5)
    p = {name: PUBLISHED[name] / (steps if name in ("V0", "theta") else rate) for name in PUBLISHED}
    p |= {"H": H, "kappa": p["lam"] * p["theta"]}
    grid = make_grid(steps, 0, sve.RoughKernel(H), part.averages_kernel)
    return _smile(
        discretise(grid, part.numerics, p), np.ones(steps), PUBLISHED["rho"], STRIKES, paths
    )


def bergomi_smile(scheme: str, level: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The log model with no reversion, and with each day's variance scaled to the forward one."""
    (H, eta, rho, forward, days), part = BERGOMI.values(), log_dynamics(scheme)
    nu = eta * math.sqrt(2 * H) * math.gamma(H + 0.5) / 252**H
    grid = make_grid(days, level, sve.RoughKernel(H), part.averages_kernel)
    steps = discretise(grid, part.numerics, {"V0": 1, "theta": 1, "lam": 0.0, "nu": nu, "H": H})
    pilot = step_ahead(steps, starting_states(steps, 4096), days, np.random.default_rng(1))
    scales = forward / 252 / pilot.variance.mean(axis=1)
    deviation, error = _smile(steps, scales, rho * coherence_of(steps), BERGOMI_STRIKES, paths)
    return deviation / (days / 252) ** 0.5, error / (days / 252) ** 0.5


def _smile(
    scheme: Any, scales: np.ndarray, rho: float, strikes: np.ndarray, paths: int
) -> tuple[np.ndarray, np.ndarray]:
    """Implied deviations and their errors. Each period's variance has a scale of its own."""
    rng = np.random.default_rng(0)
    runs = (
        step_ahead(scheme, starting_states(scheme, 64), len(scales), rng)
        for _ in range(paths // 1024)
    )
    sums = [[scales @ run.variance, scales**0.5 @ run.leverage] for run in runs]
    variance, leverage = np.hstack(sums)[:, None]
    value, error = options.prices(
        options.Sums(variance, rho * leverage, rho**2 * variance), strikes
    )
    deviation = options.implied_deviation(value, strikes)
    return deviation, error / options.vega(deviation, strikes)


def bergomi_errors() -> pd.DataFrame:
    rows = {}
    for scheme, level in product(("means", "euler"), (0, 1, 4)):
        found, error = bergomi_smile(scheme, level, PATHS)
        gaps = zip(100 * (found - BERGOMI_SMILE), 100 * error, strict=True)
        rows[scheme, level] = [f"{gap:+.2f} ± {spread:.2f}" for gap, spread in gaps]
    return pd.DataFrame(rows, np.log(BERGOMI_STRIKES)).T


def errors() -> pd.DataFrame:
    rows = {}
    for H in (0.1, 0.3, 0.5):
        exact = quantlib_smile(H, STRIKES)
        for name, part in {"implicit": Heston(), "the paper's": SquareRoot()}.items():
            for steps in STEPS:
                found, error = our_smile(part, H, steps, PATHS)
                worst = np.nanargmax(np.abs(found - exact))
                rows[H, name, steps] = (
                    f"{100 * (found - exact)[worst]:+.2f} ± {100 * error[worst]:.2f}"
                )
    return pd.Series(rows).unstack()


def times() -> None:
    with pm.Model() as model:
        sv = sve.sve_rough_heston(common.sp500_returns()["2018"])
    trace, strikes = common.fit(model, sv.var_names, random_seed=0), np.linspace(0.8, 1.15, 50)
    ours = partial(sve.implied_volatility, trace, 63, strikes, model=model, random_seed=0)
    works = {"pymc_sve": ours, "QuantLib": partial(quantlib_smile, 0.3, strikes, days=91)}
    print(f"Seconds for {len(strikes)} strikes:", common.interleaved_medians(works, 7))
    print(
        ours().sel(strike=[0.8, 0.95, 1, 1.05, 1.15], method="nearest").to_dataframe().to_string()
    )


def main() -> None:
    print("The largest error in implied volatility, in points:", errors().to_string(), sep="\n")
    print("The same for rough Bergomi, by log strike:", bergomi_errors().to_string(), sep="\n")
    times()


if __name__ == "__main__":
    main()
