import numpy as np
import pandas as pd
import pytest
from arch.data import sp500, wti
from helpers import build

from pymc_sve import log_returns, sve_state_space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.bdate_range("2010-01-04", periods=120)
HOURS = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in DAYS[:20] for h in range(10, 16)])
MONTHS = pd.date_range(end="2009-12-31", periods=24, freq="ME")


def noise(index):
    return pd.Series(np.random.default_rng(0).standard_normal(len(index)), index)


@pytest.mark.parametrize(
    "index, message",
    [
        (
            DAYS.append(DAYS + pd.DateOffset(years=8)),
            r"hole of 2,757 days between 2010-06-18 \(position 119\)",
        ),
        (DAYS.delete(range(50, 72)), "hole of 33 days between 2010-03-12"),
        (MONTHS.delete(range(8, 16)), "hole of 273 days between 2008-08-31"),
        (HOURS.append(HOURS + pd.Timedelta(days=63)), "hole of .* between 2010-01-29 15:00"),
        (
            MONTHS.append(DAYS),
            r"every \d\d days to one every (4 days|day) after (2009-12-31|2010-01-04)",
        ),
        (
            DAYS.append(pd.date_range("2010-06-25", periods=8, freq="W-FRI")),
            "every day to one every 7 days after 2010-06-18",
        ),
        (HOURS.append(DAYS[20:]), "every hour to one every .* after 2010-01-29 15:00"),
    ],
)
def test_a_hole_or_a_change_of_frequency_is_named(index, message):
    with pytest.warns(UserWarning, match=message) as caught:
        build(noise(index), zeros="keep")
    assert len(caught) == 1
    if "every hour" in message:
        with pytest.raises(ValueError, match=message):
            build(noise(index))
    else:  # By default, returns span what their dates skip.
        coords = build(noise(index))[0].coords
        assert pd.Index(coords["observed_time"]).equals(index) and len(coords["time"]) > len(index)


@pytest.mark.parametrize(
    "index",
    [
        DAYS.delete(range(30, 39)),
        HOURS.delete(range(30, 66)),
        HOURS[::3],
        MONTHS,
        pd.date_range("2010-01-01", periods=60, freq="W").delete(20),
    ],
    ids=["lunar new year", "nights", "two a day", "months", "weeks"],
)
def test_nights_weekends_and_holidays_stay_quiet(index):
    assert build(noise(index))[1].parameter_names


def test_real_returns_stay_quiet():
    for prices in (sp500.load()["Adj Close"], wti.load().dropna()):
        for sampled in (prices, prices.resample("W").last(), prices.resample("ME").last()):
            assert build(log_returns(sampled), scale="auto")[1].parameter_names


@pytest.mark.parametrize(
    "change, place",
    [
        (lambda y: y.cumsum() - y.cumsum().mean(), r"from 2010-01-04 \(position 0\) to 2011-"),
        (lambda y: y.rolling(5).sum(), r"from 2010-01-08 \(position 4\)"),
        (lambda y: pd.concat([y[:300], (y[300:] + 0.3).cumsum()]), r"from 2011-0[23]"),
    ],
)
def test_cumulated_returns_are_named(change, place):
    with pytest.warns(UserWarning, match=f"cumulated or overlapping {place}"):
        build(change(noise(pd.bdate_range("2010-01-04", periods=380))), scale="auto")


FRIDAYS = pd.date_range("2010-01-01", periods=60, freq="W-FRI")


@pytest.mark.parametrize(
    "index, days", [(FRIDAYS, 1), (FRIDAYS, 5), (FRIDAYS - pd.Timedelta(days=4), 4), (MONTHS, 20)]
)
def test_a_part_of_a_period_in_the_last_row_is_named(index, days):
    with pytest.warns(UserWarning, match=f"comes only (one day|{days} days).*unfinished") as caught:
        build(noise(index.append(index[-1:] + pd.Timedelta(days=days))))
    assert len(caught) == 1


def test_an_early_end_of_the_week_or_a_sessions_short_last_bar_is_a_whole_period():
    early = FRIDAYS.append(FRIDAYS[-1:] + pd.Timedelta(days=6))
    closes = HOURS.union(DAYS[:20] + pd.Timedelta(hours=15.5))
    assert all(build(noise(index))[1].parameter_names for index in (early, closes))


@pytest.mark.parametrize(
    "index, step",
    [
        (MONTHS.append(DAYS), "D"),
        (DAYS.append(pd.date_range("2010-06-25", periods=8, freq="W-FRI")), "B"),
        (HOURS.append(DAYS[20:]), "h"),
    ],
)
def test_observations_of_a_state_keep_their_time_over_a_change_of_frequency(index, step):
    times = pd.Index(build(noise(index), sve_state_space)[0].coords["time"])
    assert times.equals(pd.date_range(index[0], index[-1], freq=step))
