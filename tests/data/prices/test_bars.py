"""read_ohlc and range_variance."""

import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import brownian_bars

from pymc_sve import log_returns, range_variance, read_ohlc, read_prices

BARS = brownian_bars(30).round(3)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(frame, options=None, **writing):
        frame.to_csv(tmp_path / "bars.csv", **writing)
        return read_ohlc(tmp_path / "bars.csv", **options or {})

    return read


def assert_bars(found, wanted=BARS):
    assert list(found) == ["open", "high", "low", "close"]
    assert found.index.equals(wanted.index)
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    "headings",
    [
        "Open,High,Low,Close",
        "Eröffnung,Hoch,Tief,Schluss",
        "Abertura,Máxima,Mínima,Último",
        "始値,高値,安値,終値",
        "LOW.Open,LOW.High,LOW.Low,LOW.Close",
        "a,b,c,d",
    ],
)
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 0, 1]])
def test_bars_are_found_by_heading_or_by_behaviour(read, headings, order):
    frame = BARS.set_axis(headings.split(","), axis=1).iloc[::-1, order]
    assert_bars(read(frame))
    assert_bars(read(frame, sep=";", decimal=","))


def test_other_highs_and_lows_are_not_the_bars(read):
    others = {"52 Week High": BARS["high"].cummax(), "Open Interest": np.arange(30) + 9}
    assert_bars(read(BARS.assign(**others).iloc[:, ::-1]))


@pytest.mark.parametrize("all_adjusted", [False, True])
def test_an_adjusted_close_takes_a_split_out_of_all_four(read, tmp_path, all_adjusted):
    raw = BARS.mul(np.where(np.arange(30) < 12, 4.0, 1.0), axis=0)
    adjusted = (BARS if all_adjusted else BARS[["close"]]).add_prefix("Adj ")
    assert_bars(read(raw.join(adjusted)))
    np.testing.assert_array_equal(read_prices(tmp_path / "bars.csv"), BARS["close"])
    np.testing.assert_allclose(
        range_variance(raw.join(adjusted[["Adj close"]])), range_variance(BARS)
    )


def test_doubt_is_an_error_that_columns_settles(read):
    two = BARS.add_prefix("A ").join(2 * BARS.add_prefix("B "))
    with pytest.raises(ValueError, match=r"not clear.*columns=\.\.\..*'B close'"):
        read(two)
    assert_bars(read(two, {"columns": ["B open", 6, "B low", "B close"]}), 2 * BARS)
    with pytest.raises(ValueError, match="must name the open, high, low and close"):
        read(two, {"columns": "A close"})
    with pytest.raises(ValueError, match="which columns hold the open, high, low and close"):
        read(BARS[["close"]])
    with pytest.raises(ValueError, match="not adjusted alike"):
        read(BARS.assign(close=0.8 * BARS["close"]))


@pytest.mark.parametrize(
    "column, value, fault",
    [("high", 1.0, "high is below the low"), ("open", 0.0, "without an open")],
)
def test_a_faulty_row_keeps_only_its_close(read, column, value, fault):
    faulty, wanted = BARS.copy(), BARS.copy()
    faulty.loc["2022-01-07", column], wanted.iloc[4, :3] = value, np.nan
    with pytest.warns(UserWarning, match=f"only the close of row 6, .*{fault}"):
        assert_bars(read(faulty), wanted)


@pytest.mark.parametrize("night", [0.0, 0.3])
def test_the_range_estimates_the_days_variance_and_the_nights(night):
    bars = brownian_bars(3000, night)
    found = range_variance(bars)
    assert found.index.equals(log_returns(bars["close"]).index)
    # A path seen at 2,000 steps misses each extreme by 0.5826 of a step's standard deviation.
    lost = 2 * 0.5826 / 2000**0.5 * np.sqrt(8 / np.pi)
    day = range_variance(unmoved_at_night(bars))
    oracle.assert_agree(oracle.mean_and_error(day), (1e-4 * (1 - night) * (1 - lost), 1e-7))
    gaps = np.log(bars["open"] / bars["close"].shift())[1:] ** 2
    np.testing.assert_allclose(found, day + np.minimum(gaps, day))


def unmoved_at_night(bars):
    return bars.div((bars["open"] / bars["close"].shift()).fillna(1).cumprod(), axis=0)


@pytest.mark.parametrize(
    "bar, fault",
    [
        ([50, 49, 51, 50], "a high below the low"),
        ([50, 50, 50, 50], "no range"),
        ([50, 50.001, 50, 50], "almost no range"),
        ([50, 50.1, 49.9, 52], "outside the range"),
        ([50, 501, 49.9, 50], "too far from the closes"),
        ([50, 50.1, 4.99, 50], "too far from the closes"),
        ([50, 100, 49.9, 50], "too far from the closes"),
        ([0, 50.1, 49.9, 50], "zero or missing"),
        ([50, np.nan, 49.9, 50], "zero or missing"),
    ],
)
def test_a_faulty_bar_is_unmeasured(bar, fault):
    bars = BARS.rename(columns=str.title)
    bars.iloc[4] = bar
    with pytest.warns(UserWarning, match=f"1 period.*{fault}.*2022-01-07"):
        found = range_variance(bars)
    assert list(found.index[found.isna()]) == [pd.Timestamp("2022-01-07")]


@pytest.mark.parametrize(
    "bar", [[1, 1, 0.63, 0.98], [1, 1, 0.1, 0.25], [1, 2.4, 1, 2.3], [0.9, 0.9, 0.7, 0.75]]
)
def test_a_real_crash_or_squeeze_stays_measured(bar):
    bars = BARS.copy()
    bars.iloc[9:] *= bar[3]
    bars.iloc[9] = BARS["close"].iloc[8] * np.array(bar)
    assert range_variance(bars).idxmax() == bars.index[9]


@pytest.mark.parametrize("row", [1, 29])
def test_a_tenfold_high_is_found_in_a_wild_coin_too(row):
    bars = (BARS / 50) ** 12
    bars.iloc[row, 1] *= 10
    with pytest.warns(UserWarning, match=f"too far from the closes.*{BARS.index[row]:%Y-%m-%d}"):
        assert range_variance(bars).count() == 28


def test_dates_in_a_column_and_an_empty_adjusted_close_change_nothing():
    table = BARS.reset_index().assign(**{"Adj Close": np.nan})
    np.testing.assert_array_equal(range_variance(table), range_variance(BARS))


def test_named_columns_are_scaled_to_an_adjusted_close_or_warned_of(read):
    named = {"columns": ["open", "high", "low", "x"]}
    assert_bars(read(BARS.assign(y=9 * BARS["close"], x=40 * BARS["close"]), named), 40 * BARS)
    with pytest.warns(UserWarning, match="closes often lie outside the range"):
        read(BARS.assign(x=40 * BARS["close"]).drop(columns="close"), named)


@pytest.mark.parametrize("steps, noise", [(2000, 0.51), (78, 0.56)])
def test_the_documented_noise_is_that_of_brownian_bars(steps, noise):
    logs = np.log(range_variance(brownian_bars(10_000, steps=steps)))
    variance, error = oracle.mean_and_error((logs - logs.mean()) ** 2)
    oracle.assert_agree((variance**0.5, error / (2 * noise)), (noise, 0))


def test_the_ranges_of_a_few_trades_a_day_are_erratic():
    range_variance(brownian_bars(300, steps=50))
    with pytest.warns(UserWarning) as caught:
        range_variance(brownian_bars(300, steps=1))
    assert "erratic, as where trading is thin" in str(caught[-1].message)


def test_an_unadjusted_split_is_no_variance():
    with pytest.warns(UserWarning, match="look like a split.*2022-01-19"):
        found = range_variance(BARS.mul(np.where(np.arange(30) < 12, 2.0, 1.0), axis=0))
    ratios = found / range_variance(BARS)
    assert 0.5 <= ratios.pop("2022-01-19") < 1
    np.testing.assert_allclose(ratios, 1)


@pytest.mark.parametrize(
    "given, message",
    [
        (BARS["close"], "must be a DataFrame"),
        (BARS.drop(columns="low"), "one column each"),
        (-BARS, "is negative"),
        (BARS[:1], "at least two"),
        (BARS.assign(open=0.0), "one is zero or missing"),
        (BARS.assign(close=0.99 * BARS["close"]), "not adjusted alike"),
        (BARS[4::-1].reset_index(), "not in order, oldest first, by its column 'date'"),
        (BARS[4::-1].set_axis(range(5)).assign(x=BARS.index[4::-1].strftime("%d %b %Y")), "'x'"),
        (BARS[::-1].reset_index(drop=True), "seems to run newest first"),
    ],
)
def test_what_is_no_table_of_bars_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        range_variance(given)
