"""The model is an ordinary PyMC model."""

import warnings
from functools import partial

import arviz as az
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, sample, simulated_returns
from scipy import stats

from pymc_sve import (
    ParticleFilter,
    ParticleMetropolis,
    RoughKernel,
    forecast,
    sve_state_space,
    sve_stochastic_volatility,
)

pytestmark = pytest.mark.versioned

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
    # A path that has come near zero amplifies the kernel fit's error.
    is_clear = np.minimum.accumulate(trace["posterior"]["V"].values[0], axis=1) > 0.1
    is_clear = is_clear[:, returns.notna()]
    assert is_clear.sum() > 100
    np.testing.assert_allclose(ours["returns"].values[0][is_clear], direct[is_clear], atol=1e-3)


def test_predictive_draws_follow_the_path_only_with_the_increments(fitted):
    model, sv, full, _ = fitted
    lean = sample(model, 50, tune=50, var_names=sv.var_names)
    assert "sve_increments" not in lean["posterior"]
    np.testing.assert_allclose(lean["posterior"]["V"], full["posterior"]["V"])
    for trace, same_path in [(full, True), (lean, False)]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            drawn = pm.sample_posterior_predictive(
                trace, model=model, var_names=["returns", "V"], random_seed=0, progressbar=False
            )["posterior_predictive"]
        warned = [w.filename for w in caught if "not the fitted one" in str(w.message)]
        assert set(warned) == (set() if same_path else {__file__})
        assert drawn["returns"].shape == (2, 50, 28)
        assert np.allclose(drawn["V"], full["posterior"]["V"]) == same_path


def test_trace_survives_netcdf(fitted, tmp_path):
    trace = fitted[2]
    trace.to_netcdf(str(tmp_path / "trace.nc"))
    loaded = az.from_netcdf(str(tmp_path / "trace.nc"))
    assert loaded["posterior"]["volatility"].equals(trace["posterior"]["volatility"])
    assert loaded["constant_data"]["sve_settings"].sel(sve_setting="format") == 2


def test_exploding_prior_predictive_draws_are_announced():
    model, _ = build(simulated_returns(250), kernel=RoughKernel(), level=2)
    with pytest.warns(UserWarning, match="Some drawn paths explode"):
        drawn = pm.sample_prior_predictive(200, model=model, random_seed=0)["prior_predictive"]
    assert not np.isfinite(drawn["returns"]).all()
    # A sampler tries such values all the time.
    point = model.initial_point() | {"lam_log__": np.array(5.0)}
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert model.compile_logp()(point) == -np.inf


@pytest.mark.parametrize("name", ["V", "volatility"])
@pytest.mark.parametrize(
    "data, function", [(RETURNS, sve_stochastic_volatility), (OBSERVATIONS, sve_state_space)]
)
def test_an_intervention_on_the_path_is_refused(data, function, name):
    model = pm.do(build(data, function)[0], {name: np.full(5, 9.0)})
    for use in (pm.sample_prior_predictive, ParticleMetropolis, lambda model: model.compile_logp()):
        with pytest.raises(ValueError, match="was replaced, as by pm"):
            use(model=model)


def test_an_intervention_on_a_parameter_reaches_the_predictive_draws(fitted):
    model, _, trace, _ = fitted
    calm = pm.do(model, {"V0": 1e-4, "kappa": 0.0, "lam": 0.0, "nu": 0.0, "r": 0.0})
    drawn = pm.sample_posterior_predictive(trace, model=calm, random_seed=0, progressbar=False)
    assert drawn["posterior_predictive"]["returns"].std() == pytest.approx(0.01, rel=0.1)


def test_the_filter_follows_data_that_change():
    direct = ParticleFilter(build(**TRUTH | {"V0": 2.0, "nu": 0.1})[0], particles=20)
    with pm.Model():
        values = TRUTH | {"V0": pm.Data("V0", 1.0), "nu": pm.Data("doubled", 0.8) / 2}
        sve_stochastic_volatility(RETURNS, level=1, **values)
        filter_ = ParticleFilter(particles=20)
        filter_.run(random_seed=0)
        pm.set_data({"V0": 2.0, "doubled": 0.2})
        assert filter_.run(random_seed=0).log_likelihood == direct.run(random_seed=0).log_likelihood
        pm.set_data({"V0": -1.0})
        with pytest.raises(ValueError, match="V0 must be positive"):
            filter_.run()


def test_single_precision_and_data_variables_are_refused_by_name():
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        build()
    with pm.Model(), pytest.raises(TypeError, match=r"not a pm\.Data.*new model for new data"):
        sve_stochastic_volatility(pm.Data("y", RETURNS[:3]))


@pytest.mark.parametrize("periods", [2, 5])
@pytest.mark.parametrize("slopes", [None, (1, 2)])
@pytest.mark.lengthy
def test_a_mixture_observation_is_the_same_in_every_period(slopes, periods):
    def mixture(V):
        means = V if slopes is None else pt.stack([slope * V for slope in slopes], axis=-1)
        return pm.NormalMixture.dist(w=[0.75, 0.25], mu=means, sigma=[1, 3])

    p, y = (
        {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.4},
        np.array([1.2, 2.4, -3, 0.7, 0.3])[:periods],
    )
    model, _ = build(y, sve_state_space, observation=mixture, **p)
    w = oracle.increments(np.random.default_rng(0), 1, periods, 1)
    V = oracle.direct_sum(p, oracle.power(), w, 1)[0]
    direct = 0.75 * stats.norm.pdf(y, V) + 0.25 * stats.norm.pdf(y, V * (2 if slopes else 1), 3)
    logp = model.compile_logp(model["observations"])({"sve_increments": w[0]})
    assert logp == pytest.approx(np.log(direct).sum(), abs=1e-4)
    ahead = forecast(sample(model, 5, tune=0), 3, model=model, random_seed=0)
    assert ahead["observations"].notnull().all()


@pytest.mark.parametrize("coupling", [None, "mixture"])
def test_optimisers_are_sent_to_the_sampler(coupling):
    with build(coupling=coupling)[0]:
        for _ in range(2):  # The second call finds its code in PyTensor's cache.
            with pytest.raises(ValueError, match=r"find_MAP gives no estimate.*pm\.sample"):
                pm.find_MAP(maxeval=1, progressbar=False)
        for method in (partial(pm.fit, 1), pm.NUTS):
            with pytest.raises(NotImplementedError, match=r"no gradient.*pm\.sample"):
                method()
