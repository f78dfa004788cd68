"""Do fits to simulated series find the values behind them?

ranks      simulation-based calibration of sve_log_volatility with its default priors
heston     the same for sve_rough_heston
coverage   how often the square-root model's interval holds a slow lam, under each set of priors
clocks     whether fits to the hourly and the daily returns of one path agree in annual units
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_sve as sve
from benchmarks import common

YEAR, HOURS = 250, 8
# Ranks are uniform only among independent draws, so every fifth is kept.
RANKED_DRAWS, THINNING, RANKED_PERIODS = 39, 5, 125
SLOW = {"V0": 1.0, "kappa": 0.03, "lam": 0.03, "nu": 0.2, "rho": -0.6}
HOURLY = {"V0": 1e-5, "theta": 1e-5, "lam": 0.02, "nu": 0.4, "rho": -0.6, "df": np.inf}
HOURLY_H = 0.3
ANNUAL_FIGURES = ["volatility_long_run", "half_life_days", "theta", "lam", "nu", "rho", "H"]


def fit(
    function: Callable[..., Any], returns: Any, sampling: dict[str, Any], **options: Any
) -> Any:
    """The posterior, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pm.Model() as model:
            sv = function(returns, **options)
        trace = common.fit(model, sv.var_names, **sampling)
    return trace["posterior"], " ".join(str(warning.message) for warning in caught)


def ranks_of(function: Any, seed: int, truth: dict[str, np.ndarray]) -> dict[str, int]:
    sampling = {"draws": THINNING * RANKED_DRAWS, "tune": 300, "chains": 1, "random_seed": seed}
    try:
        posterior, _ = fit(function, truth.pop("returns"), sampling, scale=1.0)
    except ValueError as error:
        # Leaving a series out for what it looks like keeps the others' ranks uniform.
        if "look like prices" not in str(error):
            raise
        return {}
    below = {name: posterior[name].values[0, ::THINNING] < value for name, value in truth.items()}
    volatility = below.pop("volatility")
    below |= {
        "volatility, middle": volatility[:, RANKED_PERIODS // 2],
        "volatility, end": volatility[:, -1],
    }
    return {name: int(draws.sum()) for name, draws in below.items()}


def ranks(
    pool: ProcessPoolExecutor, seeds: range, function: Any = sve.sve_log_volatility
) -> pd.DataFrame:
    count = len(seeds)
    with pm.Model():
        # The scale is fixed, since a prior that looks at the data cannot be drawn from.
        sv = function(np.resize([1.0, -1.0], RANKED_PERIODS), scale=1.0)
        drawn = pm.sample_prior_predictive(count, random_seed=seeds.start)
    columns = {name: drawn["prior"][name].values[0] for name in [*sv.parameter_names, "volatility"]}
    columns["returns"] = drawn["prior_predictive"]["returns"].values[0]
    truths = [{name: values[row] for name, values in columns.items()} for row in range(count)]
    table = pd.DataFrame(filter(None, pool.map(partial(ranks_of, function), seeds, truths)))
    print(f"{len(table)} of {count} series were fitted.")
    tenths = table.apply(lambda column: np.bincount(column // 4, minlength=10))
    print(f"Ranks in each tenth:\n{tenths.T.to_string()}")
    inside = ((table >= 2) & (table < 38)).mean()
    return pd.DataFrame({"p of uniform ranks": stats.chisquare(tenths)[1], "90% covers": inside})


def coverage_of(priors: str, seed: int) -> dict[str, Any]:
    kernel = sve.PowerKernel(H=0)
    returns = sve.simulate(YEAR, **SLOW, kernel=kernel, random_seed=seed)["returns"]
    sampling = {"draws": 200, "tune": 300, "chains": 1, "random_seed": seed}
    posterior, text = fit(
        sve.sve_stochastic_volatility, returns, sampling, kernel=kernel, priors=priors
    )
    low, high = np.quantile(posterior["lam"], [0.05, 0.95])
    return {
        "priors": priors,
        "90% covers": low < SLOW["lam"] < high,
        "warned": "default prior" in text,
    }


def coverage(pool: ProcessPoolExecutor, seeds: range) -> pd.DataFrame:
    rows = pool.map(coverage_of, ["paper"] * len(seeds) + ["wide"] * len(seeds), [*seeds] * 2)
    return pd.DataFrame(rows).groupby("priors").mean()


def clocks_of(seed: int) -> pd.DataFrame:
    scheme = {"dynamics": "log", "kernel": sve.RoughKernel(HOURLY_H), "level": 3}
    hourly = sve.simulate(2 * YEAR * HOURS, **HOURLY, **scheme, random_seed=seed)["returns"]
    tables = {}
    for name, hours in {"hourly": 1, "daily": HOURS}.items():
        returns = hourly.to_numpy().reshape(-1, hours).sum(axis=1)
        with pm.Model() as model:
            # Normal returns add up to normal ones, and t's do not.
            sv = sve.sve_log_volatility(returns, df=np.inf)
        run = {"draws": 200, "tune": 300, "chains": 1, "random_seed": seed}
        trace = common.fit(model, sv.var_names, **run)
        table = sve.describe(trace, periods_per_year=YEAR * HOURS / hours, model=model)
        tables[name] = table.loc[ANNUAL_FIGURES, ["5%", "median", "95%"]]
    return pd.concat(tables, axis=1)


def clocks(pool: ProcessPoolExecutor, seeds: range) -> pd.DataFrame:
    paths = pd.concat(pool.map(clocks_of, seeds), keys=seeds)
    # Time in years multiplies each parameter by a power of the hours in a year.
    hours, H = YEAR * HOURS, HOURLY_H
    powers = pd.Series({"theta": 1, "lam": H + 0.5, "nu": H, "rho": 0})
    truth = pd.concat([(pd.Series(HOURLY) * hours**powers).dropna(), pd.Series({"H": H})])
    truths = truth.reindex(paths.index.get_level_values(1)).to_numpy()
    rows = {"truth": truth}
    for name in ("hourly", "daily"):
        low, median, high = (paths[name, x] for x in ("5%", "median", "95%"))
        rows[name] = median.groupby(level=1).median()
        holds = (low < truths) & (truths < high)
        rows[f"{name} holds the truth"] = holds.groupby(level=1).sum()[truth.index]
    agrees = paths["hourly", "median"].between(paths["daily", "5%"], paths["daily", "95%"])
    rows["daily holds the hourly median"] = agrees.groupby(level=1).sum()
    return pd.DataFrame(rows).loc[ANNUAL_FIGURES].T


STUDIES = {
    "heston": (partial(ranks, function=sve.sve_rough_heston), 200),
    "ranks": (ranks, 330),
    "coverage": (coverage, 60),
    "clocks": (clocks, 24),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--series", type=int, help="for each case")
    parser.add_argument("--seed", type=int, default=0, help="the first series'")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    study, usual = STUDIES[options.study]
    with ProcessPoolExecutor(options.workers) as pool:
        seeds = range(options.seed, options.seed + (options.series or usual))
        print(study(pool, seeds).round(3).to_string())


if __name__ == "__main__":
    main()
