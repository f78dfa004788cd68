"""Many paths, the errors of their tails, and backtests of shortfalls and of summed losses."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from helpers import RETURNS, TRUTH, build, sample
from scipy import stats

import pymc_sve as sve
from pymc_sve._analysis.breaches import shortfall_test

STEADY = {"V0": 4.0, "theta": 4.0, "lam": 0.1, "nu": 0.0, "rho": -0.5, "r": 0.1, "df": np.inf}


@pytest.mark.parametrize("paths_per_draw", [1, 50])
@pytest.mark.lengthy
def test_the_standard_errors_are_the_spread_of_repeats(paths_per_draw):
    """With 50 paths for each draw, most of the error comes from the draws."""
    rng, risks = np.random.default_rng(0), []
    for _ in range(10):
        scales = np.exp(0.6 * rng.standard_normal((200, 2, 5000 // paths_per_draw, 1)))
        returns = scales.repeat(paths_per_draw, axis=2) * rng.standard_normal((200, 2, 5000, 1))
        forecasts = xr.Dataset({"returns": (("repeat", "chain", "draw", "horizon"), returns)})
        risks.append(sve.tail_risk(forecasts, 0.025))
    risks = xr.concat(risks, "repeat")
    for name in ("value_at_risk", "expected_shortfall"):
        ratio = float(np.sqrt((risks[f"{name}_mcse"] ** 2).mean()) / risks[name].std())
        oracle.assert_agree((ratio, (2 * 2000) ** -0.5), (1, 0), name)


@pytest.mark.lengthy
def test_many_paths_follow_the_law_of_brute_force():
    model, _ = build(**TRUTH | {"kappa": None})
    trace, rng = sample(model, 1500), np.random.default_rng(0)
    ahead = sve.forecast(trace, 3, paths=100_001, model=model, random_seed=0)
    assert ahead.sizes == {"chain": 2, "draw": 34 * 1500, "horizon": 3}
    p = TRUTH | oracle.default_priors(rng, 400_000, ["kappa"])
    truth = oracle.BruteForce(np.r_[RETURNS, [np.nan] * 3], p, oracle.power(), 1, rng, 400_000)
    for name in ("V", "volatility"):
        batches = ahead[name].values.reshape(40, -1, 3).mean(axis=1)
        for period, ours in enumerate(zip(*oracle.mean_and_error(batches), strict=True)):
            oracle.assert_agree(ours, truth.mean(getattr(truth, name)[:, 5 + period]), name)
    with pytest.raises(ValueError, match="Leave paths out"):
        sve.combine_levels([trace]).expectation(lambda x: sve.forecast(x, 1, paths=9, model=model))


def test_predicted_shortfalls_and_sums_equal_the_normal_closed_form():
    data = pd.Series(np.random.default_rng(0).normal(0.1, 2, 70))
    data[50] = np.nan
    model, _ = build(data[:30], sve.sve_log_volatility, kernel=sve.RoughKernel(0.5), **STEADY)
    options = {"model": model, "horizon": [1, 10], "probability": 0.05, "particles": 16}
    tested = sve.backtest(sample(model, 32, tune=0), data[30:], **options, random_seed=0)
    z, paths = stats.norm.isf(0.05), 64 * 256
    for horizon in (1, 10):
        one, spread = tested.sel(horizon=horizon, probability=0.05), 2 * horizon**0.5
        losses = -data.rolling(horizon).sum()[30:]
        np.testing.assert_allclose(one["summed_loss"], losses)
        # The standard errors of a normal's 5% quantile and tail mean.
        limits = one["summed_value_at_risk"], 2.11 * spread / paths**0.5
        oracle.assert_agree(limits, (z * spread - 0.1 * horizon, 0))
        shortfalls = one["summed_expected_shortfall"], 2.47 * spread / paths**0.5
        oracle.assert_agree(shortfalls, (stats.norm.pdf(z) / 0.05 * spread - 0.1 * horizon, 0))
        assert one["summed_breach_rate"] == (losses > limits[0]).sum() / losses.count()
    first = tested.sel(horizon=1)
    for name in ("expected_shortfall", "breach", "shortfall_p_value", "joint_p_value"):
        np.testing.assert_array_equal(first[name], first[f"summed_{name}"])

    wild = sve.backtest(sample(model, 4, tune=0), 2 * data[30:] - 2, **options, random_seed=0)
    assert (wild["summed_shortfall_p_value"] < 0.01).all()
    assert (tested["summed_shortfall_p_value"] > 0.01).all()


@pytest.mark.parametrize("depth", [0.1, 0.5, 0.95])
def test_the_shortfall_test_has_the_law_of_its_simulation(depth):
    """Six breaches in 250 days at 2.5% pass Kupiec's test, whatever their depth."""
    places = np.r_[np.full(6, 0.025 * (1 - depth)), np.full(244, 0.5), np.nan]
    depths = (1 - np.random.default_rng(0).random((40_000, 250)) / 0.025).clip(min=0).sum(axis=1)
    tail = min(np.mean(depths <= 6 * depth), np.mean(depths >= 6 * depth))
    # Rounding each depth up to a 64th moves the sum by up to a tenth of its standard deviation.
    assert shortfall_test(places, 0.025) == pytest.approx(2 * tail, rel=0.12)
