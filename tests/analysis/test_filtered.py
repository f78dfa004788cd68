"""Volatility from the past alone, residuals, and the verdicts on them."""

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import LOG_TRUTH, build, sample
from matplotlib.figure import Figure
from scipy import special, stats

import pymc_sve as sve
from pymc_sve._analysis.breaches import breach_tests, traffic_light
from pymc_sve._analysis.verdicts import judge_predictive, judge_residuals

ROUGH = LOG_TRUTH | {"lam": 0.05, "rho": -0.8, "kernel": sve.RoughKernel(0.2), "level": 1}
TEXTBOOK = {"V0": 1.0, "theta": 1.0, "lam": 0.1, "nu": 0.3, "rho": 0.0, "r": 0.0, "df": np.inf}
TEXTBOOK["scheme"] = "euler"


def filtered(data, draws=4, **values):
    model, _ = build(data, sve.sve_log_volatility, **values)
    trace = sample(model, draws, tune=0, chains=1, step={"particles": 64, "updates": 1})
    return sve.filtered(trace, draws=draws, model=model, random_seed=0)


@pytest.mark.lengthy
def test_a_right_model_has_standard_normal_residuals_and_a_wrong_one_is_told():
    data = sve.simulate(1200, **ROUGH, dynamics="log", random_seed=0)
    result = filtered(data["returns"], 2, **ROUGH)
    z = result["residual"].values
    for power, moment in enumerate([0, 1, 0, 3], 1):
        variance = stats.norm.moment(2 * power) - moment**2
        oracle.assert_agree((np.mean(z**power), np.sqrt(variance / len(z))), (moment, 0))
    assert all(verdict.passed for verdict in judge_residuals(result))
    for level in (0.01, 0.05):
        assert breach_tests(z < stats.norm.ppf(level), ~np.isnan(z), level)[-1] >= 0.01
    flat = filtered(data["returns"], 1, **ROUGH | {"nu": 0.0, "df": np.inf, "theta": 2.0})
    normality, _, sizes = judge_residuals(flat)
    assert not normality.passed and not sizes.passed

    normal, independent = sve.plot_residuals(result, axes=Figure().subplots(2))
    np.testing.assert_array_equal(normal.lines[0].get_ydata(), np.sort(z))
    lagged = independent.lines[1].get_ydata()[2]
    assert lagged == pytest.approx(pd.Series(z**2).autocorr(3), abs=0.005)
    ax = sve.plot_volatility(result, ax=Figure().subplots())
    assert "up to each period" in ax.get_title()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result["volatility"])


def test_the_band_the_prediction_and_a_far_residual_equal_quadrature():
    y = np.random.default_rng(0).standard_normal(12)
    y[8] = -6.0
    x = np.linspace(-6, 8, 2801)
    transition = stats.norm.pdf(x[:, None], 0.9 * x, 0.3) * (x[1] - x[0])
    law, rows = 1.0 * (np.abs(x) < 1e-9), []
    for value in y:
        seen = stats.norm(0, np.exp(x / 2))
        after = law * seen.pdf(value) / (law @ seen.pdf(value))
        rows.append([law @ seen.cdf(value), law @ seen.cdf(value) ** 2, law @ np.exp(x), after])
        law = transition @ after
    result = filtered(y, 32, **TEXTBOOK, kernel=sve.RoughKernel(0.5), level=0)
    chance, square, variance, after = (np.array(column)[1:] for column in zip(*rows, strict=True))
    count = 32 * 100  # effective particles, at the least
    assert chance[7] < 1e-4
    ours = special.ndtr(result["residual"][1:])
    oracle.assert_agree((ours, np.sqrt((square - chance**2) / count)), (chance, 0))
    ours = result["predicted_volatility"][1:] ** 2
    oracle.assert_agree((ours, variance / np.sqrt(count)), (variance, 0))
    below = (after * (np.exp(x / 2) < result["volatility_upper"].values[1:, None])).sum(axis=1)
    oracle.assert_agree((below, np.sqrt(0.05 * 0.95 / (32 * 64))), (0.95, 0))


def test_no_period_is_informed_by_a_later_one():
    y = np.random.default_rng(0).standard_normal(30)
    altered = np.r_[y[:20], -y[20:][::-1]]
    first, second = (filtered(data, **ROUGH) for data in (y, altered))
    xr.testing.assert_allclose(first.isel(time=slice(20)), second.isel(time=slice(20)), rtol=1e-6)
    assert first["predicted_volatility"][20] == pytest.approx(second["predicted_volatility"][20])
    assert first["volatility"][20] != pytest.approx(second["volatility"][20])


@pytest.mark.lengthy
def test_ties_are_split_so_that_counts_have_normal_residuals():
    counts = np.random.default_rng(0).poisson(1.0, 300)
    steady = {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.0}
    model, _ = build(counts, sve.sve_state_space, observation=pm.Poisson.dist, **steady)
    trace = sample(model, 2, tune=0, chains=1, step={"particles": 16, "updates": 1})
    z = sve.filtered(trace, particles=16, model=model, random_seed=0)["residual"].values
    assert stats.kstest(z, "norm").pvalue > 0.001


def test_the_coverage_test_rejects_no_more_right_models_than_it_says():
    counts, observed = np.arange(30), np.ones(250, bool)
    p_values = np.array([breach_tests(np.arange(250) < x, observed, 0.01)[0] for x in counts])
    chances = stats.binom.pmf(counts, 250, 0.01)
    exact = [chances[chances <= own].sum() for own in chances]
    np.testing.assert_allclose(p_values, exact, atol=1e-12)
    assert 0.04 < chances[p_values < 0.05].sum() < 0.05


def test_clustered_breaches_are_told_from_independent_ones():
    rng, observed = np.random.default_rng(0), np.arange(260) < 250
    p_values = np.array(
        [breach_tests(x & observed, observed, 0.05) for x in rng.random((400, 260)) < 0.05]
    )
    assert np.all(np.mean(p_values < 0.05, axis=0) < 0.05 + 2 * (0.05 * 0.95 / 400) ** 0.5)
    coverage, independence, joint = breach_tests(np.arange(260) // 4 % 22 == 3, observed, 0.05)
    assert coverage > 0.5 and independence < joint < 1e-6


def test_the_traffic_light_has_basels_zones():
    zones = [traffic_light(np.arange(250) < x, np.ones(250, bool), 0.01) for x in range(12)]
    assert zones == 5 * ["green"] + 5 * ["yellow"] + 2 * ["red"]
    assert traffic_light(np.zeros(3, bool), np.ones(3, bool), 0.01) == "green"


def test_a_failed_predictive_check_is_put_in_words():
    rows = [("mean", 0), ("kurtosis", 0)]
    rows += [(name, lag) for name in ("leverage", "clustering") for lag in range(1, 21)]
    index = pd.MultiIndex.from_tuples(rows, names=["statistic", "lag"])
    checks = pd.DataFrame({"observed": 0.0, "lower": -1.0, "upper": 1.0}, index)
    checks.iloc[[1, 2, 3, 4, *range(22, 32)], 0] = 9.0
    assert judge_predictive(checks, 0.9) == [
        ("mean", "0, where the 90% band is -1 to 1", True),
        ("kurtosis", "9, where the 90% band is -1 to 1", False),
        ("leverage", "outside the 90% band at 3 of 20 lags", True),
        ("clustering", "outside the 90% band at 10 of 20 lags", False),
    ]
