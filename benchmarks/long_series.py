"""Time and memory of sve_log_volatility with every default, on up to 20 years of the S&P 500."""

import argparse
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import arviz as az
import pandas as pd
import psutil
import pymc as pm

import pymc_sve as sve
from benchmarks import common


@contextmanager
def watched_memory() -> Iterator[list[int]]:
    """Proportional set size counts the pages that forked chains share only once."""
    sizes, process, done = [0], psutil.Process(), threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            with suppress(psutil.Error):
                sizes.append(sum(p.memory_full_info().pss for p in [process, *process.children()]))

    threading.Thread(target=watch).start()
    try:
        yield sizes
    finally:
        done.set()


def measure(name: str, returns: pd.Series, draws: int = 1000, **options: Any) -> float:
    start = warm = time.perf_counter()

    def note_warm_up(trace: Any, draw: Any) -> None:
        nonlocal warm
        warm = time.perf_counter() if draw.tuning else warm

    with watched_memory() as memory, pm.Model():
        sv = sve.sve_log_volatility(returns, **options)
        run = {"chains": 2, "cores": 2, "random_seed": 0, "callback": note_warm_up}
        trace = pm.sample(
            draws, tune=draws, step=sve.ParticleMetropolis(), progressbar=False, **run
        )
    elapsed, warm_up = time.perf_counter() - start, warm - start
    summary, stats = (
        az.summary(trace, var_names=sv.parameter_names, round_to=4),
        trace["sample_stats"],
    )
    ess = summary["ess_bulk"].min()
    print(
        f"{name}: {elapsed:.0f} s, of which {warm_up:.0f} s before the first draw; "
        f"{warm_up + (elapsed - warm_up) * 400 / ess:.0f} s to ESS 400; "
        f"ESS {ess:.0f}, R-hat {summary['r_hat'].max():.3f}; "
        f"particles {stats['sve_particles'].values[:, 0]}, "
        f"updates {stats['sve_updates'].values[:, 0]}; "
        f"{max(memory) / 1e9:.2f} GB in all processes",
        flush=True,
    )
    return elapsed


def returns_alone() -> None:
    sp500, seconds = common.sp500_returns(), {}
    for years in (1, 2, 20):
        returns = sp500[str(2019 - years) :]
        measure("compiling", returns, draws=5)
        seconds[years] = measure(f"{years} years, {len(returns)} returns", returns)
    print(f"twenty years take {seconds[20] / seconds[2]:.1f} times as long as two")


def with_a_measure(file: Path) -> None:
    returns, realized = common.read_measured(file)
    measure("compiling", returns[-250:], draws=5, realized=realized)
    for years, level in ((20, 0), (10, 1)):
        name = f"{years} years at level {level}"
        measure(name, returns[-252 * years :], realized=realized, level=level)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realized", type=Path, help=f"a file {common.MEASURED_FILE}, instead")
    file = parser.parse_args().realized
    with_a_measure(file) if file else returns_alone()


if __name__ == "__main__":
    main()
