"""Effective draws per CPU second beside R's stochvol, on its own model and with its own priors.

Both run with every default, in turn, on demeaned percent returns of the S&P 500. To have stochvol,
install R, and in it run install.packages("stochvol"); without it, only pymc_sve is measured.

The case with t tails compares similar models: stochvol's t scales the leverage term too.

If R has stochvolTMB, the time of its point estimate is set beside ours for 400 effective draws.
"""

import argparse
import io
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common, textbook

STOCHVOL = """
set.seed({seed})
seconds <- system.time(fit <- stochvol::{sampler}(y, quiet = TRUE))
draws <- as.data.frame(as.matrix(stochvol::para(fit)))
draws$df <- draws$nu
draws$seconds <- seconds[["user.self"]] + seconds[["sys.self"]]
write.csv(draws, row.names = FALSE)
"""
LAPLACE = """
fit <- function() stochvolTMB::estimate_parameters(y, model = "leverage", silent = TRUE)
cat(median(replicate(5, sum(system.time(fit())[c("user.self", "sys.self")]))))
"""
KEPT_SHARE = 20_000 / 22_000  # of stochvol's iterations, by default


def theirs(returns: pd.Series, names: list[str], seed: int) -> tuple[float, float]:
    script = STOCHVOL.format(seed=seed, sampler="svtlsample" if "df" in names else "svlsample")
    draws = pd.read_csv(io.StringIO(textbook.run_r(script, returns)))
    rate = common.smallest_ess({name: [draws[name]] for name in names}, names) / draws["seconds"][0]
    return rate / KEPT_SHARE, rate


def ours(returns: pd.Series, names: list[str], seed: int) -> tuple[float, float]:
    """PyMC's own work counts: building the model, compiling its graphs and recording paths."""
    spent = {True: 0.0, False: 0.0}
    started = latest = time.process_time()

    def clock(trace: Any, draw: Any) -> None:
        nonlocal latest
        spent[bool(draw.tuning)] += (now := time.process_time()) - latest
        latest = now

    with pm.Model() as model:
        sv = textbook.add_autoregression(
            returns,
            mu=pm.Normal("mu", 0, 100),
            half_phi=pm.Beta("half_phi", 5, 1.5),
            sigma=pm.HalfNormal("sigma"),
            rho=2 * pm.Beta("half_rho", 4, 4) - 1,
            df=2 + pm.Exponential("excess_df", 0.1) if "df" in names else np.inf,
        )
    trace = common.fit(model, [*{*sv.var_names, *names}], random_seed=seed, callback=clock)
    whole = time.process_time() - started
    ess = common.smallest_ess(trace["posterior"], names)
    return ess / spent[False], ess / whole


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("prices", type=Path, nargs="?", help="by default, arch's S&P 500")
    parser.add_argument("--seeds", type=int, default=3, help="the median over so many is given")
    options = parser.parse_args()
    prices = options.prices and sve.read_prices(options.prices)
    percent = 100 * (sve.log_returns(prices) if options.prices else common.sp500_returns())
    samplers = {"pymc_sve": ours}
    if textbook.has_package("stochvol"):
        samplers["stochvol"] = theirs
    else:
        print(f"stochvol was not found. {textbook.INSTALLING}")
    normal, decade = ["mu", "phi", "sigma", "rho"], percent["2005":].iloc[:2500]
    cases = {
        "2018": (percent["2018":"2018"], normal),
        "2,500 days from 2005": (decade, normal),
        "the same, t tails": (decade, [*normal, "df"]),
    }
    for case, (returns, names) in cases.items():
        returns = returns - returns.mean()
        ours(returns.iloc[:30], names, 0)  # compiles
        runs = [
            [sampler(returns, names, seed) for sampler in samplers.values()]
            for seed in range(options.seeds)
        ]
        table = pd.DataFrame(
            np.median(runs, axis=0), list(samplers), ["after warm-up", "whole fit"]
        )
        if len(table) > 1:
            table.loc["ratio"] = table.loc["pymc_sve"] / table.loc["stochvol"]
        print(f"{case}\n{table.round(1)}", flush=True)
        if "df" not in names and textbook.has_package("stochvolTMB"):
            laplace = float(textbook.run_r(LAPLACE, returns))
            exact = 400 / table["whole fit"]["pymc_sve"]
            print(
                f"stochvolTMB {laplace:.2f} s, pymc_sve {exact:.1f} s: {exact / laplace:.0f} times"
            )


if __name__ == "__main__":
    main()
