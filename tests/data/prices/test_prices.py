import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from price_files import DATES, PRICES, assert_right, table

from pymc_sve import log_returns


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        table("Date,Close,Adj Close", row="{},7,{}"),
        table("date,adjClose,close,adjOpen", row="{},{},7,8"),
        table("DATE,PREV CLOSE,LAST,CLOSE", row="{},7,8,{}"),
        table("Datum;Schluss;Bereinigter Schluss", row="{};7;{}"),
        table("Price,Close,Open\nTicker,LOW,LOW\nDate,,", row="{},{},7"),
        table("Ticker,7203,7203\nPrice,Open,Close\nDate,,", row="{},7,{}"),
        table(
            "Closing prices of ACME\nDownloaded,2024-05-06\n\nDate,Open,Close,Volume",
            row="{},7,{},9",
        ),
        table("sep=;\nDate;Close", row="{};{}"),
        table(",0"),
        table(",Date,Close", row="0,{},{}"),
        table('"Open","Close"', row='"{}",7,{}'),
        table("Siku,Open,Close,Volume", row="{},7,{},9,"),
        table("Date Close", row="{}   {}"),
        table("<TICKER>,<DATE>,<CLOSE>,<VOL>", DATES.strftime("%Y%m%d"), row="X,{},{},12345678"),
        table(dates=DATES.strftime("%Y-%m-%d 00:00:00+09:00")),
        table(dates=DATES.strftime("%Y-%m-%dT21:00:00.000Z")),
        table(dates=DATES.strftime("%m/%d/%Y 4:00 PM EST")),
        table(dates=DATES.strftime('"%a, %b %d, %Y"')),
        table(dates=["30 janv. 2020", "31 janv. 2020", "3 févr. 2020"]),
        table(dates=["2020年1月30日", "2020年1月31日", "2020年2月3日"]),
        table(dates=[43860, 43861, 43864]),
        table(prices=['"$1,234.50"', "$1240", '"$ 1,229.25"']),
        table("Date;Close", prices=["1'234.50 CHF", "1'240 CHF", "1'229.25 CHF"], row="{};{}"),
        table(prices=["1.2345e3", "1.24E+03", "1229.25"]),
    ],
)
def test_layouts(read, text):
    assert_right(read(text))


@pytest.mark.parametrize(
    "header, encoding",
    [
        ("Дата;Открытие;Закрытие", "cp1251"),
        ("日期;开盘价;收盘价", "gbk"),
        ("日付;始値;終値", "shift_jis"),
        ("Date;Ouverture;Clôture", "cp1252"),
        ("Datum;Otevření;Závěr", "cp1250"),
        ("Date;Open;Close", "utf-16-be"),
    ],
)
def test_code_pages(read, header, encoding):
    is_known = encoding.startswith(("utf", "cp1252"))
    series = read(table(header, row="{};7;{}"), encoding, encoding=None if is_known else encoding)
    assert_right(series)
    assert series.name == header.split(";")[2]


def test_another_code_page_is_asked_for(read):
    with pytest.raises(ValueError, match="Name its code page"):
        read(table("日期;开盘价;收盘价", row="{};7;{}"), "gbk")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_wrapped_heading_is_one_cell(read, ending):
    series = read(table('Date,Close,"Adj\nClose"', row="{},7,{}").replace("\n", ending))
    assert_right(series)
    assert series.name == "Adj Close"


@pytest.mark.parametrize(
    "text, message, option",
    [
        (table("Date,USD,JPY", row="{},{},7"), "column=.*1: 'USD', 2: 'JPY'", {"column": "usd"}),
        (
            table("Price,Close,Close\nTicker,A,B", row="{},7,{}"),
            "'Close / A'.*'Close / B'",
            {"column": "B"},
        ),
        (table("", row="{},7,{}"), "column=", {"column": 2}),
    ],
)
def test_an_unclear_column_names_the_option_that_settles_it(read, text, message, option):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert_right(read(text, **option))


def test_ambiguous_dates_and_numbers_are_not_guessed(read):
    text = table(dates=["01/02/2020", "02/02/2020", "03/02/2020"])
    with pytest.raises(ValueError, match=r"row 2.*2020-02-01 \(day first\).*date_format="):
        read(text)
    assert read(text, date_format="%m/%d/%Y").index[-1] == pd.Timestamp("2020-03-02")
    text = table("Date;Close", prices=["1.234", "1.240", "1.229"], row="{};{}")
    with pytest.raises(ValueError, match=r"row 2.*decimal="):
        read(text)
    assert list(read(text, decimal=",")) == [1234, 1240, 1229]
    assert list(read(text.replace(";", ","))) == [1.234, 1.24, 1.229]


@pytest.mark.parametrize(
    "content, message",
    [
        (table(prices=[5, 0, 6]), "row 3, '0'.*not a positive price"),
        (table(prices=[5, "(4.5)", 6]), "row 3.*not a positive price"),
        (table(prices=[5, "5x", 6]), "row 3, '5x'.*not a price"),
        (table(prices=[5, 6, "#REF!"]), "row 4"),
        (table(prices=["1%", "2%", "3%"]), "row 2"),
        (table(prices=[5, "1,234.5", 6]), "row 3 has more cells"),
        (table("Date,Close,Volume", row="{},{},9") + "2020-02-04,12", "row 5 has fewer cells"),
        (
            table(dates=["2020-01-30", "2020-02-31", "2020-03-02"]),
            "row 3, '2020-02-31'.*not a date",
        ),
        (table(dates=["2O2O-01-30", "2020-01-31", "2020-03-02"]), "row 2.*not a date"),
        (table(dates=["2020-01-30", "", "2020-03-02"]), "row 3.*not a date"),
        (
            table() + "2020-01-31,1241",
            "2020-01-31 is repeated.*1240.0 in row 3 and 1241.0 in row 5",
        ),
        (table("Tid,Close", row="{},1,{}"), "row 2 has more cells"),
        (table("Date,Volume"), "not clear which column"),
        ("", "empty"),
        ("Date,Close\n", "no rows of dates and numbers"),
        (b"\xd0\xcf\x11\xe0 old workbook", "save it as CSV or xlsx"),
        (b"PK\x03\x04 cut short", "no whole xlsx"),
        pytest.param(b"1\n" * 17 * 2**20, "larger than 32 MB", id="huge"),
    ],
)
def test_faults_are_named_by_row(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text, message",
    [
        (table("Date,Close\n2020-01-29,."), "left out row 2 with no price"),
        (table() + "2020-02-04,Holiday\n2020-02-05,\n", r"2 rows \(5, 6\) with no price"),
        (table() + "2020-02-03,1229.25\n", "row 5 with a date and price already seen"),
        (table() + "\nSource: the exchange\n", "row 6"),
        (
            table(dates=["2020-01-31", "2020-01-30", "2020-02-03"], prices=[1240, 1234.5, 1229.25]),
            "out of order at row 3",
        ),
    ],
)
def test_nothing_is_dropped_unannounced(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_right(read(text))


def test_a_vague_heading_does_not_overrule_the_bars(read):
    rows = [f"2020-01-{13 + i},{10 + i},{12 + i},{9 + i},{11 + i},{900 + i}" for i in range(6)]
    with pytest.raises(ValueError, match="5: 'Value', 4: 'C'"):
        read("\n".join(["Date,O,H,L,C,Value", *rows]))


def test_a_slipped_decimal_mark_is_warned_of(read):
    with pytest.warns(UserWarning, match="over 5-fold at 2 rows"):
        read(table(prices=[12.3, 124, 12.5]))


HEADERS = [
    ["Date", "Open", "High", "Low", "Close", "Volume"],
    ["DATUM", "ERÖFFNUNG", "HOCH", "TIEF", "SCHLUSS", "UMSATZ"],
    ["fecha", "apertura", "máximo", "mínimo", "cierre", "volumen"],
    ["Siku", "Ufunguzi", "Juu", "Chini", "Kufunga", "Kiasi"],
    None,
]
FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
]
FORMATS += ["%Y/%m/%d 16:00:00", "%Y-%m-%dT00:00:00-05:00", 1, 1000]


@pytest.mark.parametrize("seed", range(300))
def test_a_series_in_a_random_layout_reads_back(read, seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    dates = pd.bdate_range(
        pd.Timestamp("1985-01-01") + pd.Timedelta(days=int(rng.integers(13_000))), periods=60
    )
    close = (10 ** rng.uniform(1, 5) * np.exp(rng.normal(0, 0.02, 60).cumsum())).round(2)
    open_ = (np.roll(close, 1) * np.exp(rng.normal(0, 0.002, 60))).round(2)
    bars = np.column_stack(
        [open_, np.fmax(open_, close) + 0.05, np.fmin(open_, close) - 0.05, close]
    )
    decimal, grouping = pick([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")])
    money, date_format = pick(["{}", "{}", "${}", "{} €", "£{}"]), pick(FORMATS)

    def number(value):
        return money.format(f"{value:,.2f}".translate({44: grouping, 46: decimal}))

    def day(date):
        return (
            date.strftime(date_format)
            if isinstance(date_format, str)
            else int(date.timestamp()) * date_format
        )

    rows = [
        [day(date), *map(number, bar), rng.integers(10**3, 10**9)]
        for date, bar in zip(dates, bars, strict=True)
    ]
    holiday = int(rng.integers(60)) if rng.random() < 0.3 else None
    if holiday is not None:
        rows[holiday][1:] = [pick(["", ".", "null", "N/A", "-"])] * 5
    rows = rows[:: pick([1, -1])]
    rows.insert(rng.integers(60), pick([[], [""] * 6]))
    title, header = pick([[], [["Historical data"], []]]), pick(HEADERS)
    text = io.StringIO()
    options = {
        "delimiter": pick(",;\t"),
        "lineterminator": pick(["\n", "\r\n"]),
        "quoting": pick([0, 1]),
    }
    csv.writer(text, **options).writerows([*title, *([header] if header else []), *rows])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        series = read(text.getvalue(), pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    kept = np.arange(60) != holiday
    assert list(series.index) == list(dates[kept])
    assert list(series) == list(close[kept])
    assert len(caught) == (holiday is not None)


def test_log_returns():
    prices = pd.Series(PRICES, DATES)
    expected = np.log([1240 / 1234.5, 1229.25 / 1240])
    for given in (prices, prices[::-1]):
        np.testing.assert_allclose(log_returns(given), expected)
        assert list(log_returns(given).index) == list(DATES[1:])
    assert list(log_returns([1, np.nan, 2, 2]).isna()) == [True, True, False]
    with pytest.raises(ValueError, match="position 1 is not"):
        log_returns([1.0, -0.2])
