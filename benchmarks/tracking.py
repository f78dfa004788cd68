"""What an update, a state and an evening of `pymc-sve track` cost.

The book's series are the NASDAQ's prices under many names, and its trackers are copies of one. So
only one fit is needed, and every series does a whole evening's work with random numbers of its own.
Each evening is set beside that of an earlier commit, which takes up the same copies.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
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
from benchmarks import common, release
from pymc_sve._book.folder import Folder
from pymc_sve._book.member import Member, Recipe

DAYS = 40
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


def timed(package: Path, folder: Path, *arguments: str) -> float:
    options = {"cwd": folder, "env": release.environment_of(package), "capture_output": True}
    return common.seconds(lambda: subprocess.run([*COMMAND, *arguments], check=True, **options))


def evening(package: Path, folder: Path, prices: pd.Series, names: list[str]) -> float:
    pd.DataFrame(dict.fromkeys(names, prices)).to_csv(folder / "prices.csv")
    flags = ["--state", "state", "--out", "risk.csv", "--cores", "2", "--draws", "200"]
    return timed(package, folder, "track", "prices.csv", *flags, "--tune", "150")


def evenings(earlier: Path, prices: pd.Series, size: int, scratch: Path) -> None:
    """A first evening makes the copies a book, and fits its market. The second is timed."""
    names, state, seconds = [f"S{number}" for number in range(size)], Folder(scratch / "state"), []
    evening(earlier, scratch, prices[:-2], ["Close"])
    fitted = state.tracker("prices").rename(scratch / "fitted")
    for package in (earlier, release.ROOT):
        for name in names:
            shutil.copy(fitted, state.tracker(name))
        evening(package, scratch, prices[:-1], names)
        seconds.append(evening(package, scratch, prices, names))
        errors = pd.read_csv(scratch / "risk.csv")["relative_mcse"]
        print(f"{size} series: {seconds[-1]:.1f} s; errors up to {errors.max():.1%}", flush=True)
    print(f"An evening takes {seconds[1] / seconds[0]:.2f} times as long.")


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
    for size in (100, 1000):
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
        row["pymc-sve risk"] = timed(release.ROOT, folder, "risk", "--state=.", "--weights", listed)
        row["loading"] = common.seconds(partial(sve.Book.load, folder))
        book = sve.Book.load(folder)
        row["the first what-if"] = common.seconds(partial(book.risk, weights))
        works = {f"over {h} days": partial(book.risk, weights, horizon=h) for h in (1, 10, 250)}
        row |= common.interleaved_medians(works, 5)
        tracemalloc.start()
        sve.Book.load(folder).risk(weights, horizon=10)
        rows[size] = row | {"MB": tracemalloc.get_traced_memory()[1] / 1e6}
        tracemalloc.stop()
    return pd.DataFrame(rows).assign(ratio=lambda x: x[1000] / x[100])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["updates", "evening", "sizes"])
    parser.add_argument("--commit", default="4f0d238")
    parser.add_argument("--series", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    closes = nasdaq.load()["Adj Close"][:"2017-12-29"]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if options.part == "updates":
            costs = {n: updates(sve.log_returns(closes), n, scratch) for n in (250, 4500)}
            print(pd.DataFrame(costs).rename_axis(columns="days fitted").round(1))
        elif options.part == "evening":
            with release.package_at(options.commit) as earlier:
                evenings(earlier, closes[-2500:], options.series, scratch)
        else:
            print(sizes(closes[-2500:], scratch).round(3))
