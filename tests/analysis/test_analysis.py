"""Forecasts, risk, backtests, evidence, checks and plots."""

from functools import cache

import arviz as az
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, chain_mean, sample, simulated_returns
from matplotlib.figure import Figure
from scipy import stats

import pymc_sve as sve

KERNELS = {
    "power": (sve.PowerKernel(), oracle.power()),
    "classical": (sve.PowerKernel(H=0), oracle.power(0)),
    "rough": (sve.RoughKernel(), oracle.rough()),
}
FIXED = {name: TRUTH[name] for name in ("V0", "lam", "rho", "r")}
COUNT = 200_000
DATED = simulated_returns(1560).set_axis(pd.bdate_range("2015-01-01", periods=1560))


@cache
def tiny(kernel="power", level=1, coupling=None):
    model, sv = build(kernel=KERNELS[kernel][0], level=level, coupling=coupling, **FIXED)
    return sample(model, 2000, var_names=sv.var_names, random_seed=level), model


@cache
def known():
    """A fit whose parameters are the true ones."""
    model, sv = build(DATED[:60], level=2, **TRUTH)
    return sample(model, 500, tune=50, var_names=sv.var_names), model


def brute(y, kernel="power", level=1):
    rng = np.random.default_rng(0)
    p = FIXED | oracle.default_priors(rng, COUNT, ["kappa", "nu"])
    return oracle.BruteForce(y, p, KERNELS[kernel][1], level, rng, COUNT)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.lengthy
def test_a_forecast_equals_the_posterior_of_unobserved_periods(kernel):
    trace, model = tiny(kernel)
    ahead = sve.forecast(trace, 4, model=model, random_seed=0)
    truth = brute(np.r_[RETURNS, [np.nan] * 4], kernel)
    for name in ("V", "volatility"):
        for horizon in (1, 2, 4):
            ours = chain_mean(np.arctan(ahead[name].sel(horizon=horizon)))
            oracle.assert_agree(ours, truth.mean(np.arctan(getattr(truth, name)[:, 4 + horizon])))
    standardised = (ahead["returns"] - TRUTH["r"]) / ahead["volatility"]
    assert abs(float(standardised.std()) - 1) < 0.05


@pytest.mark.lengthy
def test_forecasts_work_on_reloaded_and_multilevel_results(tmp_path):
    trace, model = tiny()
    result = sve.combine_levels([trace, tiny(level=2, coupling="mixture")[0]])
    trace.to_netcdf(str(tmp_path / "lean.nc"))
    with model:
        reloaded = sve.forecast(az.from_netcdf(str(tmp_path / "lean.nc")), 2, random_seed=0)
        assert reloaded.equals(sve.forecast(trace, 2, random_seed=0))
        estimate = result.expectation(lambda d: np.arctan(sve.forecast(d, 2, random_seed=0)["V"]))
        draws = np.arctan(sve.forecast(result, 2, random_seed=0)["V"])
        evidence = sve.log_evidence(result, random_seed=0)
        checks = sve.predictive_checks(result, random_seed=0)
    truth = brute(np.r_[RETURNS, np.nan, np.nan], level=2)
    oracle.assert_agree((estimate.value, estimate.mcse), truth.mean(np.arctan(truth.V[:, 5:])))
    oracle.assert_agree(chain_mean(draws[..., 1]), truth.mean(np.arctan(truth.V[:, 6])))
    oracle.assert_agree(
        (evidence.value, evidence.mcse), (truth.log_evidence, truth.log_evidence_error)
    )
    oracle.assert_agree(checks.loc[("mean", 0), ["mean", "mcse"]].values, (TRUTH["r"], 0))


def test_tail_risk_matches_the_normal_closed_form():
    returns = np.random.default_rng(0).normal(0.1, 2, (2, 100_000, 3))
    forecasts = xr.Dataset(
        {"returns": (("chain", "draw", "horizon"), returns)}, {"horizon": [1, 2, 3]}
    )
    risk, h = sve.tail_risk(forecasts, 0.05), np.arange(1, 4)
    z, spread = stats.norm.isf(0.05), 2 * np.sqrt(h)
    # Standard errors of a normal's 5% quantile and tail mean.
    oracle.assert_agree(
        (risk["value_at_risk"], 2.11 * spread / 200_000**0.5), (z * spread - 0.1 * h, 0)
    )
    shortfall = stats.norm.pdf(z) / 0.05 * spread - 0.1 * h
    oracle.assert_agree((risk["expected_shortfall"], 2.47 * spread / 200_000**0.5), (shortfall, 0))
    with pytest.raises(ValueError, match=r"give 0\.01"):
        sve.tail_risk(forecasts, 0.99)


@pytest.mark.parametrize("kernel", ["power", "rough"])
def test_evidence_equals_brute_force(kernel):
    (trace, model), truth = tiny(kernel), brute(RETURNS, kernel)
    evidence = sve.log_evidence(trace, model=model, random_seed=0)
    assert evidence.mcse < 0.02
    oracle.assert_agree(
        (evidence.value, evidence.mcse), (truth.log_evidence, truth.log_evidence_error)
    )


@pytest.mark.lengthy
def test_evidence_with_every_default_prior_and_with_none():
    rng = np.random.default_rng(1)
    for fixed, p in [({}, oracle.default_priors(rng, COUNT, list(TRUTH))), (TRUTH, TRUTH)]:
        model, truth = (
            build(**fixed)[0],
            oracle.BruteForce(RETURNS, p, oracle.power(), 1, rng, COUNT),
        )
        evidence = sve.log_evidence(sample(model), model=model, random_seed=0)
        oracle.assert_agree(
            (evidence.value, evidence.mcse), (truth.log_evidence, truth.log_evidence_error)
        )


def test_evidence_warns_when_the_trace_misses_the_posterior():
    model, _ = build(simulated_returns())
    unconverged = sample(model, 15, tune=0, initvals={"V0": 300.0, "kappa": 100.0, "r": 3.0})
    with pytest.warns(UserWarning, match="cannot be trusted"):
        sve.log_evidence(unconverged, model=model, draws=500, random_seed=0)


def test_backtest_densities_and_filtered_volatility_equal_brute_force():
    model, _ = build(RETURNS[:3], **TRUTH)
    new = np.array([np.nan, -0.2, 1.9])
    trace, rng = sample(model, 20, tune=0), np.random.default_rng(0)
    runs = [sve.backtest(trace, new, model=model, draws=4, random_seed=rng) for _ in range(12)]
    before, after = (
        oracle.BruteForce(np.r_[RETURNS[:3], new[:n]], TRUTH, oracle.power(), 1, rng, COUNT)
        for n in (2, 3)
    )
    error = np.hypot(before.log_evidence_error, after.log_evidence_error)
    densities = oracle.mean_and_error([run["log_density"][-1] for run in runs])
    oracle.assert_agree(densities, (after.log_evidence - before.log_evidence, error))
    filtered = oracle.mean_and_error([run["volatility"][1] for run in runs])
    oracle.assert_agree(filtered, before.mean(before.volatility[:, -1]))
    assert np.isnan(runs[0]["log_density"][0]) and list(runs[0]["time"]) == [3, 4, 5]


@pytest.mark.lengthy
def test_predictive_quantiles_are_calibrated_and_ignore_later_data():
    (trace, model), levels = known(), np.array([0.01, 0.05, 0.25, 0.5, 0.9])
    options = {
        "model": model,
        "probability": levels,
        "draws": 8,
        "particles": 512,
        "random_seed": 0,
    }
    whole = sve.backtest(trace, DATED[60:], **options)
    oracle.assert_agree((whole["breach_rate"], np.sqrt(levels * (1 - levels) / 1500)), (levels, 0))
    assert (whole["joint_p_value"] > 0.001).all() and "red" not in whole["traffic_light"]
    # Quantiles that ignored the volatility would fail in its upper half.
    wide = whole["quantile"][:, 1] < whole["quantile"][:, 1].median()
    oracle.assert_agree(
        (whole["breach"][wide.values, 1].mean(), (0.05 * 0.95 / 750) ** 0.5), (0.05, 0)
    )
    altered = DATED[60:100].copy()
    altered.iloc[20:] *= -2
    part = sve.backtest(trace, altered, **options)
    np.testing.assert_array_equal(part["quantile"][:21], whole["quantile"][:21])
    np.testing.assert_array_equal(part["volatility"][:20], whole["volatility"][:20])
    assert (part["quantile"][21] != whole["quantile"][21]).all()


@pytest.mark.lengthy
def test_analyses_use_an_own_observation_distribution():
    values = {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.0}
    model, _ = build(
        [2, 5, 0, 1, 3],
        sve.sve_state_space,
        observation=lambda V: pm.Poisson.dist(pt.exp(V)),
        **values,
    )
    trace = sample(model, 1000, tune=0, step={"updates": 1})
    ahead = sve.forecast(trace, 1, model=model, random_seed=0)
    assert ahead.equals(sve.forecast(trace, 1, model=model, random_seed=0))
    oracle.assert_agree(chain_mean(ahead["observations"][..., 0]), (np.e, 0))
    tested = sve.backtest(trace, [4], probability=0.6, draws=8, model=model, random_seed=0)
    assert tested["log_score"] == pytest.approx(stats.poisson.logpmf(4, np.e), abs=1e-4)
    assert tested["quantile"] == stats.poisson.ppf(0.6, np.e)


def test_mismatched_input_is_refused():
    trace, model = known()
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        sve.forecast(trace, 0, model=model)
    with pytest.raises(TypeError, match="No model"):
        sve.forecast(trace, 1)
    with pytest.raises(ValueError, match="another model: they have different data"):
        sve.log_evidence(trace, model=tiny()[1])
    with pytest.raises(ValueError, match="different levels"):
        sve.forecast(tiny()[0], 1, model=build(level=2, **FIXED)[0])
    with pytest.raises(ValueError, match="different kernels"):
        sve.forecast(tiny("rough")[0], 1, model=tiny()[1])
    for overlapping in (DATED[59:80], DATED[40:80].to_numpy(), list(DATED[58:80])):
        with pytest.raises(ValueError, match="overlaps"):
            sve.backtest(trace, overlapping, model=model)
    after_a_hole = sve.backtest(trace, DATED[200:203], model=model, draws=1)
    assert after_a_hole.get_index("time").equals(DATED.index[60:203])
    with pytest.raises(ValueError, match=r"var_names=sv\.var_names"):
        sve.forecast(sample(model, 5, tune=0, var_names=["V"]), 1, model=model)


def test_predictive_checks_match_scipy_and_the_model():
    trace, model = known()
    checks, y = sve.predictive_checks(trace, lags=3, model=model, random_seed=0), DATED[:60]
    observed = checks["observed"]
    assert observed["kurtosis", 0] == pytest.approx(stats.kurtosis(y, fisher=False))
    assert observed["skewness", 0] == pytest.approx(stats.skew(y))
    assert observed["clustering", 3] == pytest.approx(y.abs().autocorr(3))
    for lag in (-2, 1):
        assert observed["leverage", lag] == pytest.approx(y.abs().corr(y.shift(lag)))

    rng = np.random.default_rng(0)
    _, leverage, variance = oracle.direct_sum(
        TRUTH, oracle.power(), oracle.increments(rng, 2000, 60, 2), 2
    )
    series = 0.05 - 0.6 * leverage + 0.8 * np.sqrt(variance) * rng.standard_normal(variance.shape)
    direct = {
        ("variance", 0): series.var(axis=1),
        ("leverage", 1): stats.pearsonr(np.abs(series[:, 1:]), series[:, :-1], axis=1)[0],
    }
    for row, values in direct.items():
        oracle.assert_agree(checks.loc[row, ["mean", "mcse"]].values, oracle.mean_and_error(values))
        oracle.assert_agree(oracle.mean_and_error(values < checks.loc[row, "upper"]), (0.95, 0.007))


def test_filter_health_finds_the_hard_day():
    returns = simulated_returns()
    returns[25] = 7.0
    model, _ = build(returns, **TRUTH)
    trace = sample(model, 50, tune=50, step={"particles": 256})
    health = sve.filter_health(trace, model=model, random_seed=0)
    assert health["noise"].idxmax() == health["effective_share"].idxmin() == 25
    assert health["negative_share"].mean() == pytest.approx(
        float((trace["posterior"]["V"] < 0).mean())
    )


@pytest.mark.versioned
def test_plots_draw_the_results_on_the_given_axes():
    trace, model = known()
    axes = iter(Figure().subplots(6))
    ax = next(axes)
    assert sve.plot_volatility(trace, ax=ax) is ax
    median = trace["posterior"]["volatility"].median(("chain", "draw"))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), median, rtol=0.01)
    ahead = sve.forecast(trace, 5, model=model, random_seed=0)
    line = sve.plot_forecast(ahead, "returns", ax=next(axes)).lines[0]
    np.testing.assert_allclose(line.get_ydata(), ahead["returns"].median(("chain", "draw")))
    checks = sve.predictive_checks(trace, model=model, random_seed=0)
    line = sve.plot_checks(checks, "clustering", ax=next(axes)).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), checks["observed"]["clustering"])
    assert len(sve.plot_checks(checks, "moments", ax=next(axes)).patches) == 4
    legend = sve.plot_filter_health(
        sve.filter_health(trace, model=model), ax=next(axes)
    ).get_legend()
    assert "of the time" in legend.get_texts()[0].get_text()
    states = sample(build(OBSERVATIONS, sve.sve_state_space)[0], 20, tune=0)
    assert sve.plot_volatility(states).lines[-1].get_label() == "V, median"


def test_a_result_in_the_wrong_place_is_named():
    trace, model = known()
    with model:
        tested = sve.backtest(trace, DATED[60:65], horizon=[1, 2], draws=1, random_seed=0)
        prior, lean = pm.sample_prior_predictive(2), sample(model, 5, tune=0, var_names=["V"])
        for function, given, message in [
            (sve.describe, prior, "a set of prior draws, with no fit. Pass the whole trace"),
            (sve.combine_levels, prior, "a set of prior draws"),
            (sve.filtered, trace["posterior"], "one group of a trace"),
            (sve.log_evidence, tested, "the result of backtest. Pass the whole trace"),
            (sve.plot_volatility, tested, "the result of backtest"),
            (sve.plot_chains, "trace.nc", "az.from_netcdf"),
            (sve.tail_risk, tested, "the result of backtest. Pass the result of forecast"),
            (sve.plot_forecast, tested, "the result of backtest. Pass the result of forecast"),
            (sve.plot_checks, trace, "the whole trace.*Pass the result of predictive_checks"),
            (sve.plot_filter_health, tested, "Pass the result of filter_health"),
            (sve.plot_volatility, lean, r"lacks \['volatility'\].*sv.var_names"),
            (pm.compute_log_likelihood, trace, "lean trace.*without var_names"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                function(given)


def test_evidence_is_compared_only_where_all_that_is_observed_is_the_same():
    def evidence(name=None, values=None, sigma=1.0):
        model, sv = build(**TRUTH)
        if name:
            with model:
                pm.Normal(name, sv.r, sigma, observed=pm.Data("values", values))
        return sve.log_evidence(sample(model, 4, tune=0), draws=100, model=model, random_seed=0)

    first, same = evidence("survey", [0.3, 0.1]), evidence("renamed", [0.3, 0.1], sigma=2.0)
    assert first.observed == ("returns", "survey")
    densities = stats.norm.logpdf([[0.3], [0.1]], TRUTH["r"], [1.0, 2.0]).sum(axis=0)
    assert (first - same).value == pytest.approx(densities[0] - densities[1], abs=1e-6)
    for other in (evidence(), evidence("survey", [0.3, 0.2])):
        with pytest.raises(ValueError, match="cannot be compared"):
            first - other


def test_a_model_with_a_potential_has_no_evidence():
    model, sv = build(**TRUTH | {"r": None})
    with model, pytest.raises(ValueError, match=r"potentials \['tilt'\].*no evidence"):
        pm.Potential("tilt", -(sv.r**2))
        sve.log_evidence(sample(model, 10, tune=0))
