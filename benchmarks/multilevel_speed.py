"""CPU time of sample_multilevel, pilots and all, against one chain at the finest level."""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import pymc as pm

import pymc_sve as sve
from benchmarks import common
from pymc_sve._multilevel import budget

REAL = {"paper's": common.papers_model, "log": sve.sve_log_volatility}


def compare(name: str, build: Callable[..., pm.Model], finest: int, share: float) -> None:
    """`share` is the wanted standard error, in posterior standard deviations."""
    rng = np.random.default_rng(0)
    chain, fixed, sampling = common.timed_chain(build(finest, None), round(share**-2), rng)
    single = chain.summary()
    common.timed_multilevel(build, levels=1, base_level=0, target_mcse=10, chains=1)  # Compiles.
    with patch.object(budget, "_DEFAULT_SHARE_OF_SD", share):
        result, spent = common.timed_multilevel(build, levels=finest, random_seed=rng)
    ours = result.summary()
    reached = (ours["mcse"] / ours["sd"]).max()
    # The single chain's sampling time is scaled to the same worst standard error.
    needed = fixed + sampling * ((single["mcse"] / single["sd"]).max() / reached) ** 2
    apart = ((ours["mean"] - single["mean"]) / np.hypot(ours["mcse"], single["mcse"])).abs().max()
    print(
        f"{name}: levels {result.levels.index[0]} to {finest}, error {reached:.4f} SD, "
        f"multilevel {spent:.0f} s, one chain {needed:.0f} s ({fixed:.0f} s before its draws), "
        f"ratio {spent / needed:.2f}; the means are at most {apart:.1f} standard errors apart",
        flush=True,
    )


def index_model(function: Any, year: str, level: int, coupling: Any) -> pm.Model:
    with pm.Model() as model:
        function(common.sp500_returns()[year], level=level, coupling=coupling)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs="*", default=[31, 32, 33], help="of simulated series"
    )
    parser.add_argument("--years", nargs="*", default=["2013"], help="of the S&P 500")
    options = parser.parse_args()
    for name, seed in product(common.SYNTHETIC_MODELS, options.seeds):
        build = partial(common.synthetic_model, common.synthetic(name, seed), name)
        compare(f"{name}, seed {seed}", build, 8, 0.02)
    for (name, function), year, finest in product(REAL.items(), options.years, (4, 6)):
        compare(f"{name}, S&P 500 in {year}", partial(index_model, function, year), finest, 0.05)


if __name__ == "__main__":
    main()
