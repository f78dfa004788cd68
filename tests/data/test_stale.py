"""Which rows become periods, and which periods are stale. `test_pairings` checks their law."""

import numpy as np
import oracle
import pandas as pd
import pytest
from arch.data import sp500
from helpers import LOG_TRUTH, build, sample
from scipy import stats

import pymc_sve as sve
from pymc_sve._data.skipped import skipped_after, skipped_within
from pymc_sve._model.graph.structure import Structure

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_stale")

DAYS = pd.bdate_range("2018-01-01", periods=1000)
RETURNS = pd.Series(np.random.default_rng(0).standard_normal(1000), DAYS)
MODELS = [sve.sve_log_volatility, sve.sve_stochastic_volatility, sve.sve_rough_heston]


def problem_of(returns, function=sve.sve_log_volatility, **options):
    return Structure(build(returns, function, **options)[0]).problem


def held(returns, is_held):
    """The returns of a price that is not renewed in those periods."""
    levels = returns.cumsum().mask(is_held).ffill().fillna(0.0)
    return levels - levels.shift(fill_value=0.0)


def stale_rows(returns, **options):
    return list(np.flatnonzero(problem_of(returns, **options).stale))


@pytest.mark.parametrize("function", MODELS)
def test_a_run_of_zeros_is_stale_and_a_lone_one_is_a_return(function):
    returns = held(RETURNS, np.isin(np.arange(1000), [100, 500, 501, 502]))
    assert stale_rows(returns, function=function) == [500, 501, 502]
    assert stale_rows(returns, function=function, zeros="stale") == [100, 500, 501, 502]
    assert stale_rows(returns, function=function, zeros="keep") == []


def test_zeros_that_chance_does_not_explain_are_all_stale():
    assert stale_rows(held(RETURNS, np.arange(1000) % 23 == 4)) == list(range(4, 1000, 23))


def test_filled_weekends_are_no_periods():
    filled = RETURNS.asfreq("D", fill_value=0.0)
    problem = problem_of(filled)
    assert problem.series.equals(problem_of(RETURNS).series) and not problem.stale.any()
    # A plain array has a row for each return, and loses the same ones.
    with_regressor = problem_of(filled, mean_regressors=filled.index.day.to_numpy(float))
    np.testing.assert_allclose(with_regressor.regressors.columns[0], DAYS.day - np.mean(DAYS.day))


def test_the_filled_nights_of_hourly_prices_are_no_periods():
    hours = pd.date_range("2024-03-04", periods=24 * 28, freq="h")
    is_open = (hours.day_of_week < 5) & (hours.hour >= 10) & (hours.hour < 17)
    returns = pd.Series(RETURNS.to_numpy()[: len(hours)] * is_open, hours)
    assert problem_of(returns).times.equals(hours[is_open])


def test_a_weekly_price_on_daily_rows_keeps_the_daily_clock():
    problem = problem_of(held(RETURNS, DAYS.day_of_week != 4).asfreq("D", fill_value=0.0))
    assert problem.times.equals(DAYS) and list(problem.stale) == list(DAYS.day_of_week != 4)


def test_it_is_the_same_whether_days_without_a_trade_are_zeros_or_missing():
    is_held = np.r_[False, np.random.default_rng(1).random(998) < 0.5, False]
    zeros = held(RETURNS, is_held)
    first, second = problem_of(zeros), problem_of(zeros[~is_held])
    assert first.series.equals(second.series) and list(second.stale) == list(is_held)


def test_a_hole_is_spanned():
    returns = held(RETURNS, (np.arange(1000) // 100) == 3)
    assert stale_rows(returns[returns != 0]) == list(range(300, 400))


def test_the_holidays_of_real_data_are_no_periods():
    traded = sp500.load()["2013":].index
    assert skipped_within(traded).empty
    for day in range(500, len(traded) - 20, 20):
        assert skipped_after(traded[:day], traded[day : day + 20]).empty


def test_a_bad_rule_is_refused():
    with pytest.raises(ValueError, match='zeros must be "auto", "stale" or "keep"'):
        problem_of(RETURNS, zeros="drop")


@pytest.mark.lengthy
def test_under_a_constant_variance_each_analysis_has_the_closed_form():
    """A span of k periods then has a normal return with mean k r and variance k."""
    steady = LOG_TRUTH | {"V0": 1.0, "theta": 1.0, "nu": 0.0, "df": np.inf, "r": 0.2}
    returns = held(RETURNS[:60], np.isin(np.arange(60), [5, 6, 37, 38, 39, 40, 45, 46, 58, 59]))
    model, _ = build(returns[:40], sve.sve_log_volatility, **steady, kernel=sve.RoughKernel(0.1))
    fit = {"idata": sample(model, 200, tune=0), "model": model, "random_seed": 0}
    lengths = np.diff(np.flatnonzero(returns != 0), prepend=-1)
    fresh = returns[returns != 0]
    exact = pd.Series(stats.norm.logpdf(fresh, 0.2 * lengths, lengths**0.5), fresh.index)

    tracker, tested = sve.Tracker(**fit), sve.backtest(new_data=returns[40:], horizon=3, **fit)
    scores = {
        "filtered": sve.filtered(**fit)["log_density"].to_series(),
        "backtest": tested["log_density"].to_series(),
        "tracker": tracker.update(returns[40:])["log_density"],
    }
    for name, found in scores.items():
        # With rho = -0.6, a few thousand particles leave an error of about 0.01.
        np.testing.assert_allclose(found, exact.reindex(found.index), atol=0.05, err_msg=name)
    # A loss over three periods to day 47 runs from the price of day 44; that to day 48 does too.
    for day, periods in ((47, 3), (48, 4), (49, 5), (50, 3)):
        one = tested.sel(time=DAYS[day], probability=0.05)
        assert one["summed_loss"] == pytest.approx(-returns.iloc[day - periods + 1 : day + 1].sum())
        limit = 1.645 * periods**0.5 - 0.2 * periods
        oracle.assert_agree(
            (one["summed_value_at_risk"], 2.2 * (periods / 16384) ** 0.5), (limit, 0)
        )

    for given, unseen in ((fit, 3), ({"idata": tracker, "random_seed": 0}, 2)):
        risk = sve.tail_risk(sve.forecast(horizon=2, paths=10**5, **given), 0.01).squeeze()
        periods = unseen + np.array([1, 2])
        limits = stats.norm.isf(0.01, -0.2 * periods, periods**0.5)
        oracle.assert_agree((risk["value_at_risk"], risk["value_at_risk_mcse"]), (limits, 0))
