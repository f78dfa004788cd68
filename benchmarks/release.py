"""This checkout's speed beside that of an earlier commit, such as a release.

Each runs in a process of its own, and they take turns. A fit's figure is its smallest bulk ESS for
each CPU second of the whole call, with two chains and every default. Compiling is left out.
"""

import argparse
import inspect
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common

ROOT = Path(__file__).parent.parent


def fit(function: str, years: list[slice], seed: int, **options: object) -> float:
    returns = 100 * common.sp500_returns()[years[seed % len(years)]]
    _, ess, spent = timed_fit(getattr(sve, function), returns, seed, options)
    return ess / spent


def timed_fit(
    function: Any, returns: pd.Series, seed: int, options: dict[str, Any], **step: Any
) -> tuple[Any, float, float]:
    """The trace, its smallest ESS, and the CPU seconds."""
    with pm.Model() as model:
        sv = function(returns, **options)
    common.fit(model, sv.var_names, draws=2, tune=0, chains=1)
    start = time.process_time()
    method = sve.ParticleMetropolis(model=model, **step)
    trace = common.fit(model, sv.var_names, method, random_seed=seed)
    spent = time.process_time() - start
    return trace, common.smallest_ess(trace["posterior"], sv.parameter_names), spent


def refit(seed: int) -> float:
    """Of 1,000 days, 60 days on. A version that cannot start from the last fit fits afresh."""
    returns, step = 100 * common.sp500_returns()[1500 * (seed % 3) :], {}
    if "start" in inspect.signature(sve.ParticleMetropolis.__init__).parameters:
        step["start"] = timed_fit(sve.sve_log_volatility, returns[:1000], seed, {})[0]
    _, ess, spent = timed_fit(sve.sve_log_volatility, returns[60:1060], seed, {}, **step)
    return ess / spent


def bootstrap_runs(seed: int) -> float:
    """In a CPU second, on 250 returns at level 5 with 100 particles."""
    values = {"V0": 1.0, "kappa": 1.0, "lam": 1.0, "nu": 0.3, "rho": -0.5, "r": 0.0}
    with pm.Model():
        sve.sve_stochastic_volatility(
            sve.simulate(250, **values, random_seed=0)["returns"], level=5
        )
        filter_ = sve.ParticleFilter(particles=100, proposal="bootstrap")
    times = []
    for _ in range(200):
        start = time.process_time()
        filter_.run(values, random_seed=seed)
        times.append(time.process_time() - start)
    return 1 / np.median(times)


YEARS = [slice(year, year) for year in ("2018", "2005", "2011", "2014")]
DECADES = [slice("2005", "2014"), slice("1999", "2008")]
WORKS = {
    "log-year": partial(fit, "sve_log_volatility", YEARS),
    "log-year-level-3": partial(fit, "sve_log_volatility", YEARS, level=3),
    "log-decade": partial(fit, "sve_log_volatility", DECADES),
    "paper-year": partial(fit, "sve_stochastic_volatility", YEARS, priors="paper"),
    "wide-year": partial(fit, "sve_stochastic_volatility", YEARS, priors="wide"),
    "refit": refit,
    "bootstrap": bootstrap_runs,
}


@contextmanager
def package_at(commit: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit, "pymc_sve"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def measured(package_folder: Path, work: str, seed: int) -> float:
    """With the package from that folder, and this file from here."""
    program = f"from benchmarks import release; print(release.WORKS[{work!r}]({seed}))"
    environment = os.environ | {"PYTHONPATH": f"{package_folder}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-P", "-W", "ignore", "-c", program]
    return float(subprocess.check_output(command, env=environment, text=True).split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("works", nargs="+", choices=WORKS)
    parser.add_argument("--rounds", type=int, default=4, help="each has its own seed and year")
    options = parser.parse_args()
    with package_at(options.commit) as earlier:
        for work in options.works:
            rows = []
            for seed in range(options.rounds):
                rows.append([measured(folder, work, seed) for folder in (earlier, ROOT)])
                print(work, seed, np.round(rows[-1], 2), flush=True)
            table = pd.DataFrame(rows, columns=[options.commit, "now"]).rename_axis(work)
            table["ratio"] = table["now"] / table[options.commit]
            print(
                table.round(2), f"\nGeometric mean: {np.exp(np.log(table['ratio']).mean()):.2f}\n"
            )


if __name__ == "__main__":
    main()
