"""Files that hold several series, and files of weights."""

import numpy as np
import pandas as pd
import pytest

from pymc_sve import read_book, read_prices, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES = pd.bdate_range("2020-01-01", periods=300, name="Date")
STEPS = np.random.default_rng(0).normal(0, 0.02, (300, 3))
WHOLE = pd.DataFrame([20, 50, 130] * np.exp(STEPS.cumsum(axis=0)), DATES, ["LOW", "0700", "NA"])
BOOK = (WHOLE := WHOLE.round(2)).copy()
BOOK.iloc[:250, 1] = BOOK.iloc[280, 2] = np.nan


def stacked(table):
    return table.rename_axis(columns="Symbol").stack().dropna().rename("Close").reset_index()


LAYOUTS = {
    "a column each": lambda x: x.to_csv(),
    "decimal commas": lambda x: x.to_csv(sep=";", decimal=","),
    "row numbers": lambda x: x.reset_index().to_csv(),
    "a figure above": lambda x: pd.concat({"Close": x}, axis=1).to_csv(),
    "the name twice": lambda x: x.set_axis([x.columns, x.columns], axis=1).to_csv(),
    "stacked by date": lambda x: stacked(x).assign(Volume=1000).to_csv(index=False),
    "stacked by symbol": lambda x: stacked(x).sort_values(["Symbol", "Date"]).to_csv(index=False),
}


@pytest.fixture
def file(tmp_path):
    def written(text, name="book.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def assert_same(found, wanted):
    assert sorted(found) == sorted(wanted) and found.index.equals(wanted.index)
    np.testing.assert_array_equal(found[wanted.columns], wanted)


@pytest.mark.parametrize("days", [300, 2, 1])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_series_is_read_under_its_own_name(layout, days, file):
    assert_same(read_book(file(LAYOUTS[layout](BOOK[-days:]))), BOOK[-days:])


def test_a_symbol_may_be_spelt_two_ways(file):
    long = stacked(BOOK)
    long.loc[0, "Symbol"] = "low"
    assert_same(read_book(file(long.to_csv(index=False))), BOOK)


@pytest.mark.parametrize("days", [300, 30, 1])
@pytest.mark.parametrize(
    "names",
    [
        ["Size", "Value", "Momentum"],
        ["Size Index", "Value Index", "Momentum Index"],
        ["Close Brothers", "Barclays", "Lloyds"],
        ["LOW.Adjusted", "KO.Adjusted", "OPEN.Adjusted"],
        ["High Grade Close", "Volkswagen Close", "Opendoor Close"],
        ["KO_Adj Close", "Gold_Price", "Tin"],
        ["MSCI", "MSCI Value", "MSCI High Dividend"],
        ["LOW", "OPEN", "Value"],
    ],
    ids="/".join,
)
def test_every_column_of_prices_is_an_asset_whatever_its_words(names, days, file):
    table = (100 * WHOLE[:days] / WHOLE.iloc[0]).round(2).set_axis(names, axis=1)
    assert_same(read_book(path := file(table.to_csv())), table)
    with pytest.raises(ValueError, match="column="):
        read_prices(path)


FIGURES = {"Adj Close": BOOK, "Close": 2 * BOOK, "Low": 1.9 * BOOK, "Volume": (1e5 * BOOK).round()}
BARS = pd.concat(FIGURES, axis=1)


@pytest.mark.parametrize(
    "table, name",
    [
        (BARS, "{}"),
        (BARS.swaplevel(axis=1).sort_index(axis=1), "{}"),
        (BARS.set_axis([f"{x}.{figure}" for figure, x in BARS], axis=1), "{}.Adj Close"),
        (BARS.set_axis([f"{figure}_{x}" for figure, x in BARS], axis=1), "Adj Close_{}"),
    ],
)
def test_an_assets_other_figures_are_left_out_and_named(table, name, file):
    with pytest.warns(UserWarning, match="left out the columns .*Volume"):
        assert_same(read_book(file(table.to_csv())), BOOK.rename(columns=name.format))


def test_counts_texts_and_footnotes_are_no_series(file):
    table = WHOLE.assign(number=range(1, 301), reference=[f"{n}/B/20" for n in range(300)])
    heading, *rows = table.to_csv(sep=";", decimal=",").splitlines()
    text = "\n".join([heading, ";one;two;three", *rows, "units;1;1;100;;"])
    with pytest.warns(UserWarning, match="columns 'number', 'reference'|row 303, which hold no"):
        assert_same(read_book(file(text)), WHOLE)


def test_a_series_that_is_alone_takes_its_heading_or_else_its_files_name(file, tmp_path):
    bars = pd.DataFrame({x: BOOK["LOW"] for x in ("Open", "High", "Low", "Close", "Volume")})
    bars.to_csv(tmp_path / "BRK.B.csv.gz")
    lone = [file(BOOK["NA"].rename(x).dropna().to_csv(), f"{x}s.csv") for x in ("KO", "Kurs")]
    table = read_book(tmp_path / "BRK.B.csv.gz", *lone)
    assert_same(table, BOOK[["LOW", "NA", "NA"]].set_axis(["BRK.B", "KO", "Kurss"], axis=1))
    with pytest.raises(ValueError, match="Several series are called 'KO'"):
        read_book(lone[0], lone[0])
    with pytest.raises(ValueError, match="not clear which column"):
        read_book(file(bars.drop(columns="Close").to_csv()))
    with pytest.warns(UserWarning, match="left out the columns 'Index'"):
        assert list(read_book(file(bars.assign(Index=BOOK["NA"]).to_csv()))) == ["book"]


@pytest.mark.parametrize("layout", ["a column each", "a figure above", "stacked by date"])
def test_a_bad_series_is_named_and_leaves_the_others(layout, file):
    book = BOOK.astype(object)
    book.iloc[0, 0] = "#REF!"
    with pytest.warns(UserWarning, match=r"'LOW' is left out.* in row \d, '#REF!'"):
        assert_same(read_book(file(LAYOUTS[layout](book))), BOOK.iloc[:, 1:].dropna(how="all"))


def test_a_failed_download_is_named(file):
    table = pd.concat(
        {"Close": BOOK.assign(GONE=np.nan), "Adj Close": BOOK[[]].assign(GONE=np.nan)}, axis=1
    )
    with pytest.warns(UserWarning, match="'GONE' is left out.* holds no prices"):
        assert_same(read_book(file(table.to_csv())), BOOK)


@pytest.mark.parametrize("form", ["%b %Y", "%B %Y", "%Y-%m", "%YM%m"])
def test_a_month_needs_no_day(form, file):
    months = WHOLE[:30].set_axis(pd.date_range("2019-01-01", periods=30, freq="MS"))
    assert_same(read_book(file(months[::-1].to_csv(date_format=form))), months)


@pytest.mark.parametrize(
    "text",
    [
        "KO,0.045\n0700,-0.2\nA B,0.5",
        "KO,0.045,\n0700,-0.2,\nA B,0.5,",
        "Weight,Ticker\n0.045,KO\n-0.2,0700\n0.5,A B",
        ",0\nKO,0.045\n0700,-0.2\nA B,0.5",
        "My book\n\nname;share\nKO;0,045\n0700;-0,2\nA B;0,5",
        "Ticker,Weight (%)\nKO,4.5\n0700,-20\nA B,50",
        "Ticker\tWeight\nKO\t4.5%\n0700\t(20)%\nA B\t50 %",
        "Stock,Weight\nKO,4.5\n0700,-20\nA B,50\nCash,65.5\nTotal,100",
        ",Name,Ticker,Shares,Weight\n0,Cola,KO,100,0.045\n1,Ten,0700,-5,-0.2\n2,Ab,A B,7,0.5",
        "KO,T0700,A B\n0.045,-0.2,0.5",
    ],
)
def test_weights_are_shares_of_value(text, file):
    found = read_weights(file(text)).rename({"T0700": "0700"})
    assert found.to_dict() == pytest.approx({"KO": 0.045, "0700": -0.2, "A B": 0.5})


@pytest.mark.parametrize(
    "text, message",
    [
        ('Ticker,Shares\nKO,"1,200"\nPEP,"2,500"', "numbers of shares or amounts"),
        ('KO,"1,200"\nPEP,"2,500"', "not a name and a share"),
        ("KO,1200\nPEP,2500", "sum to 3700"),
        ("Ticker,Weight (%)\nKO,0.45\nPEP,0.2", "may be a share or a percentage"),
        ("KO,0.5\nKO,0.5", "named twice"),
        ("KO,0.5\nPEP,\nJPM,0.2", "'PEP ' is not a name and a share"),
        ("Ticker,Old,New\nKO,0.5,0.4\nPEP,0.5,0.6", "which column holds the weights"),
        ("Ticker,Weight\nKO,soon\nPEP,0.5\nJPM,0.2", "'KO soon' is not a name and a share"),
        ("KO,#N/A\nPEP,0.5\nJPM,0.2", "'KO #N/A' is not a name and a share"),
        ("nothing here", "no row with a name and a weight"),
    ],
)
def test_what_cannot_be_weights_is_refused(text, message, file):
    with pytest.raises(ValueError, match=message):
        read_weights(file(text))
