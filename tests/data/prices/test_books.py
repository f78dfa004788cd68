"""Files that hold several series."""

import numpy as np
import pandas as pd
import pytest

from pymc_sve._data.prices.books import list_series
from pymc_sve._data.prices.cells import Hints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES = pd.bdate_range("2020-01-01", periods=300, name="Date")
STEPS = np.random.default_rng(0).normal(0, 0.02, (300, 3))
BOOK = pd.DataFrame([20, 50, 130] * np.exp(STEPS.cumsum(axis=0)), DATES, ["LOW", "0700", "NA"])
BOOK = BOOK.round(3)
BOOK.iloc[:250, 1] = BOOK.iloc[280, 2] = np.nan
LONG = BOOK.rename_axis(columns="Symbol").stack().dropna().rename("Close").reset_index()
LAYOUTS = {
    "a column each": BOOK.to_csv,
    "decimal commas": lambda file: BOOK.to_csv(file, sep=";", decimal=","),
    "row numbers": lambda file: BOOK.reset_index().to_csv(file),
    "two header rows": pd.concat({"Close": BOOK, "Volume": (1e5 * BOOK).round()}, axis=1).to_csv,
    "stacked by date": lambda file: LONG.assign(Volume=1000).to_csv(file, index=False),
    "a symbol spelt two ways": lambda file: LONG.assign(
        Symbol=LONG["Symbol"].mask(LONG.index == 0, "low")
    ).to_csv(file, index=False),
    "stacked by symbol": lambda file: LONG.sort_values(["Symbol", "Date"]).to_csv(
        file, index=False
    ),
}


def listed(file):
    return dict(list_series(file, Hints(None, None, None, None), None, None, None))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_series_is_read_under_its_own_name(layout, tmp_path):
    LAYOUTS[layout](tmp_path / "book.csv")
    series = listed(tmp_path / "book.csv")
    assert sorted(series) == sorted(BOOK)
    for name, read in series.items():
        assert read().to_dict() == BOOK[name].dropna().to_dict()


def test_one_series_takes_its_files_name(tmp_path):
    bars = pd.DataFrame({x: BOOK["LOW"] for x in ("Open", "High", "Low", "Close", "Volume")})
    bars.to_csv(tmp_path / "BRK.B.csv.gz")
    assert list(listed(tmp_path / "BRK.B.csv.gz")) == ["BRK.B"]
    bars.drop(columns="Close").to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="not clear which column"):
        listed(tmp_path / "a.csv")["a"]()


def test_one_bad_column_leaves_the_others(tmp_path):
    book = BOOK.assign(empty=np.nan).astype(object)
    book.iloc[7, 0] = "1x2"
    book.to_csv(tmp_path / "book.csv")
    series = listed(tmp_path / "book.csv")
    assert len(series["NA"]()) == 299
    for name, message in (("LOW", "in row 9, '1x2' under 'LOW'"), ("empty", "holds no prices")):
        with pytest.raises(ValueError, match=message):
            series[name]()
