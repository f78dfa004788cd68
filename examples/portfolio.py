"""Three assets whose volatilities share one roughness, and the loss that a mix of them risks."""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from arch.data import nasdaq, sp500, wti

import pymc_sve as sve

WEIGHTS = pd.Series({"S&P 500": 0.5, "NASDAQ": 0.3, "oil": 0.2})
HORIZON = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=250)
    prices = [sp500.load()["Adj Close"], nasdaq.load()["Adj Close"], wti.load().iloc[:, 0]]
    closes = pd.concat(prices, axis=1, keys=WEIGHTS.index, join="inner").dropna()
    returns = 100 * closes.apply(sve.log_returns).tail(parser.parse_args().days)
    recent_variance = (returns**2).rolling(11, center=True, min_periods=1).mean()

    coords = {"asset": returns.columns, "day": returns.index, "later": range(1, HORIZON + 1)}
    with pm.Model(coords=coords):
        size = np.log(returns.var().to_numpy())
        lam = pm.LogNormal("lam", -3, 1, dims="asset")
        mean = pm.Normal("mean", size, 1, dims="asset")
        log_variance = sve.VolterraEquation(
            start=pm.Normal("start", size, 1, dims="asset"),
            drift=lambda x: lam[:, None] * (mean[:, None] - x),
            diffusion=pm.LogNormal("nu", -1, 0.5, dims="asset")[:, None],
            kernel=sve.RoughKernel(pm.Uniform("H", 0, 0.5)),
            scheme="euler",  # With level 0, a model in whole days, which is quick under NUTS.
        )
        x = log_variance.prior(
            "x", dims=("asset", "day"), level=0, guess=np.log(recent_variance).T, guess_sd=1
        )

        # The correlations are constant, and each day's volatilities scale them.
        near_one = pm.LogNormal.dist(0, 0.01, shape=len(WEIGHTS))
        root, *_ = pm.LKJCholeskyCov("mixing", n=len(WEIGHTS), eta=2, sd_dist=near_one)
        pm.MvNormal("returns", 0, chol=pt.exp(x.T / 2)[:, :, None] * root, observed=returns)
        idata = pm.sample(random_seed=1)

        ahead = log_variance.conditional("x_ahead", HORIZON, dims=("asset", "later"))
        later = pm.MvNormal("shocks", 0, chol=root, dims=("later", "asset")) * pt.exp(ahead.T / 2)
        pm.Deterministic("loss", -100 * pt.expm1(later.sum(axis=0) / 100).dot(WEIGHTS.to_numpy()))
        drawn = pm.sample_posterior_predictive(idata, var_names=["loss"], random_seed=2)

    print(az.summary(idata, var_names=["H", "lam", "nu"]))
    loss = float(drawn["posterior_predictive"]["loss"].quantile(0.95))
    print(f"There is a 5% chance of a loss above {loss:.1f}% in the next {HORIZON} days.")


if __name__ == "__main__":
    main()
