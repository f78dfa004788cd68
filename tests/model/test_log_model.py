"""sve_log_volatility's defaults, and everything that takes a fit."""

import arviz as az
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from helpers import LOG_TRUTH, MEASURES, RETURNS, Inline, build, chain_mean, sample
from matplotlib.figure import Figure
from scipy import stats

import pymc_sve as sve

ROUGH = sve.RoughKernel(0.2)
DATA = sve.simulate(250, **LOG_TRUTH, dynamics="log", kernel=ROUGH, level=1, random_seed=0)
DATED = DATA["returns"].set_axis(pd.bdate_range("2021-01-04", periods=250))


def log_model(data=RETURNS, **options):
    return build(data, sve.sve_log_volatility, **options)


@pytest.fixture(scope="module")
def fitted():
    model, sv = log_model(DATED[:40], scale="auto")
    return sample(model, 400), model, sv


def test_default_priors_are_those_of_the_manual():
    prior = pm.sample_prior_predictive(2000, model=log_model()[0], random_seed=0)["prior"]
    direct = oracle.log_model_priors(np.random.default_rng(0), 20_000)
    ours = {name: prior[name].values[0] for name in direct}
    for p in (ours, direct):
        p["spread"] = p["nu"] * oracle.noise_spread(p["lam"], p["H"])
    for name in direct:
        assert stats.ks_2samp(ours[name], direct[name]).pvalue > 1e-3, name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"level": 0},
        {"lam": 0.0},
        {"level": 0, "kernel": sve.RoughKernel(0.5)},
        {"level": 0, "kernel": sve.PowerKernel(None, None)},
    ],
)
@pytest.mark.lengthy
def test_prior_predictive_series_are_finite_and_of_the_datas_size(options):
    returns = DATED / 1e4
    model, _ = log_model(returns, scale="auto", **options)
    drawn = pm.sample_prior_predictive(1000, model=model, random_seed=0)["prior_predictive"]
    series = drawn["returns"].values[0]
    assert np.isfinite(series).all()
    low, median, high = np.quantile(series.std(axis=1) / returns.std(), [0.01, 0.5, 0.99])
    assert 0.1 < low < 0.7 < median < 1.5 < high < 10


@pytest.mark.lengthy
def test_units_change_only_the_units(fitted):
    decimal = sample(log_model(DATED[:40] / 100, scale="auto")[0], 400, random_seed=1)["posterior"]
    for name in fitted[2].parameter_names:
        factor = {"V0": 1e4, "theta": 1e4, "r": 100}.get(name, 1)
        pair = (fitted[0]["posterior"][name], decimal[name] * factor)
        oracle.assert_agree(*(chain_mean(np.arctan(draws)) for draws in pair), name)


def test_eulers_scheme_at_level_zero_gives_the_textbook_autoregression():
    values = LOG_TRUTH | {"df": np.inf, "r": 0.0, "kernel": sve.RoughKernel(0.5), "level": 0}
    data = sve.simulate(20_000, **values, dynamics="log", scheme="euler", random_seed=0)
    h = np.log(data["V"].to_numpy() / LOG_TRUTH["theta"])
    np.testing.assert_allclose(data["volatility"][1:] ** 2, data["V"][:-1])
    eta = (h[1:] - (1 - LOG_TRUTH["lam"]) * h[:-1]) / LOG_TRUTH["nu"]
    epsilon = (data["returns"] / data["volatility"])[1:].to_numpy()
    products = np.column_stack([eta, eta**2, epsilon**2, eta * epsilon, eta * h[:-1]])
    oracle.assert_agree(oracle.mean_and_error(products), ([0, 1, 1, LOG_TRUTH["rho"], 0], 0))


def test_a_vast_df_is_the_normal():
    def log_likelihood(df):
        filter_ = sve.ParticleFilter(log_model(kernel=ROUGH, df=df)[0], particles=50)
        values = {name: value for name, value in LOG_TRUTH.items() if name != "df"}
        return filter_.run(values, random_seed=0).log_likelihood

    assert log_likelihood(1e30) == pytest.approx(log_likelihood(np.inf), abs=1e-4)
    assert "df" not in log_model(df=np.inf)[1].parameter_names


def test_the_guide_lets_go_of_an_outlier():
    values, returns = LOG_TRUTH | {"kernel": ROUGH, "df": 3.0}, np.array([0.3, -60.0, 0.2])
    filter_, rng = (
        sve.ParticleFilter(log_model(returns, **values)[0], particles=64),
        np.random.default_rng(0),
    )
    w = oracle.increments(rng, 200_000, 3, 1)
    path = oracle.direct_sum(values, oracle.rough(0.2), w, 1)
    brute = oracle.log_densities(oracle.coherent(values, oracle.rough(0.2), 1), returns, *path)
    likelihoods = np.exp(brute.sum(axis=1))
    estimates = np.array([filter_.run(random_seed=rng).log_likelihood for _ in range(400)])
    oracle.assert_agree(
        oracle.mean_and_error(np.exp(estimates)), oracle.mean_and_error(likelihoods)
    )
    # Chasing the return as if it were normal makes this above one.
    assert estimates.std() < 0.5


@pytest.mark.lengthy
def test_pymc_reads_the_fit(fitted):
    trace, model, sv = fitted
    assert sv.parameter_names == [*LOG_TRUTH, "H"]
    assert (trace["posterior"]["V"] > 0).all()
    options = {"model": model, "progressbar": False, "extend_inferencedata": False}
    p = {name: trace["posterior"][name].values[0] for name in sv.parameter_names}
    w = trace["posterior"]["sve_increments"].values[0]
    kernel = oracle.rough(p["H"])
    law = oracle.law(oracle.coherent(p, kernel, 1), *oracle.direct_sum(p, kernel, w, 1))
    ours = pm.compute_log_likelihood(trace, **options)["returns"][0]
    np.testing.assert_allclose(ours, law.logpdf(DATED[:40].to_numpy()), atol=2e-3)
    drawn = pm.sample_posterior_predictive(trace, random_seed=0, **options)["posterior_predictive"]
    assert stats.kstest(law.cdf(drawn["returns"].values[0]).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:The total log density has")
@pytest.mark.lengthy
@pytest.mark.versioned
def test_the_analyses_take_a_reloaded_fit(fitted, tmp_path):
    fitted[0].to_netcdf(str(tmp_path / "trace.nc"))
    trace, axes = az.from_netcdf(str(tmp_path / "trace.nc")), Figure().subplots(2)
    with log_model(DATED[:40], scale="auto")[0]:
        risk = sve.tail_risk(sve.forecast(trace, 5, random_seed=0), 0.05)
        tested = sve.backtest(trace, DATED[40:], particles=256, random_seed=0)
        checks = sve.predictive_checks(trace, random_seed=0)
        health = sve.filter_health(trace, random_seed=0)
    assert (risk["value_at_risk"].diff("horizon") > 0).all()
    oracle.assert_agree((tested["breach_rate"][1], np.sqrt(0.05 * 0.95 / 210)), (0.05, 0))
    lower, observed, upper = checks.loc[("variance", 0), ["lower", "observed", "upper"]]
    assert lower < observed < upper
    assert len(sve.plot_filter_health(health, ax=axes[0]).get_legend().get_texts()) == 1
    assert sve.plot_volatility(trace, ax=axes[1]).lines[0].get_label() == "volatility, median"
    with pytest.raises(ValueError, match="different kernels or dynamics"):
        sve.forecast(trace, 1, model=build(DATED[:40], kernel=sve.RoughKernel(None))[0])
    with pytest.raises(ValueError, match="different priors, fixed values"):
        sve.forecast(trace, 1, model=log_model(DATED[:40], scale="auto", df=np.inf)[0])


@pytest.mark.lengthy
def test_multilevel_sampling_and_evidence_equal_brute_force():
    rng = np.random.default_rng(0)
    p = oracle.log_model_priors(rng, 300_000)
    truth = oracle.BruteForce(RETURNS, p, oracle.rough(p["H"]), 2, rng, 300_000)
    result = sve.sample_multilevel(
        lambda level, coupling: log_model(level=level, coupling=coupling)[0],
        levels=2,
        base_level=1,
        executor=Inline(),
        progressbar=False,
        random_seed=0,
    )
    for name in p:
        estimate = result.expectation(lambda draws, name=name: np.arctan(draws[name]))
        oracle.assert_agree((estimate.value, estimate.mcse), truth.mean(np.arctan(p[name])), name)
    evidence = sve.log_evidence(result, random_seed=0)
    exact = (truth.log_evidence, truth.log_evidence_error)
    oracle.assert_agree((evidence.value, evidence.mcse), exact)


@pytest.mark.parametrize(
    "options, level",
    [({}, 0), ({"scheme": "euler"}, 1), ({"coupling": "mixture"}, 1), ({"realized": MEASURES}, 1)],
)
def test_the_default_level_follows_the_scheme_and_the_data(options, level):
    model, sv = log_model(level=None, **options)
    assert model.initial_point()[sv.increments.name].size == len(RETURNS) << level


def test_a_scheme_that_a_model_lacks_is_refused():
    with pytest.raises(ValueError, match='scheme must be "means" or "euler"'):
        log_model(scheme="hybrid")
    with pytest.raises(ValueError, match="Leave scheme out"):
        sve.simulate(5, **LOG_TRUTH, dynamics="rough-heston", scheme="means")


def test_at_the_very_roughest_a_default_prior_still_gives_returns_of_the_datas_size():
    model, _ = log_model(DATED, kernel=sve.RoughKernel(1e-6), level=0, r=0.0)
    drawn = pm.draw(model["returns"], 200, random_seed=0, mode="FAST_COMPILE")
    assert 0.5 < np.median(drawn.std(axis=1)) < 2 and np.isfinite(drawn).all()
