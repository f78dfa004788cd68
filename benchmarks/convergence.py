"""How often does a fit with every default converge, over one-year windows of real series?

A fit has converged if every parameter has a bulk ESS of 400 and an R-hat of at most 1.01,
within four CPU minutes. The windows are evenly spread over all the calendar years of all the
series. Each series' wildest year comes first, and the crisis years of an index.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common
from benchmarks.mechanisms import DEFAULT, SWITCHES, switched_off

MODELS = {
    "log": sve.sve_log_volatility,
    "power": sve.sve_stochastic_volatility,
    "paper": common.papers_model,
    "rough": partial(sve.sve_stochastic_volatility, kernel=sve.RoughKernel()),
    "heston": sve.sve_rough_heston,
    "heston-t": partial(sve.sve_rough_heston, df=None),
}
CRISES = ["sp500 1987", "sp500 2008", "sp500 2020"]
FEWEST_RETURNS, MOST_SECONDS = 200, 240


def choose_windows(series: dict[str, pd.Series], count: int, skip: int) -> dict[str, pd.Series]:
    years, wildest = {}, []
    for name, returns in series.items():
        own = {f"{name} {year}": part for year, part in returns.groupby(returns.index.year)}
        own = {label: part for label, part in own.items() if part.count() >= FEWEST_RETURNS}
        wildest.append(max(own, key=lambda label: own[label].abs().max()))
        years |= own
    hard = [label for label in dict.fromkeys([*wildest, *CRISES]) if label in years]
    rest = [label for label in years if label not in hard]
    spread = np.linspace(skip, skip + len(rest), min(count, len(rest)), endpoint=False).astype(int)
    return {label: years[label] for label in [*hard, *(rest[i % len(rest)] for i in spread)]}


def measure(
    model_name: str, without: str, seed: int, label: str, returns: pd.Series
) -> dict[str, Any]:
    started = time.process_time()

    def check_time(**draw: Any) -> None:
        if time.process_time() > started + MOST_SECONDS:
            raise TimeoutError

    with warnings.catch_warnings(record=True, action="always") as caught, switched_off(without):
        with pm.Model() as model:
            names = MODELS[model_name](returns).parameter_names
        options = {"compute_convergence_checks": True, "callback": check_time}
        try:
            trace = common.fit(model, names, random_seed=seed, **options)
        except TimeoutError:
            warned = any("will take about" in str(warning.message) for warning in caught)
            print(label, "was stopped", warned, sep="\t", flush=True)
            return {"converged": False, "warned": warned, "CPU seconds": MOST_SECONDS}
    draws, stats = trace["posterior"], trace["sample_stats"]
    ess = common.smallest_ess(draws, names)
    r_hat = max(float(az.rhat(draws[name].values)) for name in names)
    row = {
        "window": label,
        "converged": ess >= 400 and r_hat <= 1.01,
        "warned": any("not converged" in str(warning.message) for warning in caught),
        "edge": any("artefact of the grid" in str(warning.message) for warning in caught),
        "ESS": round(ess),
        "R-hat": round(r_hat, 3),
        "CPU seconds": round(time.process_time() - started),
        "particles": stats["sve_particles"].values[:, 0].tolist(),
        "updates": stats["sve_updates"].values[:, 0].tolist(),
    }
    print(*row.values(), sep="\t", flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="of price files; by default, arch's")
    parser.add_argument("--model", choices=MODELS, default="log")
    parser.add_argument("--without", choices=SWITCHES, default=DEFAULT, help="a mechanism")
    parser.add_argument("--windows", type=int, default=40, help="besides the hard ones")
    parser.add_argument("--seed", type=int, default=0, help="also shifts the spread of windows")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--series", nargs="+", help="by default, all in the folder")
    options = parser.parse_args()
    series = common.read_series(options.folder)
    series = {name: series[name] for name in options.series or series}
    windows = choose_windows(series, options.windows, options.seed)
    with ProcessPoolExecutor(options.workers) as pool:
        work = partial(measure, options.model, options.without, options.seed)
        table = pd.DataFrame(pool.map(work, windows, windows.values()))
    short = table[~table["converged"]]
    print(
        f"{table['converged'].sum()} of {len(table)} converged; {short['warned'].sum()} of the "
        f"other {len(short)} said so. Median ESS {table['ESS'].median():.0f}; CPU seconds: median "
        f"{table['CPU seconds'].median():.0f}, most {table['CPU seconds'].max()}. "
        f"{table['edge'].sum()} warned of a peak at the edge of the scheme's stability."
    )


if __name__ == "__main__":
    main()
