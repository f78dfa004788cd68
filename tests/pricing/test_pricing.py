"""Forward variances and smiles, against QuantLib, closed forms and plain payoffs."""

from contextlib import nullcontext

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import LOG_TRUTH, OBSERVATIONS, RETURNS, TRUTH, build, sample
from matplotlib.figure import Figure
from scipy import stats

import pymc_sve as sve
from benchmarks.smile import BERGOMI_SMILE, STRIKES, bergomi_smile, our_smile, quantlib_smile
from pymc_sve._equations.heston import Heston

# Each return is of a tenth of a year, in percent.
CLOCK = {"periods_per_year": 10, "units": "percent"}
MODELS = {
    "heston": (sve.sve_rough_heston, LOG_TRUTH | {"df": np.inf}, {"implicit": True}),
    "log": (sve.sve_log_volatility, LOG_TRUTH, {}),
    "square-root": (sve.sve_stochastic_volatility, TRUTH, {}),
}


@pytest.mark.parametrize("H", [0.1, 0.3, 0.5])
@pytest.mark.lengthy
def test_a_years_smile_approaches_quantlibs(H):
    exact = quantlib_smile(H, STRIKES)
    gaps = [abs(our_smile(Heston(), H, steps, 2**18)[0] - exact).max() for steps in (2, 8, 252)]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.001


@pytest.mark.lengthy
def test_with_no_reversion_daily_steps_give_the_published_rough_bergomi_smile():
    means, euler = (bergomi_smile(scheme, 0, 2**17)[0] for scheme in ("means", "euler"))
    assert np.abs(means - BERGOMI_SMILE).max() < 0.003 < 0.01 < np.abs(euler - BERGOMI_SMILE).max()


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "heston" else pytest.mark.lengthy) for n in MODELS]
)
def test_each_draw_goes_on_from_its_whole_memory(name):
    """One draw's increments are continued by the direct sum, and the payoffs are averaged."""
    (function, values, marks), rng, count = MODELS[name], np.random.default_rng(0), 100_000
    H = 0.5 if name == "square-root" else 0.2
    model, _ = build(RETURNS, function, kernel=sve.RoughKernel(H), **values)
    trace = sample(model, 1, tune=0, chains=1)
    past = trace["posterior"]["sve_increments"].to_numpy()[0]
    ahead = oracle.increments(rng, count, 4, 1, motions=1 + len(marks))
    w = np.hstack([np.repeat(past, count, axis=0), ahead])
    _, leverage, variance = (
        x[:, 5:] for x in oracle.direct_sum(values | marks, oracle.rough(H), w, 1)
    )
    variance, leverage, rho = (
        1e-4 * variance,
        1e-2 * leverage,
        oracle.coherent(values | marks, oracle.rough(H), 1)["rho"],
    )

    curve = sve.forward_variance(trace, 4, model=model, **CLOCK)
    for found, samples in [
        (curve["variance"], variance),
        (curve["swap_volatility"] ** 2, variance.cumsum(1) / [1, 2, 3, 4]),
    ]:
        mean, error = oracle.mean_and_error(10 * samples)
        oracle.assert_agree((found, error * (count / 2**15) ** 0.5), (mean, error))
    third = sve.forward_variance(trace, [3], model=model, **CLOCK)["variance"]
    assert third.item() == pytest.approx(curve["variance"].values[2], rel=0.03)

    strikes = np.array([0.97, 1.0, 1.02])
    smile = sve.implied_volatility(trace, [2, 4], strikes, model=model, random_seed=0, **CLOCK)
    own, df = (1 - rho**2) * variance, values.get("df", np.inf)
    own *= (
        1.0
        if df == np.inf
        else stats.invgamma.rvs(df / 2, scale=df / 2 - 1, size=own.shape, random_state=rng)
    )
    logs = rng.normal(rho * leverage - (rho**2 * variance + own) / 2, np.sqrt(own)).cumsum(axis=1)
    payoffs = np.maximum(np.exp(logs[:, [1, 3], None]) - strikes, 0)
    root_years = np.sqrt([[0.2], [0.4]])
    deviation = smile["implied_volatility"].to_numpy() * root_years
    upper = deviation / 2 - np.log(strikes) / deviation
    error = smile["mcse"] * root_years * stats.norm.pdf(upper)
    oracle.assert_agree((smile["price"], error), oracle.mean_and_error(payoffs))
    by_formula = stats.norm.cdf(upper) - strikes * stats.norm.cdf(upper - deviation)
    np.testing.assert_allclose(smile["price"], by_formula, rtol=1e-8)


@pytest.mark.lengthy
def test_a_far_put_has_the_tails_and_the_regressors_of_a_forecast():
    """The variance is known, so tomorrow's return is a Student t."""
    values = LOG_TRUTH | {"V0": 1.0, "theta": 1.0, "nu": 0.0, "rho": 0.0, "df": 4.0}
    given = {
        "mean_regressors": {"x": [0, 1, 0, 0, 0]},
        "variance_regressors": {"x": [0, 1, 0, 0, 0]},
    }
    given["coefficients"] = {"mean_x": 3.0, "variance_x": 0.5}
    model, _ = build(RETURNS, sve.sve_log_volatility, kernel=sve.RoughKernel(), **values, **given)
    fit = {"idata": sample(model, 10, tune=0), "model": model, "horizon": 1, **CLOCK}
    with pytest.raises(ValueError, match="Pass them as variance_regressors"):
        sve.forward_variance(**fit)
    fit["variance_regressors"], variance = {"x": [1]}, 1e-4 * np.exp(0.5 * 0.8)
    assert sve.forward_variance(**fit)["variance"].item() == pytest.approx(10 * variance, rel=1e-4)
    smile = sve.implied_volatility(**fit, strikes=0.96, paths=2**18, random_seed=0).squeeze()

    def put(scale):
        deviation = (scale * variance) ** 0.5
        upper = deviation / 2 - np.log(0.96) / deviation
        return 0.96 * stats.norm.sf(upper - deviation) - stats.norm.sf(upper)

    # A t of four degrees and variance one is a normal whose variance is InverseGamma(2, 1).
    exact, deviation = stats.invgamma(2).expect(put), smile["implied_volatility"] * 0.1**0.5
    error = smile["mcse"] * 0.1**0.5 * stats.norm.pdf(deviation / 2 - np.log(0.96) / deviation)
    oracle.assert_agree((smile["price"] - 0.04, error), (exact, 0))
    assert error < 0.03 * exact and exact > 10 * put(1.0)


@pytest.mark.parametrize(
    "kernel, is_rough",
    [(sve.RoughKernel(0.45), True), (lambda t: t**-0.1, True), (lambda t: pm.math.exp(-t), False)],
)
@pytest.mark.lengthy
def test_the_papers_scheme_gives_no_prices_with_a_rough_kernel(kernel, is_rough):
    model, _ = build(kernel=kernel, **TRUTH | {"nu": 0.1})
    trace = sample(model, 4, tune=0)
    for fit in (trace, sve.Tracker(trace, model=model)):
        with pytest.raises(ValueError, match="rough kernel") if is_rough else nullcontext():
            sve.forward_variance(fit, 2, model=model, **CLOCK)


@pytest.fixture(scope="module")
def steady():
    """The variance is constant but unknown, so each draw has a flat smile."""
    with pm.Model() as model:
        V = pm.LogNormal("V0", 0, 0.5)
        sve.sve_rough_heston(RETURNS, V0=V, theta=1, lam=0, nu=0, rho=-0.5, r=0, level=0)
    return {"idata": sample(model, 1000), "model": model, **CLOCK}


@pytest.mark.lengthy
def test_bands_are_the_posteriors_and_the_price_is_its_mean(steady):
    volatility = np.sqrt(10e-4 * steady["idata"]["posterior"]["V0"].to_numpy().ravel())
    smile = sve.implied_volatility(
        horizon=10, strikes=1, paths=2**15, random_seed=0, **steady
    ).squeeze()
    curve = sve.forward_variance(horizon=2, **steady).sel(horizon=2)
    assert curve["variance"] == pytest.approx(np.mean(volatility**2), rel=1e-3)
    wanted = 2 * stats.norm.ppf(np.mean(stats.norm.cdf(volatility / 2)))
    oracle.assert_agree((smile["implied_volatility"], smile["mcse"]), (wanted, 0))
    for name, result in {"implied_volatility": smile, "swap_volatility": curve}.items():
        shares = [
            np.mean(volatility < result[f"{name}_{side}"].item()) for side in ("lower", "upper")
        ]
        oracle.assert_agree((shares, (0.05 * 0.95 / 96) ** 0.5), ([0.05, 0.95], 0), name)
        assert "no premium for risk" in result.attrs["meaning"]


@pytest.mark.lengthy
def test_the_standard_error_is_the_spread_over_seeds(steady):
    call = {"horizon": 5, "strikes": [0.98, 1.03], "paths": 1000, **steady}
    smiles = [sve.implied_volatility(**call, random_seed=seed) for seed in range(24)]
    ratio = np.std([x["implied_volatility"] for x in smiles], axis=0, ddof=1) / smiles[0]["mcse"]
    oracle.assert_agree((np.log(ratio), (2 * 23) ** -0.5), (0, 0))


def test_many_strikes_are_priced_as_few_are(steady):
    strikes, call = np.linspace(0.99, 1.01, 150), {"horizon": 5, "paths": 1000, "random_seed": 0}
    many, few = (
        sve.implied_volatility(strikes=x, **call, **steady) for x in (strikes, strikes[::70])
    )
    np.testing.assert_allclose(
        many.isel(strike=[0, 70, 140]).to_dataarray(), few.to_dataarray(), 1e-6
    )


def test_a_strike_too_far_out_is_nan_and_the_rest_are_plotted(steady):
    with pytest.warns(UserWarning, match=r"Too few paths reach 1 strike\(s\), such as 0.5"):
        smile = sve.implied_volatility(
            horizon=[1, 5], strikes=[1.01, 0.5, 1], random_seed=0, **steady
        )
    assert smile.sel(strike=0.5).to_dataarray().isnull().all()
    assert smile.sel(strike=[1, 1.01]).to_dataarray().notnull().all()
    ax = sve.plot_smile(smile, ax=Figure().subplots())
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata(), 100 * smile["implied_volatility"][1, [1, 2, 0]]
    )
    assert "no premium for risk" in ax.get_title().replace("\n", " ")
    with pytest.raises(TypeError, match="Pass the result of implied_volatility"):
        sve.plot_smile(steady["idata"])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"strikes": [4000, 4100]}, "shares of the forward"),
        ({"strikes": [0, 1]}, "shares of the forward"),
        ({"strikes": "atm"}, "must be a number"),
        ({"horizon": 0.25}, "whole number"),
        ({"horizon": []}, "is empty"),
        ({"horizon": 10**9}, "at most"),
        ({"paths": 10**13}, "fewer paths"),
    ],
)
def test_bad_input_is_refused(steady, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sve.implied_volatility(**{"horizon": 5, "strikes": 1} | changes, **steady)


@pytest.mark.lengthy
def test_a_model_with_no_returns_has_no_prices():
    model, _ = build(OBSERVATIONS, sve.sve_state_space)
    with pytest.raises(TypeError, match="need a model of returns"):
        sve.forward_variance(sample(model, 4, tune=0), 5, model=model)
