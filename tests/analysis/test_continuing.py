"""Later regressors and data must be those of the periods that follow the fit, in its units."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arch.data import sp500
from helpers import build, sample

import pymc_sve as sve

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_continuing")

EVERY_DAY = pd.date_range("2010-01-01", "2018-12-31")
EVERY_HOUR = pd.date_range("2018-01-01", "2018-04-30", freq="h")
TRADED = sp500.load().index
SESSIONS = EVERY_HOUR[EVERY_HOUR.normalize().isin(TRADED) & EVERY_HOUR.hour.isin(range(10, 17))]
# All end before Good Friday, 2018-03-30.
FITTED = {
    "days": TRADED[TRADED <= "2018-03-23"][-40:],
    "weeks": pd.date_range(end="2018-03-23", periods=40, freq="W-FRI"),
    "months": pd.date_range(end="2018-02-28", periods=40, freq="BME"),
    "hours": SESSIONS[SESSIONS <= "2018-03-23 15:00"][-80:],
    "numbers": pd.RangeIndex(40),
}


def x_at(index):
    """A value near 0.2 that tells its own date."""
    hours = index if index.dtype.kind == "i" else (index - EVERY_DAY[0]) / pd.Timedelta(hours=1)
    return pd.Series(0.2 + 0.05 * np.sin(np.asarray(hours)), index, name="x")


@cache
def fit(name):
    """Its log variance is just the regressor, less that one's mean."""
    returns = pd.Series(np.random.default_rng(0).standard_normal(len(FITTED[name])), FITTED[name])
    steady = {"V0": 1.0, "theta": 1.0, "lam": 0.3, "nu": 0.0, "rho": 0.0, "r": 0.0, "df": 5.0}
    steady |= {"kernel": sve.RoughKernel(0.5), "variance_regressors": x_at(returns.index)}
    model = pm.do(build(returns, sve.sve_log_volatility, **steady)[0], {"variance_x": 1.0})
    return {"idata": sample(model, 4, tune=0, chains=1), "model": model}


def forecast(name, table, horizon=3):
    return sve.forecast(horizon=horizon, variance_regressors=table, **fit(name))


def backtest(name, table, dates=None):
    new = np.resize([0.5, -1.0], 3 if dates is None else len(dates))
    new = new if dates is None else pd.Series(new, dates)
    return sve.backtest(new_data=new, variance_regressors=table, draws=1, **fit(name))


@pytest.mark.parametrize(
    "name, rows, wanted",
    [
        ("days", EVERY_DAY, ["2018-03-26", "2018-03-27", "2018-03-28"]),
        ("days", TRADED, [*pd.bdate_range("2018-03-26", "2018-03-29"), "2018-04-02"]),
        ("weeks", TRADED, ["2018-03-29", "2018-04-06", "2018-04-13"]),
        ("weeks", pd.DatetimeIndex(["2018-03-29"]), ["2018-03-29"]),
        ("months", TRADED, ["2018-03-29", "2018-04-30", "2018-05-31"]),
        ("hours", EVERY_HOUR, ["2018-03-23 16:00", "2018-03-26 10:00", "2018-03-26 11:00"]),
    ],
)
def test_the_rows_that_continue_the_data_are_taken(name, rows, wanted):
    wanted = pd.DatetimeIndex(wanted)
    ahead = forecast(name, x_at(rows), len(wanted))
    assert list(ahead["date"].to_index()) == list(wanted)
    variance = np.exp(x_at(wanted) - x_at(FITTED[name]).mean())
    np.testing.assert_allclose(ahead["volatility"][0, 0] ** 2, variance)
    if len(wanted) == 3:
        np.testing.assert_allclose(backtest(name, x_at(rows))["volatility"] ** 2, variance)


@pytest.mark.parametrize("function", [forecast, backtest])
@pytest.mark.parametrize(
    "name, rows, message",
    [
        ("days", TRADED[TRADED > "2018-08-23"], "starts 154 days after the fitted data end"),
        ("days", pd.date_range("2018-03-24", periods=3), "has 1 row"),
        ("days", pd.date_range("2018-01-05", periods=30, freq="W-FRI"), "every 7 days"),
        ("days", TRADED[(TRADED < "2018-03-28") | (TRADED > "2018-06")], "skips periods before"),
        ("weeks", pd.bdate_range("2018-03-26", periods=3), "has 0 row"),
        ("hours", SESSIONS[::2], "every 2 hours"),
    ],
)
def test_other_rows_are_refused(function, name, rows, message):
    with pytest.raises(ValueError, match=message):
        function(name, x_at(rows))


def test_numbered_rows_may_not_skip_either():
    assert forecast("numbers", x_at(pd.RangeIndex(99))).sizes["horizon"] == 3
    with pytest.raises(ValueError, match="skips periods before 70"):
        forecast("numbers", x_at(pd.RangeIndex(70, 99)))


@pytest.mark.parametrize(
    "name, rows",
    [
        ("days", TRADED[TRADED > "2018-04-01"]),
        ("weeks", pd.date_range("2018-04-06", periods=9, freq="W-FRI")),
        ("hours", SESSIONS[SESSIONS >= "2018-03-26 13:00"]),
    ],
)
def test_a_late_start_that_may_be_a_holiday_is_warned_of(name, rows):
    with pytest.warns(UserWarning, match="after the fitted data end.*Unless the market"):
        forecast(name, x_at(rows))
    # A backtest spans those periods, and so needs their regressors.
    with pytest.raises(ValueError, match=r"no finite value in .* The 3 values make"):
        backtest(name, x_at(rows), rows[:3])
    tested = backtest(name, x_at(EVERY_HOUR.union(EVERY_DAY)), rows[:3])
    assert tested["returns"].dropna("time").get_index("time").equals(rows[:3])
    assert tested.sizes["time"] == {"days": 8, "weeks": 4, "hours": 7}[name]


def test_new_data_with_weekends_are_refused():
    with pytest.raises(ValueError, match=r"new_data has dates between.*weekends"):
        backtest("days", x_at(EVERY_DAY), pd.date_range("2018-03-24", periods=14))


@pytest.mark.parametrize("function", [forecast, backtest])
def test_other_units_are_noticed(function):
    x = x_at(TRADED)
    with pytest.raises(ValueError, match=r"'x' of variance_regressors runs from.*fitted units"):
        function("days", 100 * x)
    for changed in (x / 100, x + 0.5):
        with pytest.warns(UserWarning, match="Check its units"):
            function("days", changed)
    for plausible in (0 * x, 2 * x):
        assert np.isfinite(function("days", plausible)["volatility"]).all()
