"""Shocks, the backtest's own error, and what may follow the fitted data."""

import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import TRUTH, build, sample, simulated_returns
from scipy import stats

import pymc_sve as sve

AUTOREGRESSION = {"V0": 1.0, "theta": 1.0, "lam": 0.1, "nu": 0.15, "rho": 0.0, "r": 0.0}
CALM = np.random.default_rng(0).standard_normal(90)
SHOCKED = np.r_[CALM[60:65], -16.0, 3 * CALM[65:]]


def quadrature(y, lam, nu, **_):
    """Each log density given the past, for an AR(1) log variance on a fine grid."""
    x = np.linspace(-4, 8, 1201)
    transition = stats.norm.pdf(x[:, None], (1 - lam) * x, nu) * (x[1] - x[0])
    law, densities = 1.0 * (np.abs(x) < 1e-9), []
    for value in y:
        joint = law * stats.norm.pdf(value, 0, np.exp(x / 2))
        densities.append(np.log(joint.sum()))
        law = transition @ joint / joint.sum()
    return np.array(densities)


@pytest.fixture(scope="module")
def calm():
    textbook = {"kernel": sve.RoughKernel(0.5), "level": 0, "scheme": "euler", "df": np.inf}
    model, _ = build(CALM[:60], sve.sve_log_volatility, **AUTOREGRESSION, **textbook)
    return {"idata": sample(model, 20, tune=0), "model": model}


def test_densities_through_a_shock_equal_quadrature(calm):
    tested = sve.backtest(new_data=SHOCKED, draws=16, random_seed=0, **calm)
    exact = quadrature(np.r_[CALM[:60], SHOCKED], **AUTOREGRESSION)[60:]
    assert exact[5] < -25
    oracle.assert_agree((tested["log_density"], tested["log_density_mcse"]), (exact, 1e-3))
    oracle.assert_agree((tested["log_score"], tested["log_score_mcse"]), (exact.mean(), 0))
    assert tested["log_score_mcse"] * len(SHOCKED) < 0.2


def test_a_shock_reaches_no_earlier_result(calm):
    shocked, quiet = (
        sve.backtest(new_data=new, draws=2, random_seed=0, **calm)
        for new in (SHOCKED[:8], CALM[60:])
    )
    np.testing.assert_array_equal(shocked["quantile"][:6], quiet["quantile"][:6])
    np.testing.assert_array_equal(shocked["log_density"][:5], quiet["log_density"][:5])
    assert (shocked["quantile"][6] < 2 * quiet["quantile"][6]).all()


@pytest.mark.lengthy
def test_the_reported_error_is_the_spread_of_repeats(calm):
    options = {"draws": 8, "particles": 64, "random_seed": np.random.default_rng(0)}
    runs = [sve.backtest(new_data=1.5 * CALM[60:], **options, **calm) for _ in range(60)]
    scores, errors = (
        np.array([run[name] for run in runs]) for name in ("log_score", "log_score_mcse")
    )
    # The floor for few particles makes the report err on the safe side.
    assert 0.7 * scores.std() < errors.mean() < 2 * scores.std()


@pytest.mark.lengthy
def test_a_shock_that_one_draw_explains_is_warned_of():
    model, _ = build(CALM[:60], **TRUTH | {"nu": None})
    trace = sample(model, 30, tune=60)
    with pytest.warns(UserWarning, match=r"Monte Carlo error.*position 5\).*Raise `draws`"):
        sve.backtest(trace, np.r_[SHOCKED[:5], -40.0], draws=8, model=model, random_seed=0)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("from_prices", [False, True])
@pytest.mark.parametrize("split", [20, 40, 41, 42, 60])
@pytest.mark.lengthy
def test_hourly_data_continue_across_the_autumn_clock_change(zone, from_prices, split):
    change = pd.Timestamp("2023-10-29 01:00Z" if "Berlin" in zone else "2023-11-05 06:00Z")
    times = pd.date_range(change - pd.Timedelta(hours=41), periods=80, freq="h").tz_convert(zone)
    returns = simulated_returns(80).set_axis(times)

    def part(start, stop):
        if from_prices:
            return sve.log_returns(np.exp(returns.cumsum())[max(start - 1, 0) : stop])
        return returns[start:stop]

    model, _ = build(part(0, split), **TRUTH)
    options = {"model": model, "draws": 2, "particles": 256, "random_seed": 0}
    trace = sample(model, 2, tune=0, chains=1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        tested = sve.backtest(trace, part(split, 80), **options)
    if split > 42:
        assert tested.get_index("time")[0] - model.coords["time"][-1] == pd.Timedelta(hours=1)
    with pytest.raises(ValueError, match="overlaps"):
        sve.backtest(trace, -part(split - 1, 80), **options)


def test_weekly_new_data_span_the_days_of_a_daily_fit():
    model, _ = build(
        simulated_returns().set_axis(pd.bdate_range(end="2020-12-31", periods=40)), **TRUTH
    )
    weekly = simulated_returns(10, seed=2).set_axis(
        pd.date_range("2021-01-08", periods=10, freq="W-FRI")
    )
    fit = {"idata": sample(model, 2, tune=0), "model": model, "random_seed": 0}
    tested = sve.backtest(new_data=weekly, **fit)["log_density"].to_series()
    assert len(tested) == 51 and tested.dropna().index.equals(weekly.index)
    # Sundays are no periods of this fit.
    with pytest.raises(ValueError, match="dates between those of the fitted data's periods"):
        sve.backtest(new_data=weekly.shift(2, "D"), **fit)


MEASURED = AUTOREGRESSION | {"nu": 0.4, "realized_bias": -0.3, "realized_sd": 0.5}


def measured_quadrature(data, lam, nu, realized_bias, realized_sd, **_):
    """By period: the two log densities, and the mean and variance of the next log variance."""
    x = np.linspace(-6, 9, 1501)
    transition = stats.norm.pdf(x[:, None], (1 - lam) * x, nu) * (x[1] - x[0])
    law, rows = 1.0 * (np.abs(x) < 1e-9), []
    for y, measure in data:
        logs = []
        for density in (
            stats.norm.pdf(y, 0, np.exp(x / 2)),
            stats.lognorm.pdf(measure, realized_sd, scale=np.exp(x + realized_bias)),
        ):
            joint = law * np.nan_to_num(density, nan=1.0)
            logs.append(np.log(joint.sum()) if np.isfinite(density).all() else np.nan)
            law = joint / joint.sum()
        law = transition @ law
        rows.append([*logs, law @ x, law @ x**2 - (law @ x) ** 2])
    return np.array(rows).T


@pytest.mark.filterwarnings("ignore:The total log density has")
@pytest.mark.lengthy
def test_with_a_measure_scores_and_predictions_equal_quadrature():
    textbook = {
        "kernel": sve.RoughKernel(0.5),
        "level": 0,
        "scheme": "euler",
        "df": np.inf,
        **MEASURED,
    }
    data = sve.simulate(50, **textbook, dynamics="log", random_seed=0)[["returns", "realized"]]
    data.iloc[42, 0], data.iloc[44, 1], data.iloc[46] = np.nan, np.nan, (-20.0, 30.0)
    model, _ = build(
        data["returns"][:40], sve.sve_log_volatility, realized=data["realized"], **textbook
    )
    fit = {"idata": sample(model, 16, tune=0), "model": model, "new_data": data["returns"][40:]}
    tested = sve.backtest(realized=data["realized"], horizon=[1, 5], draws=32, random_seed=0, **fit)
    own, measures, means, variances = measured_quadrature(data.to_numpy(), **MEASURED)
    assert own[46] < -15
    for name, exact in (("log_density", own[40:]), ("realized_log_density", measures[40:])):
        known = ~np.isnan(exact)
        assert (tested[name].notnull() == known).all()
        # At least 2% of the particles are effective, and usually far more.
        oracle.assert_agree((tested[name][known], (0.02 * 32 * 2048) ** -0.5), (exact[known], 0))
    for horizon in (1, 5):
        origins, decay = slice(40 - horizon, 50 - horizon), 0.9 ** (horizon - 1)
        mean = decay * means[origins]
        variance = decay**2 * variances[origins] + 0.4**2 * (1 - decay**2) / (1 - 0.9**2)
        ours, error = tested.sel(horizon=horizon), np.sqrt(2 * variance / (32 * 256))
        oracle.assert_agree((ours["predicted_log_realized"], error), (mean - 0.3, 0))
        logs = np.log(ours["predicted_variance"])
        oracle.assert_agree((logs, error), (mean + variance / 2, 0))
        np.testing.assert_allclose(np.log(ours["predicted_realized"]), logs - 0.3 + 0.5**2 / 2)
    with pytest.warns(UserWarning, match="have none"):
        sve.backtest(draws=1, **fit)
    with pytest.warns(UserWarning, match="150-fold in size"):
        sve.backtest(realized=data["realized"] / 1e4, draws=1, particles=16, **fit)
