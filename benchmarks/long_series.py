"""One year and ten years of the S&P 500: rough kernel, level 1, every other setting a default."""

import common  # isort: skip

import threading
import time
from contextlib import suppress

import arviz as az
import pandas as pd
import psutil
import pymc as pm

import pymc_sve as sve

memory: list[int] = []


def watch_memory() -> None:
    """Proportional set size counts the pages that forked chains share only once."""
    main = psutil.Process()
    while True:
        with suppress(psutil.Error):
            memory.append(sum(p.memory_full_info().pss for p in [main, *main.children()]))
        time.sleep(0.5)


def measure(name: str, returns: pd.Series, draws: int = 1000) -> float:
    start = time.perf_counter()
    with pm.Model():
        sv = sve.sve_stochastic_volatility(returns, level=1, kernel=sve.RoughKernel())
        step = sve.ParticleMetropolis()
        trace = pm.sample(
            draws, tune=draws, step=step, chains=2, cores=2, random_seed=0, progressbar=False
        )
    elapsed = time.perf_counter() - start
    summary, stats = (
        az.summary(trace, var_names=sv.parameter_names, round_to=4),
        trace["sample_stats"],
    )
    print(
        f"{name}: {elapsed:.0f} s, sampling {trace['posterior'].attrs['sampling_time']:.0f} s; "
        f"ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}; "
        f"particles {stats['sve_particles'].values[:, 0]}, "
        f"updates {stats['sve_updates'].values[:, 0]}; "
        f"{max(memory) / 1e9:.2f} GB in all processes",
        flush=True,
    )
    return elapsed


if __name__ == "__main__":
    threading.Thread(target=watch_memory, daemon=True).start()
    sp500 = common.sp500_returns()
    measure("compiling", sp500["2018":], draws=5)
    year = measure("2018", sp500["2018":])
    decade = measure("2,500 days from 2005", sp500["2005":].iloc[:2500])
    print(f"ten years take {decade / year:.1f} times as long")
