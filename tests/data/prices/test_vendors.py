"""Layouts in which a careless reader takes the wrong column, dates, numbers or rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from price_files import DATES, PRICES, assert_right, table

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2021-05-03", periods=30)
CLOSE = (50 * np.exp(np.random.default_rng(0).normal(0, 0.02, 30).cumsum())).round(3)
OPEN = np.r_[50, CLOSE[:-1] + 0.01].round(3)
BARS = {"o": OPEN, "h": np.fmax(OPEN, CLOSE) + 0.125, "l": np.fmin(OPEN, CLOSE) - 0.125, "c": CLOSE}
HOURS = pd.DatetimeIndex(
    [day + pd.Timedelta(hours=h, minutes=5) for day in DAYS[:10] for h in (0, 9, 15)]
)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def assert_closes(series, dates=DAYS):
    assert list(series.index) == list(dates)
    np.testing.assert_allclose(series, CLOSE)


@pytest.mark.parametrize("code", [7, 600000, np.arange(30) % 3 + 1])
@pytest.mark.parametrize("place", ["before", "after"])
def test_a_code_or_a_count_is_not_part_of_a_bar(read, code, place):
    columns = {"x": code, **BARS} if place == "before" else {**BARS, "x": code}
    assert_closes(read(csv(day=DAYS, **columns)))


@pytest.mark.parametrize("ticker", ["ABC", "LOW", "VOD.L", "X1"])
def test_a_tickers_adjusted_close_is_preferred(read, ticker):
    names = ["Open", "High", "Low", "Close"]
    columns = {f"{ticker}.{name}": 2 * x for name, x in zip(names, BARS.values(), strict=True)}
    assert_closes(read(csv(Date=DAYS, **columns, **{f"{ticker}.Adjusted": CLOSE})))


@pytest.mark.parametrize("other", ["pre_close", "preClose", "PRECLOSE", "yest_close", "close_lag1"])
def test_the_close_before_is_not_the_close(read, other):
    assert_closes(read(csv(date=DAYS, **{other: OPEN}, close=CLOSE)))


@pytest.mark.parametrize(
    "columns",
    [
        {"open": OPEN, "spread": CLOSE},
        {"later": "NA", "index": CLOSE},
        {"return": np.log(CLOSE / OPEN), "index": CLOSE},
    ],
)
def test_a_column_that_is_only_left_over_is_not_taken(read, columns):
    with pytest.raises(ValueError, match="column="):
        read(csv(date=DAYS, **columns))


def test_the_only_numbers_beside_a_volume_are_taken(read):
    assert_closes(read(csv(date=DAYS, COIN=CLOSE, currency="USD", Volume=np.arange(30))))


def test_the_numbers_beside_the_prices_settle_the_decimal_mark(read):
    prices = ["119.380", "120.005", "118.970"]
    assert list(read(table("Data,Último,Var%", prices=prices, row='{},{},"-0,11%"'))) == [
        119380,
        120005,
        118970,
    ]
    assert read(table("Date,Price,Change %", prices=prices, row="{},{},-0.11%")).iloc[0] == 119.38
    with pytest.raises(ValueError, match="decimal="):
        read(table("Date,Price,A,B", prices=prices, row='{},{},-0.11,"0,5"'))


@pytest.mark.parametrize("order", ["Date Close", "Close Date"])
@pytest.mark.parametrize("length", [20, 40])
def test_series_side_by_side_keep_their_own_dates(read, order, length):
    days = pd.bdate_range("2019-01-01", periods=length)
    frames = [
        pd.DataFrame({"Date": d, "Close": c})[order.split()]
        for d, c in [(days, 9.5), (DAYS, CLOSE)]
    ]
    text, at = pd.concat(frames, axis=1).to_csv(index=False), order.split().index("Close")
    assert_closes(read(text, column=at + 2))
    assert list(read(text, column=at).index) == list(days)


def test_other_dates_of_the_same_security_are_passed_over(read):
    assert_closes(
        read(csv(Date=DAYS, Settles=DAYS + pd.Timedelta(days=2), Close=CLOSE, Sent=DAYS[::-1]))
    )


@pytest.mark.parametrize(
    "stamps",
    [
        [int(day.timestamp()) - 7200 for day in DAYS],
        (DAYS - pd.Timedelta(hours=9)).strftime("%Y-%m-%dT%H:%M:%SZ"),
        (DAYS - pd.Timedelta(hours=2)).strftime("%Y.%m.%d %H:%M"),
        [int(day.timestamp()) - 3600 * (i > 27) for i, day in enumerate(DAYS)],
    ],
    ids=["New York's close", "Tokyo's midnight", "a broker's clock", "London's summer"],
)
def test_bars_stamped_the_evening_before_get_their_own_day(read, stamps):
    with pytest.warns(UserWarning, match="late on the evening before"):
        assert_closes(read(csv(time=stamps, close=CLOSE)))


def test_late_closes_and_sunday_sessions_keep_their_day(read):
    assert_closes(read(csv(time=[int(day.timestamp()) + 21 * 3600 for day in DAYS], close=CLOSE)))
    gulf = DAYS - pd.Timedelta(days=1)
    assert_closes(read(csv(time=gulf + pd.Timedelta(hours=15), close=CLOSE)), gulf)


@pytest.mark.parametrize("day", ["%Y%m%d", "%Y-%m-%d", "%d.%m.%Y"])
@pytest.mark.parametrize("clock", ["%H:%M", "%H%M%S", "%H%M", "%H.%M.%S", "%H.%M", "%I:%M %p"])
def test_times_of_day_in_the_dates_cell_or_beside_it(read, day, clock):
    assert_closes(read(csv(stamp=HOURS.strftime(f"{day} {clock}"), close=CLOSE)), HOURS)
    apart = csv(date=HOURS.strftime(day), time=HOURS.strftime(clock), x=CLOSE)
    for date_format in (None, day, f"{day} {clock}"):
        assert_closes(read(apart, date_format=date_format), HOURS)
    assert_closes(read(apart.split("\n", 1)[1], date_format=day), HOURS)


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"])
def test_compact_stamps_are_not_epoch_times(read, form):
    hours = HOURS.floor("h")
    assert_closes(read(csv(time=hours.strftime(form), close=CLOSE)), hours)


def test_times_that_lost_their_leading_zeros(read):
    times = HOURS.strftime("%H%M%S").astype(int)
    assert_closes(read(csv(date=HOURS.normalize(), time=times, close=CLOSE)), HOURS)
    days = HOURS.strftime("%Y%m%d")
    assert_closes(read(csv(time=HOURS.strftime("%H%M%S"), date=days, close=CLOSE)), HOURS)
    assert_closes(read(csv(date=days + ".0", time=times, close=CLOSE)), HOURS)
    assert_closes(read(csv(date=days + ".0", time=times.astype(float), close=CLOSE)), HOURS)


def test_an_hour_that_the_clock_repeats(read):
    times = pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/Paris")
    with pytest.warns(UserWarning, match="times are in UTC"):
        assert_closes(read(csv(time=times, close=CLOSE)), times)


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%Y%m", "%YM%m", "%Y.%j", "%d%b%Y", "%m|%d|%y"])
@pytest.mark.parametrize("header", [True, False])
def test_a_given_date_format_always_works(read, form, header):
    months = pd.date_range("2015-01-01", periods=30, freq="MS")
    text = csv(when=months.strftime(form), close=CLOSE)
    assert_closes(read(text if header else text.split("\n", 1)[1], date_format=form), months)


def stacked(heading, names, days=DAYS):
    parts = [(names[0], DAYS, CLOSE), (names[1], days, 2 * CLOSE)]
    return pd.concat(pd.DataFrame({"date": d, "close": c, heading: name}) for name, d, c in parts)


@pytest.mark.parametrize(
    "heading, names",
    [("Name", ["AAA", "BBB"]), ("PERMNO", [10107, 14593]), ("series", ["Gold", "Tin"])],
)
@pytest.mark.parametrize("order", ["date", "symbol"])
def test_a_long_file_needs_a_symbol(read, heading, names, order):
    text = (
        stacked(heading, names)
        .sort_values("date" if order == "date" else heading, kind="stable")
        .to_csv(index=False)
    )
    with pytest.raises(ValueError, match=f"'{heading}' has '{names[0]}', '{names[1]}'.*symbol="):
        read(text)
    assert_closes(read(text, symbol=names[0]))
    with pytest.raises(ValueError, match="no row has the symbol 'ZZZ'"):
        read(text, symbol="ZZZ")


@pytest.mark.parametrize("heading", ["Ticker", "x"])
def test_symbols_that_follow_one_another_are_joined_only_by_name(read, heading):
    text = stacked(heading, ["AAA", "BBB"], DAYS + pd.Timedelta(weeks=6)).to_csv(index=False)
    with pytest.raises(ValueError, match=f"'{heading}' has 'AAA', 'BBB'.*symbol=.*renamed"):
        read(text)
    joined = pd.concat([read(text, symbol=name) for name in ("AAA", "BBB")])
    with warnings.catch_warnings(action="ignore"):  # The price jumps where the name changes.
        assert read(text, symbol=["BBB", "AAA"]).equals(joined)
    assert_closes(read(text, symbol="aaa"))


def test_a_symbol_is_matched_in_any_case_unless_two_differ_by_it(read):
    assert_closes(read(csv(date=DAYS, close=CLOSE, symbol=["aaa."] + 29 * ["AAA"]), symbol="AAA"))
    assert_closes(read(stacked("symbol", ["BCPC", "BCpC"]).to_csv(index=False), symbol="BCPC"))


def test_a_changing_name_or_weekday_is_one_security(read):
    names = np.where(np.arange(30) % 9, "ACME", "XD ACME")
    assert_closes(read(csv(date=DAYS, code=600001, name=names, close=CLOSE)))
    assert_closes(read(csv(date=DAYS, day_name=DAYS.day_name(), close=CLOSE)))


def test_a_symbol_is_found_in_a_file_of_too_many_rows(read):
    rows = (
        f"{day:%Y-%m-%d},{close},S{n}x\n"
        for day, close in zip(DAYS, CLOSE, strict=True)
        for n in range(9000)
    )
    text = "date,close,symbol\n" + "".join(rows)
    with pytest.raises(ValueError, match=r"more than 250,000 rows.*symbol="):
        read(text)
    assert_closes(read(text, symbol="S8765x"))


def test_rows_of_zeros_are_left_out(read):
    text = (
        table("Date,Open,Close,Volume,Before", row="{},7,{},9,8") + "2020-02-04,0,0.00,0,1229.25\n"
    )
    with pytest.warns(UserWarning, match="row 5 of zeros"):
        assert_right(read(text))
    with pytest.raises(ValueError, match=r"row 5.*not a positive price"):
        read(text.replace("04,0,", "04,7,"))


@pytest.mark.parametrize(
    "repeated, kept", [("first", [1, 3]), ("last", [2, 4]), ("volume", [2, 3])]
)
def test_repeated_dates_are_counted_and_one_can_be_kept(read, repeated, kept):
    text = csv(Date=DATES[[0, 0, 1, 1]], Close=[1, 2, 3, 4], Shares=[5, 90, 80, 6])
    with pytest.raises(ValueError, match=r"2 dates are repeated.*repeated="):
        read(text)
    with pytest.warns(UserWarning, match="2 rows .* whose date is repeated"):
        assert list(read(text, repeated=repeated)) == kept


RETURNS = np.log(CLOSE / OPEN).round(4)


@pytest.mark.parametrize(
    "text, cause",
    [
        (csv(date=DAYS, SPY=RETURNS), "look like returns"),
        (csv(date=DAYS, close=RETURNS), "look like returns"),
        (csv(date=DAYS, A=RETURNS, B=-RETURNS), "look like returns"),
        (
            csv(date=DAYS.strftime("%Y%m%d"), A=RETURNS, B=0.01).removeprefix("date,"),
            "look like returns",
        ),
        ('[\n {"date": "2020-01-30", "close": 1.5}]', "JSON"),
        ('{"date": "2020-01-30", "close": 1.5}\n' * 3, "JSON"),
        ("<!DOCTYPE html><p>Too many requests", "HTML"),
        ("Date,Open,Close\n", "no rows"),
        ("No data", "no rows"),
        (table(dates=["109/01/30", "109/01/31", "109/02/03"]), "'109/01/30'.*Taiwan"),
        (table(dates=["平成30年1月4日", "平成30年1月5日", "平成30年1月9日"]), "Japanese"),
        (table(dates=["H30.1.24", "H30.1.25", "H30.1.26"]), "Japanese"),
        (table(dates=["30/01/2563", "31/01/2563", "03/02/2563"]), "Buddhist"),
        (table(dates=["1398/11/10", "1398/11/11", "1398/11/14"], prices=PRICES), "Persian"),
    ],
    ids=range(14),
)
def test_the_true_cause_is_named(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


OTHER_FIRM = (80 * np.exp(np.random.default_rng(1).normal(0, 0.02, 30).cumsum())).round(2)
VOLUME = np.random.default_rng(2).integers(1000, 9000, 30)


@pytest.mark.parametrize("firm", ["T. Rowe Price", "Close Brothers", "Value Line", "PriceSmart"])
def test_a_firms_name_is_not_the_heading_of_the_prices(read, firm):
    text = csv(Date=DAYS, Acme=CLOSE, **{firm: OTHER_FIRM})
    with pytest.raises(ValueError, match=f"column=.*'Acme'.*'{firm}'"):
        read(text)
    assert_closes(read(text, column="Acme"))


@pytest.mark.parametrize(
    "columns",
    [
        {"Gold Price": CLOSE, "Trades": VOLUME, "Cap": 1000 * CLOSE, "Mean": OPEN},
        {"Unit Price (Euro)": CLOSE, "Benchmark": OTHER_FIRM},
        {"Close": CLOSE, "Adj Close": ""},
        {"Close": CLOSE, "Adj Close": "null", "Last": OPEN},
        {"Close Close price adjusted for splits.": CLOSE, "Open": OPEN},
        {
            "Close Close price adjusted for splits.": 2 * CLOSE,
            "Adj Close Adjusted close price adjusted for splits and dividends.": CLOSE,
        },
    ],
)
def test_the_closes_are_told_from_what_stands_beside_them(read, columns):
    assert_closes(read(csv(Date=DAYS, **columns)))


@pytest.mark.parametrize("heading", ["Stock Splits", "Stock Dividend", "Contract Volume"])
def test_a_count_is_no_symbol(read, heading):
    columns = {"Stock Price": (1000 * CLOSE).round().astype(int), heading: 2 * (DAYS.day == 12)}
    assert_closes(read(csv(Date=DAYS, **columns)) / 1000)


def test_midnight_may_stray_an_hour_either_way(read):
    days = pd.date_range("2021-03-01", periods=30)
    stamps = days + pd.to_timedelta(np.repeat([0, -1, 0, 1, 0], 6), "h")
    with pytest.warns(UserWarning, match="6 daily prices are stamped late"):
        assert_closes(read(csv(time=stamps, close=CLOSE)), days)
