"""Fit the S&P 500's returns of 2018, print a summary, and save two plots."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
from arch.data import sp500

from pymc_sve import ParticleMetropolis, log_returns, plot_volatility, sve_log_volatility


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--draws", type=int, default=1000, help="and as many to warm up")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    returns = 100 * log_returns(sp500.load()["Adj Close"])["2018":]
    with pm.Model():
        sv = sve_log_volatility(returns)
        idata = pm.sample(
            options.draws,
            tune=options.draws,
            step=ParticleMetropolis(),
            cores=2,
            var_names=sv.var_names,
            random_seed=2018,
        )
    print(az.summary(idata, var_names=sv.parameter_names, round_to=3).to_string())

    az.plot_trace(idata, var_names=sv.parameter_names)
    plt.gcf().set_layout_engine("constrained")
    plt.savefig(options.out / "trace.png", dpi=100)
    ax = plot_volatility(idata)
    ax.set_ylabel("S&P 500, % a day")
    plt.savefig(options.out / "volatility.png", dpi=120)
    print(f"Saved trace.png and volatility.png in {options.out}")


if __name__ == "__main__":
    main()
