"""One year and ten years of the S&P 500: rough kernel, level 1, every other setting a default."""

import common  # isort: skip

import resource
import time

import arviz as az
import pandas as pd
import pymc as pm

import pymc_sve as sve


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
    main, chain = (
        resource.getrusage(who).ru_maxrss / 2**20
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(
        f"{name}: {elapsed:.0f} s, of which sampling {trace['posterior'].attrs['sampling_time']:.0f} s; "
        f"ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}; "
        f"particles {stats['sve_particles'].values[:, 0]}, updates {stats['sve_updates'].values[:, 0]}; "
        f"peak memory {main:.2f} GB in the main process and {chain:.2f} GB in a chain's",
        flush=True,
    )
    return elapsed


if __name__ == "__main__":
    sp500 = common.sp500_returns()
    measure("compiling", sp500["2018":], draws=5)
    year = measure("2018", sp500["2018":])
    decade = measure("2,500 days from 2005", sp500["2005":].iloc[:2500])
    print(f"ten years take {decade / year:.1f} times as long")
