"""CPU time of sample_multilevel, pilots and all, against one chain at the finest level."""

import common  # isort: skip

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd
import pymc as pm

import pymc_sve as sve


def compare(
    name: str, returns: pd.Series, finest: int, shares: list[float], draws: int, **options: Any
) -> None:
    """`shares` are the standard errors to aim at, in posterior standard deviations."""

    def build(level: int, coupling: Any) -> pm.Model:
        with pm.Model() as model:
            sve.sve_stochastic_volatility(returns, level=level, coupling=coupling, **options)
        return model

    with pm.Model() as model:
        sv = sve.sve_stochastic_volatility(returns, level=finest, **options)
    common.fit(model, sv.var_names, draws=5, tune=0, chains=1)  # Compiles.
    start = time.process_time()
    trace = common.fit(model, sv.var_names, draws=draws, chains=1, random_seed=0)
    sampling = float(trace["sample_stats"]["sve_cpu_seconds"].sum())
    fixed = time.process_time() - start - sampling
    single = sve.combine_levels([trace]).summary()
    print(
        f"{name}, one chain at level {finest}: {fixed:.0f} s before and "
        f"{sampling:.0f} s for {draws} draws"
    )

    for share in shares:
        start = time.process_time()
        with ThreadPoolExecutor(1) as executor:
            result = sve.sample_multilevel(
                build,
                levels=finest,
                target_mcse=dict(share * single["sd"]),
                executor=executor,
                random_seed=0,
                progressbar=False,
            )
        spent = time.process_time() - start
        reached = (result.summary()["mcse"] / single["sd"]).max()
        # The single chain's sampling time is scaled to the same worst standard error.
        needed = fixed + sampling * ((single["mcse"] / single["sd"]).max() / reached) ** 2
        print(result.levels.iloc[:, :8].to_string(float_format="{:.3g}".format))
        print(
            f"error {reached:.4f} SD: multilevel {spent:.0f} s, "
            f"one chain {needed:.0f} s, ratio {spent / needed:.2f}\n",
            flush=True,
        )


if __name__ == "__main__":
    compare("Simulated", common.synthetic(), 8, [0.02, 0.01], 2000, scale=1)
    compare("S&P 500 in 2018", common.sp500_returns()["2018":], 4, [0.05, 0.03], 1000)
