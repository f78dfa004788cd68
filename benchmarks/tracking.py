"""What an update, a state and an evening of `pymc-sve track` cost.

The book's series are the NASDAQ's prices under many names, and its trackers are copies of one. So
only one fit is needed, and every series does a whole evening's work with random numbers of its own.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from arch.data import nasdaq

import pymc_sve as sve
from benchmarks import common
from pymc_sve._book.folder import Folder
from pymc_sve._book.member import Member, Recipe

DAYS, FITTED_DAYS, BOOK_SIZES = 40, (250, 4500), (100, 1000)
FLAGS = ["--cores", "2", "--draws", "200", "--tune", "150"]
COMMAND = [sys.executable, "-P", "-c", "import sys, pymc_sve._cli as c; sys.exit(c.main())"]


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


def timed(*arguments: object) -> float:
    command = [*COMMAND, *map(str, arguments)]
    return common.seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def evening(folder: Path, prices: pd.Series, names: list[str]) -> float:
    folder.mkdir(exist_ok=True)
    pd.DataFrame(dict.fromkeys(names, prices)).to_csv(folder / "prices.csv")
    places = ["--state", folder / "state", "--out", folder / "risk.csv"]
    return timed("track", folder / "prices.csv", *places, *FLAGS)


def evenings(prices: pd.Series, size: int, scratch: Path) -> None:
    """A first evening makes the copies a book, and fits its market. The second is timed."""
    names, state = [f"S{number}" for number in range(size)], Folder(scratch / "state")
    evening(scratch / "one", prices[:-2], ["Close"])
    state.path.mkdir()
    for name in names:
        shutil.copy(Folder(scratch / "one/state").tracker("prices"), state.tracker(name))
    evening(scratch, prices[:-1], names)
    seconds = evening(scratch, prices, names)
    errors = pd.read_csv(scratch / "risk.csv")["relative_mcse"]
    print(f"{size} series: {seconds:.1f} s; errors up to {errors.max():.1%}")


class Instant(Executor):
    """Gives each series the same outlook at once, which leaves only the book's own work."""

    def __init__(self, member: Member) -> None:
        self._member = member

    def submit(self, *call: Any) -> Future:
        history = call[-1].closes.to_frame("close").assign(volatility=0.01, periods=1.0)
        (future := Future()).set_result((replace(self._member, history=history), b"-"))
        return future


def sizes(prices: pd.Series, scratch: Path) -> pd.DataFrame:
    """In seconds, for books of the NASDAQ times independent noises."""
    (member,) = sve.Book.fit(prices[-100:].to_frame(), draws=20, tune=20)._state.members.values()
    rows, rng, executor = {}, np.random.default_rng(0), Instant(replace(member, recipe=Recipe()))
    for size in BOOK_SIZES:
        noise = np.exp(rng.normal(0, 0.01, (len(prices), size)).cumsum(axis=0))
        table = pd.DataFrame(prices.to_numpy()[:, None] * noise, prices.index)
        weights, book = dict.fromkeys(table, 1 / size), sve.Book.fit(table[:-1], executor=executor)
        row = {
            "its own part of an evening": common.seconds(
                partial(book.update, table, executor=executor)
            )
        }
        book.save(folder := scratch / str(size))
        listed = ",".join(f"{name}={share}" for name, share in weights.items())
        row["pymc-sve risk"] = timed("risk", "--state", folder, "--weights", listed)
        row["loading"] = common.seconds(partial(sve.Book.load, folder))
        book = sve.Book.load(folder)
        row["the first what-if"] = common.seconds(partial(book.risk, weights))
        works = {f"over {h} days": partial(book.risk, weights, horizon=h) for h in (1, 10, 250)}
        row |= common.interleaved_medians(works, 5)
        peak = common.peak_bytes(lambda f=folder, w=weights: sve.Book.load(f).risk(w, horizon=10))
        rows[size] = row | {"MB": peak / 1e6}
    return pd.DataFrame(rows).assign(ratio=lambda x: x.iloc[:, -1] / x.iloc[:, 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["updates", "evening", "sizes"])
    parser.add_argument("--series", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    closes = nasdaq.load()["Adj Close"][:"2017-12-29"]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if options.part == "updates":
            costs = {n: updates(sve.log_returns(closes), n, scratch) for n in FITTED_DAYS}
            print(pd.DataFrame(costs).rename_axis(columns="days fitted").round(1))
        elif options.part == "evening":
            evenings(closes[-2500:], options.series, scratch)
        else:
            print(sizes(closes[-2500:], scratch).round(3))


if __name__ == "__main__":
    main()
