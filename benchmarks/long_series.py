"""Time and memory of sve_log_volatility with every default, on up to 20 years of the S&P 500."""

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
        sv = sve.sve_log_volatility(returns)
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
    seconds = {}
    for years in (1, 2, 20):
        returns = sp500[str(2019 - years) :]
        measure("compiling", returns, draws=5)
        seconds[years] = measure(f"{years} years, {len(returns)} returns", returns)
    print(f"twenty years take {seconds[20] / seconds[2]:.1f} times as long as two")
