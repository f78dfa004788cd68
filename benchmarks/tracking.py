"""What an update, a state and an evening of `pymc-sve track` cost.

The book's series are the NASDAQ's prices under many names, and its states are copies of one. So
only one fit is needed, and every series does a whole evening's work with random numbers of its own.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from arch.data import nasdaq

import pymc_sve as sve
from benchmarks import common
from pymc_sve._cli.track.states import States

DAYS, BOOKS = 40, (25, 50, 100)
COMMAND = [sys.executable, "-c", "import sys, pymc_sve._cli as c; sys.exit(c.main())", "track"]


def updates(returns: pd.Series, fitted: int, folder: Path) -> dict[str, float]:
    with pm.Model() as model:
        sv = sve.sve_log_volatility(returns[-fitted - DAYS : -DAYS])
        common.fit(model, sv.var_names, draws=2, tune=0, chains=1)  # Compiling is left out.
        start = time.perf_counter()
        trace = common.fit(model, sv.var_names, draws=200, tune=200, cores=2, random_seed=0)
        fitting, tracker = time.perf_counter() - start, sve.Tracker(trace, random_seed=0)
    days = [returns[day : day + 1] for day in range(len(returns) - DAYS, len(returns))]
    times = [common.seconds(lambda day=day: tracker.update(day)) for day in days]
    tracker.save(folder / "tracker")
    return {
        "median update, ms": 1e3 * np.median(times),
        "a short fit over that": fitting / np.median(times),
        "state, MB": (folder / "tracker").stat().st_size / 1e6,
    }


def evening(prices: pd.Series, names: list[str], folder: Path) -> float:
    pd.DataFrame(dict.fromkeys(names, prices)).to_csv(folder / f"{names[0]}.csv")
    command = [*COMMAND, f"{names[0]}.csv", "--state", "state", "--out", "risk.csv", "--cores", "2"]
    return common.seconds(
        lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
    )


def books(prices: pd.Series, folder: Path) -> pd.DataFrame:
    states, rows = States(folder / "state"), {}
    evening(prices[:-1], ["fitted"], folder)
    for size in BOOKS:
        names = [f"S{number}" for number in range(size)]
        for name in names:
            shutil.copy(states.path("fitted"), states.path(name))
        spent, table = evening(prices, names, folder), pd.read_csv(folder / "risk.csv")
        assert set(table["status"]) == {"updated"}
        losses = table[["value_at_risk_1", "value_at_risk_10"]]
        rows[size] = {
            "seconds": spent,
            "over the smallest book's": spent / rows.get(BOOKS[0], {"seconds": spent})["seconds"],
            "largest standard error": table["relative_mcse"].max(),
            "spread between the copies": (losses.std() / losses.mean()).max(),
        }
    return pd.DataFrame(rows).rename_axis(columns="series")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    closes = nasdaq.load()["Adj Close"][:"2017-12-29"]
    with tempfile.TemporaryDirectory() as scratch:
        costs = {n: updates(sve.log_returns(closes), n, Path(scratch)) for n in (250, 4500)}
        print(pd.DataFrame(costs).rename_axis(columns="days fitted").round(1))
        print(books(closes[-2500:], Path(scratch)).round(3))
