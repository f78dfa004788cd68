"""What do the NASDAQ's highs and lows add to its closes? Fit with and without, then predict."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
from arch.data import nasdaq

import pymc_sve as sve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--days", type=int, default=250, help="to fit, and as many to predict")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    bars = nasdaq.load()[-2 * options.days - 1 :]
    # A measure is in the squared units of the returns.
    returns, ranges = 100 * sve.log_returns(bars["Adj Close"]), 100**2 * sve.range_variance(bars)
    old, new = returns[: options.days], returns[options.days :]

    scores = {}
    _, axes = plt.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for ax, (name, measure) in zip(axes, {"closes": None, "ranges": ranges}.items(), strict=True):
        with pm.Model():
            sv = sve.sve_log_volatility(old, realized=measure)
            idata = pm.sample(step=sve.ParticleMetropolis(), var_names=sv.var_names, random_seed=0)
            tested = sve.backtest(idata, new, realized=measure, random_seed=0)
        scores[name] = tested["log_density"].to_series()
        sve.plot_volatility(idata, periods_per_year="auto", ax=ax)
        ax.set_ylabel(f"from {name}, % a year")
    plt.savefig(options.out / "highs_and_lows.png", dpi=110)

    gains: pd.Series = scores["ranges"] - scores["closes"]
    print(f"From {new.index[0]:%F} to {new.index[-1]:%F}, ranges change the mean log score")
    print(f"by {gains.mean():+.3f} ± {gains.sem():.3f}. Saved highs_and_lows.png in {options.out}")


if __name__ == "__main__":
    main()
