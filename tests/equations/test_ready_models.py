"""The ready models with a kernel, a mean or coefficients of the user's own."""

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LOG_TRUTH, RETURNS, TRUTH, build, chain_mean, sample, simulated_returns
from scipy import stats

import pymc_sve as sve

pytestmark = pytest.mark.lengthy

X = np.array([1.0, -2.0, 0.5, 1.5, -0.5, 3.0, -1.0])  # for two periods more than the returns
STEADY = {"V0": 1.0, "theta": 1.0, "lam": 0.0, "nu": 0.0, "rho": 0.0, "df": np.inf}


def hump(t, d=None):
    """t exp(-t / 5), as the oracle takes a kernel."""
    integral = lambda t: -5 * (t + 5) * np.exp(-t / 5)  # noqa: E731
    return (t * np.exp(-t / 5) if d is None else (integral(t) - integral(t - d)) / d)[None]


def hump_within(lags, d):
    """By the midpoint rule, over the distance between a point of each step."""
    gaps = np.linspace(-1, 1, 801)[1::2]
    values, shares = hump(d * np.add.outer(lags, gaps).clip(min=0)), (1 - np.abs(gaps)) / 200
    return values @ shares, values**2 @ shares


hump.within = hump_within


@pytest.mark.parametrize(
    "function, dynamics, p",
    [
        (sve.sve_log_volatility, "log", LOG_TRUTH | {"lam": 0.05, "nu": 0.1}),
        (
            sve.sve_stochastic_volatility,
            "square-root",
            TRUTH | {"kappa": 0.05, "lam": 0.05, "nu": 0.03},
        ),
    ],
)
def test_any_kernel_gives_the_direct_sum(function, dynamics, p):
    kernel = lambda t: t * pt.exp(-t / 5)  # noqa: E731
    data = sve.simulate(300, dynamics=dynamics, kernel=kernel, level=1, **p, random_seed=0)
    w = oracle.increments(np.random.default_rng(0), 1, 300, 1)
    _, sv = build(data["returns"], function, kernel=kernel, **p)
    for V in (data["V"], sv.V.eval({sv.increments: w[0]}, mode="FAST_COMPILE")):
        np.testing.assert_allclose(V, oracle.direct_sum(p, hump, w, 1)[0][0], rtol=2e-3)


def test_the_rough_kernel_as_a_function_has_the_default_models_posterior():
    with pm.Model() as model:
        H = pm.Uniform("roughness", 0, 0.5)
        kernel = lambda t: t ** (H - 0.5) / pt.gamma(H + 0.5)  # noqa: E731
        sve.sve_log_volatility(RETURNS, kernel=kernel, scale=1.0, level=1)
    trace, rng = sample(model, 1500), np.random.default_rng(0)
    p, y = oracle.log_model_priors(rng, 60_000), np.append(RETURNS, [np.nan] * 60)
    brute = oracle.BruteForce(y, p, oracle.rough(p["H"]), 1, rng, 60_000)
    for name, theirs in {"roughness": "H", "nu": "nu", "lam": "lam"}.items():
        wanted = brute.mean(np.log(brute.p[theirs]))
        oracle.assert_agree(chain_mean(np.log(trace["posterior"][name])), wanted, name)
    ahead = sve.forecast(trace, 60, model=model, random_seed=0)["V"][..., -1]
    oracle.assert_agree(chain_mean(np.log(ahead) ** 2), brute.mean(np.log(brute.V[:, -1]) ** 2))


def test_describe_gives_what_it_can_for_any_kernel():
    returns, tables = simulated_returns(30), []
    for kernel in (sve.RoughKernel(0.3), lambda t: t**-0.2 / pt.gamma(0.8)):
        model, _ = build(returns, sve.sve_log_volatility, kernel=kernel, **LOG_TRUTH)
        options = {"periods_per_year": 252, "units": "percent", "model": model}
        tables.append(sve.describe(sample(model, 4, tune=0), **options))
    same = ["volatility_long_run", "half_life", "V0", "theta", "rho", "r"]
    np.testing.assert_allclose(*(table["median"][same] for table in tables), rtol=1e-3)
    assert tables[1].loc["lam"].tolist() == [0.3] * 3 + ["as fitted, for each period"]


def test_priors_under_which_a_kernel_is_unmatched_are_refused_or_warned_of():
    def with_pace(share):
        with pm.Model():
            pace = 2.0 * (pm.Uniform("chance") < share)
            sve.sve_log_volatility(RETURNS, kernel=lambda t: pt.exp(-t / 9) * pt.cos(pace * t))

    with pytest.raises(ValueError, match=r"In \d+\.\d% of draws from its priors"):
        with_pace(0.2)
    with pytest.warns(UserWarning, match="get a density of zero"):
        with_pace(0.025)


def test_a_posterior_that_is_cut_off_by_the_kernels_fit_is_warned_of():
    with pm.Model() as model:
        pace = pm.Normal("pace", 0.1, 0.02)
        pm.Normal("elsewhere", pace, 0.02, observed=2.0)
        kernel = lambda t: pt.exp(-t / 9) * pt.cos(pace * t)  # noqa: E731
        sve.sve_log_volatility(RETURNS, kernel=kernel, **LOG_TRUTH)
    with pytest.warns(UserWarning, match="posterior reaches values at which"):
        sample(model, 100, chains=1)


def with_mean(transform=lambda x: x, x=None):
    with pm.Model() as model:
        x = pm.Data("x", X[:5]) if x is None else x
        r = pm.Normal("b") * transform(x)
        sv = sve.sve_log_volatility(RETURNS, r=r, kernel=sve.RoughKernel(), **STEADY)
    return model, sv


@pytest.fixture(scope="module")
def regression():
    """With a constant variance, the slope's posterior is normal."""
    model, sv = with_mean()
    seen = np.isfinite(RETURNS)
    precision = 1 + X[:5][seen] @ X[:5][seen]
    law = stats.norm(X[:5][seen] @ RETURNS[seen] / precision, precision**-0.5)
    assert sv.parameter_names == ["b"]
    return sample(model, 1500, var_names=sv.var_names), model, law


def test_a_mean_for_each_period_has_the_closed_form(regression):
    trace, model, law = regression
    oracle.assert_agree(chain_mean(trace["posterior"]["b"]), (law.mean(), 0))
    oracle.assert_agree(chain_mean(trace["posterior"]["b"] ** 2), (law.moment(2), 0))
    ahead = sve.forecast(trace, 2, future={"x": X[5:]}, model=model, random_seed=0)
    for step in range(2):
        oracle.assert_agree(chain_mean(ahead["returns"][..., step]), (X[5 + step] * law.mean(), 0))
    # A plain array has no name, so the future is that of r itself.
    plain, _ = with_mean(x=X[:5])
    again = sve.forecast(trace, 2, future={"r": plain["b"] * X[5:]}, model=plain, random_seed=0)
    np.testing.assert_allclose(again["returns"], ahead["returns"])


def test_a_backtest_and_residuals_use_each_periods_mean(regression):
    trace, model, law = regression
    options = {"draws": 1000, "particles": 16, "model": model, "random_seed": 0}
    tested = sve.backtest(trace, [2.0, 0.1], future={"x": X[5:]}, **options)
    wanted = stats.norm.logpdf([2.0, 0.1], X[5:] * law.mean(), np.hypot(1, X[5:] * law.std()))
    oracle.assert_agree((tested["log_density"], tested["log_density_mcse"]), (wanted, 0))
    residuals = sve.filtered(trace, **options)["residual"]
    wanted = (RETURNS - X[:5] * law.mean()) / np.hypot(1, X[:5] * law.std())
    np.testing.assert_allclose(residuals, wanted, atol=4 * 2 * law.std() / 1000**0.5)


def test_a_future_goes_on_from_the_past():
    model, _ = with_mean(pt.cumsum)
    trace = sample(model, 4, tune=0, initvals={"b": 1e6})
    ahead = sve.forecast(trace, 2, future={"x": X[5:]}, model=model, random_seed=0)["returns"]
    np.testing.assert_allclose(ahead / trace["posterior"]["b"] / X.cumsum()[5:], 1, rtol=1e-4)
    model, _ = with_mean(lambda x: x - x.mean())
    trace = sample(model, 4, tune=0, initvals={"b": 1.0})
    with pytest.raises(ValueError, match="change those of the fitted periods"):
        sve.forecast(trace, 2, future={"x": X[5:]}, model=model)


def test_a_future_of_whole_numbers_stays_whole():
    with pm.Model() as model:
        r = pm.Normal("b", shape=2)[pm.Data("group", np.array([0, 1, 0, 1, 1]))]
        sve.sve_log_volatility(RETURNS, r=r, kernel=sve.RoughKernel(), **STEADY)
    trace = sample(model, 4, tune=0, initvals={"b": np.array([1e6, -1e6])})
    ahead = sve.forecast(trace, 2, future={"group": [1, 0]}, model=model, random_seed=0)
    np.testing.assert_allclose(ahead["returns"], trace["posterior"]["b"][..., ::-1], rtol=1e-4)
    with pytest.raises(ValueError, match="cannot hold"):
        sve.forecast(trace, 2, future={"group": [1, 0.5]}, model=model)


@pytest.mark.parametrize(
    "future, message",
    [
        (None, r"needs them for the 2 later.*\['x', 'r'\]"),
        (X[5:], "must be a dict"),
        ({"y": X[5:]}, r"names \['y'\], which do not enter"),
        ({"x": X[:3]}, r"0 row\(s\) known to follow"),
        ({"x": [1, np.nan]}, "no finite value"),
        ({"x": 1000 * X[5:]}, "fitted units"),
        ({"r": pt.ones(3)}, r"have the shape \(2,\)"),
        ({"r": pm.Normal.dist(shape=2)}, "not part of this model"),
    ],
)
def test_a_bad_future_is_refused(regression, future, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sve.forecast(regression[0], 2, future=future, model=regression[1])


def test_other_covariates_make_another_model(regression):
    model, _ = with_mean()
    pm.set_data({"x": X[1:6]}, model=model)
    with pytest.raises(ValueError, match="comes from another model"):
        sve.forecast(regression[0], 2, future={"x": X[5:]}, model=model)
    pm.set_data({"x": X}, model=model)
    with pytest.raises(ValueError, match=r"now has 7.*future="):
        sve.forecast(regression[0], 2, model=model)


def test_a_dated_mean_is_aligned_and_a_bad_one_refused():
    dates = pd.bdate_range("2024-01-01", periods=7)
    returns, r = pd.Series(RETURNS, dates[1:6]), pd.Series(X, dates)
    _, sv = build(returns, r=r[::-1])
    np.testing.assert_array_equal(sv.r.eval(), X[1:6])
    for bad, message in [
        (r[:4], "no finite value"),
        (pt.ones(4), "each of the 5 periods"),
        (pt.log(X[:5]), "not finite at position 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(returns, r=bad)


def test_coefficients_take_the_users_priors():
    tables = {"mean_regressors": {"x": X[:5]}, "variance_regressors": {"x": X[:5], "z": X[2:]}}
    with pm.Model() as model:
        given = {"mean_x": pm.HalfNormal("slope"), "z": 0.3, "variance_x": pm.Laplace.dist(0, 2)}
        sv = sve.sve_log_volatility(
            RETURNS, r=0.0, kernel=sve.RoughKernel(), coefficients=given, **tables, **STEADY
        )
    assert sv.parameter_names == ["mean_x", "variance_x", "slope"]
    point = model.initial_point() | {"slope_log__": np.log(0.4), "variance_x": -0.2}
    x, z = X[:5] - X[:5].mean(), X[2:] - X[2:].mean()
    wanted = np.nansum(stats.norm.logpdf(RETURNS, 0.4 * x, np.exp((0.3 * z - 0.2 * x) / 2)))
    wanted += stats.laplace.logpdf(-0.2, scale=2)
    logp = model.compile_logp([model["returns"], model["variance_x"]], mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(wanted)
    with pytest.raises(
        ValueError, match=r"names 'x', but .* \['mean_x', 'variance_x', 'variance_z'\]"
    ):
        build(function=sve.sve_log_volatility, coefficients={"x": 1.0}, **tables)


def test_what_a_ready_model_refuses_is_sent_to_prior():
    model, sv = build()
    with model:
        with pytest.raises(ValueError, match=r"VolterraEquation\(...\).prior"):
            sve.sve_log_volatility(RETURNS)
        pm.Normal("more", sv.V, observed=np.ones(5))
        with pytest.raises(ValueError, match=r"VolterraEquation\(...\).prior"):
            sve.ParticleMetropolis()
