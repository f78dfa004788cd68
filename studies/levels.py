"""Are the log model's parameters at its default level those of continuous time?

real       fits to real series, beside fits at level 4
simulated  how often the intervals hold the values behind series that were simulated at level 6
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_sve as sve
from benchmarks import common

NAMES, FINE, FINEST = ["H", "nu", "rho"], 4, 6
DAYS, MEASURED_DAYS = 1000, 500
# Each nu gives the log variance about the S&P 500's spread.
NOISE_BY_H, TRUTH = {0.1: 0.6, 0.3: 0.48}, {"lam": 0.05, "rho": -0.75, "df": 12.0}


class Case(NamedTuple):
    name: str
    returns: pd.Series
    measure: pd.Series | None = None


def posterior(case: Case, draws: int, seed: int, **options: Any) -> xr.Dataset:
    with pm.Model() as model:
        sv = sve.sve_log_volatility(case.returns, realized=case.measure, **options)
    sizes = {"draws": draws, "tune": 250, "chains": 1}
    return common.fit(model, sv.parameter_names, **sizes, random_seed=seed)["posterior"]


def beside_a_fine_level(case: Case) -> pd.Series:
    """The gaps between the means are in the fine level's posterior standard deviations."""
    usual, fine, row = posterior(case, 600, 0), posterior(case, 250, 0, level=FINE), {}
    for name in NAMES:
        deviation = float(fine[name].std())
        error = np.hypot(*(np.ravel(az.mcse(x[name].values))[0] for x in (usual, fine))) / deviation
        gap = float(usual[name].mean() - fine[name].mean()) / deviation
        row[name] = f"{float(fine[name].mean()):.2f} ({deviation:.2f}): {gap:+.2f} ± {error:.2f}"
    print(case.name, row, flush=True)
    return pd.Series(row, name=case.name)


def real(pool: ProcessPoolExecutor, options: argparse.Namespace) -> pd.DataFrame:
    cases = [Case("S&P 500, 2010 to 2015", common.sp500_returns()["2010":"2015"])]
    for file in options.files:
        cases.append(Case(file.stem, sve.log_returns(sve.read_prices(file))[-DAYS:]))
    for file in options.measured:
        returns, measure = (x[-MEASURED_DAYS:] for x in common.read_measured(file))
        cases.append(Case(f"{file.stem}, with its measure", returns, measure))
    return pd.DataFrame(pool.map(beside_a_fine_level, cases))


def beside_the_truth(seed: int, H: float) -> pd.DataFrame:
    truth = TRUTH | {"nu": NOISE_BY_H[H]}
    fine = {"dynamics": "log", "kernel": sve.RoughKernel(H), "level": FINEST}
    rng = np.random.default_rng([seed, round(100 * H)])
    returns = sve.simulate(DAYS, V0=0.5, theta=0.5, **truth, **fine, random_seed=rng)["returns"]
    draws, truth["H"], rows = posterior(Case("", returns), 120, seed), H, []
    for name in NAMES:
        low, high = np.quantile(draws[name], [0.05, 0.95])
        error = float((draws[name].mean() - truth[name]) / draws[name].std())
        rows.append((H, name, low < truth[name] < high, error))
    print(rows, flush=True)
    return pd.DataFrame(rows, columns=["true H", "name", "90% covers", "error in SDs"])


def simulated(pool: ProcessPoolExecutor, options: argparse.Namespace) -> pd.DataFrame:
    tasks = zip(*product(range(options.series), NOISE_BY_H), strict=True)
    rows = pd.concat(pool.map(beside_the_truth, *tasks))
    return rows.groupby(["true H", "name"]).agg(["mean", "sem"]).round(2)


def main() -> None:
    studies = {study.__name__: study for study in (real, simulated)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("files", type=Path, nargs="*", help="of prices")
    parser.add_argument("--measured", type=Path, nargs="+", default=[], help=common.MEASURED_FILE)
    parser.add_argument("--series", type=int, default=60, help="simulated for each H")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        print(studies[options.study](pool, options).to_string())


if __name__ == "__main__":
    main()
