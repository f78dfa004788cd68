"""The model is an ordinary PyMC model."""

import arviz as az
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, sample, simulated_returns
from scipy import stats

from pymc_sve import RoughKernel, sve_state_space, sve_stochastic_volatility

DATES = pd.bdate_range("2021-03-01", periods=30)


@pytest.fixture(scope="module")
def fitted():
    returns = simulated_returns(30).set_axis(DATES)
    returns.iloc[[0, 12]] = np.nan
    with pm.Model() as model:
        sv = sve_stochastic_volatility(returns, level=1)
        pm.Deterministic("peak", sv.V.max())
    return model, sv, sample(model, 50, tune=50), returns


def test_logp_is_the_papers_posterior():
    model, _ = build(scale=2.0)
    logp, rng = model.compile_logp(), np.random.default_rng(0)
    z, w = rng.standard_normal(6), oracle.increments(rng, 1, 5, 1)
    logs = z[:4] + np.log([4, 4, 1, 2])
    values = dict(zip(TRUTH, [*np.exp(logs), np.tanh(z[4] / 2), 2 * z[5]], strict=True))
    names = ["V0_log__", "kappa_log__", "lam_log__", "nu_log__", "rho_interval__", "r"]
    point = dict(zip(names, map(np.array, [*logs, z[4], 2 * z[5]]), strict=True))
    prior = stats.norm.logpdf(z).sum() - np.log(2) + stats.norm.logpdf(w, 0, 0.5**0.5).sum()
    data = oracle.log_densities(values, RETURNS, *oracle.direct_sum(values, oracle.power(), w, 1))
    assert logp(point | {"sve_increments": w[0]}) == pytest.approx(prior + data.sum(), abs=1e-4)
    assert logp(point | {"sve_increments": w[0], "lam_log__": np.array(60.0)}) == -np.inf


def test_prior_predictive_draws_follow_the_priors():
    model, _ = build(OBSERVATIONS, sve_state_space, scale=4.0, kernel=RoughKernel(H=None))
    prior = pm.sample_prior_predictive(1000, model=model, random_seed=0)["prior"]
    for name, unit in {"V0": 4, "kappa": 4, "lam": 1, "nu": 2, "sigma": 4}.items():
        assert stats.kstest(np.log(prior[name].values[0] / unit), "norm").pvalue > 1e-3
    assert stats.kstest(2 * prior["H"].values[0], "uniform").pvalue > 1e-3
    drawn = pm.sample_prior_predictive(1000, model=build()[0], random_seed=0)
    assert stats.kstest(2 * np.arctanh(drawn["prior"]["rho"].values[0]), "norm").pvalue > 1e-3
    assert drawn["prior_predictive"]["returns"].shape == (1, 1000, 4)


def test_trace_is_dated_and_covers_unobserved_days(fitted):
    _, sv, trace, _ = fitted
    posterior = trace["posterior"]
    assert sv.parameter_names == list(TRUTH)
    assert posterior["V"].get_index("time").equals(DATES)
    assert (posterior["volatility"] > 0).all()
    np.testing.assert_array_equal(posterior["peak"], posterior["V"].max("time"))
    assert list(az.summary(trace, var_names=sv.parameter_names).index) == sv.parameter_names


def test_pointwise_log_likelihood_matches_the_direct_sum(fitted):
    model, sv, trace, returns = fitted
    ours = pm.compute_log_likelihood(
        trace, model=model, progressbar=False, extend_inferencedata=False
    )
    values = {name: trace["posterior"][name].values[0] for name in sv.parameter_names}
    path = oracle.direct_sum(
        values, oracle.power(), trace["posterior"]["sve_increments"].values[0], 1
    )
    direct = oracle.log_densities(values, returns.to_numpy(), *path)[:, returns.notna()]
    # Later on, paths that cross zero have amplified the kernel fit's error.
    np.testing.assert_allclose(ours["returns"][0, :, :8], direct[:, :8], atol=1e-3)


def test_predictive_draws_follow_the_path_only_with_the_increments(fitted):
    model, sv, full, _ = fitted
    lean = sample(model, 50, tune=50, var_names=sv.var_names)
    assert "sve_increments" not in lean["posterior"]
    np.testing.assert_allclose(lean["posterior"]["V"], full["posterior"]["V"])
    for trace, same_path in [(full, True), (lean, False)]:
        drawn = pm.sample_posterior_predictive(
            trace, model=model, var_names=["returns", "V"], random_seed=0, progressbar=False
        )["posterior_predictive"]
        assert drawn["returns"].shape == (2, 50, 28)
        assert np.allclose(drawn["V"], full["posterior"]["V"]) == same_path


def test_trace_survives_netcdf(fitted, tmp_path):
    trace = fitted[2]
    trace.to_netcdf(str(tmp_path / "trace.nc"))
    loaded = az.from_netcdf(str(tmp_path / "trace.nc"))
    assert loaded["posterior"]["volatility"].equals(trace["posterior"]["volatility"])
    assert loaded["constant_data"]["sve_settings"].sel(sve_setting="format") == 2
