"""Fit the paper's model and the log model to the S&P 500's returns of 2018, and save plots."""

import argparse
from pathlib import Path
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
from arch.data import sp500

import pymc_sve as sve

MODELS = {"paper": sve.sve_stochastic_volatility, "log": sve.sve_log_volatility}


def fit(name: str, returns: pd.Series, draws: int, out: Path) -> Any:
    with pm.Model():
        sv = MODELS[name](returns)
        step = sve.ParticleMetropolis()
        idata = pm.sample(
            draws, tune=draws, step=step, cores=2, var_names=sv.var_names, random_seed=2018
        )
        summary = az.summary(idata, var_names=sv.parameter_names, round_to="none")
        print(
            f"{MODELS[name].__name__}:", summary.to_string(float_format="{:.4g}".format), sep="\n"
        )
        print(sve.describe(idata).to_string(float_format="{:.3g}".format), end="\n\n")

    for plot, file in ((az.plot_trace, "trace"), (az.plot_pair, "pair")):
        plot(idata, var_names=sv.parameter_names[:6])
        plt.gcf().set_layout_engine("constrained")
        plt.savefig(out / f"{name}_{file}.png", dpi=80)
    return idata


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--draws", type=int, default=1000, help="and as many to warm up")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    returns = 100 * sve.log_returns(sp500.load()["Adj Close"])["2018":]
    fits = {name: fit(name, returns, options.draws, options.out) for name in MODELS}

    _, axes = plt.subplots(2, figsize=(9, 7), sharex=True, sharey=True, layout="constrained")
    for ax, (name, idata) in zip(axes, fits.items(), strict=True):
        sve.plot_volatility(idata, periods_per_year="auto", ax=ax)
        ax.set_ylabel(f"{MODELS[name].__name__}, % a year")
    plt.savefig(options.out / "volatility.png", dpi=120)
    print(f"Saved each model's trace and pair plots, and volatility.png, in {options.out}")


if __name__ == "__main__":
    main()
