"""A book from evening to evening: what it takes in, what it holds back, and its ledger."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from market import BETAS, COVARIANCE, DATES, NAMES, PRICES, book_of, limit
from matplotlib import pyplot
from scipy import stats

import pymc_sve as sve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HELD, OTHER = {"A": 0.5, "B": 0.5}, {"C": 1.0, "D": -0.5}
STORED = Path(__file__).parent.parent / "stored"
OLD = PRICES[:1100]


@pytest.fixture
def book(fits):
    fitted = book_of(OLD, weights=HELD)
    fits.clear()
    return fitted


def rows(book, series="portfolio"):
    return book.ledger.query("series == @series").set_index("date")


def stored(book, folder):
    book.save(folder)
    return sve.Book.load(folder)


def moved(name, day, factor, prices=PRICES):
    """From this day on."""
    return prices.assign(**{name: prices[name] * np.where(prices.index >= DATES[day], factor, 1)})


@pytest.mark.parametrize(
    "given",
    [
        lambda day: PRICES[: day + 1],
        lambda day: PRICES[day : day + 1],
        lambda day: PRICES[day - 1 : day + 1] * 0.97**day,
        lambda day: PRICES[day - 9 : day + 1][::-1].round(3),
        lambda day: PRICES[day - 6 : day + 1].resample("D").ffill(),
    ],
    ids=["all", "today's alone", "adjusted each day", "rounded, newest first", "filled weekends"],
)
@pytest.mark.lengthy
def test_any_part_of_the_history_will_do(given, book, fits):
    for day in range(1100, 1106):
        book.update(given(day))
    assert not fits
    whole = book_of(PRICES[:1106])
    assert limit(book, OTHER) == pytest.approx(limit(whole, OTHER), rel=1e-3)
    wanted = -100 * PRICES[1098:1106].pct_change()[1:]
    np.testing.assert_allclose(rows(book, "C")["loss"], wanted["C"], atol=0.01)


def test_each_loss_meets_the_weights_and_the_limit_that_stood_before_it(book):
    stood = limit(book, HELD)
    prices = moved("A", 1100, 1 - 2.5 * stood)[:1101]
    book.update(prices, weights=OTHER)
    later = limit(book, OTHER)
    book.update(moved("A", 1100, 1 - 2.5 * stood)[:1102])
    ledger, returns = rows(book)[1:], prices.pct_change().iloc[-1]
    assert [json.loads(x) for x in ledger["weights"]] == [HELD, OTHER]
    np.testing.assert_allclose(ledger["limit"], [100 * stood, 100 * later])
    assert ledger["loss"].iloc[0] == pytest.approx(-50 * (returns["A"] + returns["B"]))
    assert list(ledger["breach"]) == [True, False]


def test_a_batch_has_the_rows_of_its_days_one_by_one(book):
    prices, daily = moved("A", 1103, 0.9), book_of(OLD, weights=HELD)
    book.update(prices[:1108])
    for day in range(1100, 1108):
        daily.update(prices[day : day + 1])
    assert rows(book)["breach"][DATES[1103]] and rows(book, "A")["breach"][DATES[1103]]
    for name in ("portfolio", "A"):
        pd.testing.assert_frame_equal(rows(book, name), rows(daily, name), rtol=1e-4)


def test_a_holiday_leaves_the_others_row_and_widens_the_next_limit(book):
    prices = PRICES[:1102].copy()
    prices.iloc[1100] = prices.iloc[1099] * [np.nan, 0.999, 1.001, 1.0001, 0.9999]
    book.update(prices)
    ledger = rows(book)
    returns = prices.ffill().pct_change()[-2:]
    np.testing.assert_allclose(ledger["loss"][1:], -50 * (returns["A"] + returns["B"]))
    # Its own part of the variance counts twice, and the market has been seen not to move.
    usual = COVARIANCE[:2, :2].sum()
    wider = (1 + (COVARIANCE[0, 0] - COVARIANCE[0].mean() ** 2 / COVARIANCE.mean()) / usual) ** 0.5
    assert ledger["limit"].iloc[2] / ledger["limit"].iloc[1] == pytest.approx(wider, abs=0.05)


def test_a_correction_adds_rows_and_rewrites_none(book, fits, tmp_path):
    wrong = PRICES[:1105].copy()
    wrong.iloc[1102, 0] *= 0.9
    book.update(wrong)
    book.save(tmp_path)
    before = (tmp_path / "ledger.csv").read_bytes()
    breaches = book.coverage()["breaches"]["A", 0.01]
    book.update(PRICES[1095:1105])
    book.save(tmp_path)
    assert (tmp_path / "ledger.csv").read_bytes().startswith(before)
    added = book.ledger.query("note == 'correction'")
    assert sorted(added["series"]) == ["A", "A", "portfolio", "portfolio"]
    assert list(added.query("series == 'A'")["date"]) == list(DATES[1102:1104])
    assert book.coverage()["breaches"]["A", 0.01] == breaches - 1 and sorted(fits) == ["", "A"]


@pytest.mark.lengthy
def test_coverage_is_the_exact_test_of_the_ledgers_breaches():
    book = book_of(PRICES[:900], weights=HELD, probability=[0.01, 0.05])
    book.update(PRICES)
    table = book.coverage()
    for p in (0.01, 0.05):
        own = rows(book).query("probability == @p")
        count, row = int((own["loss"] > own["limit"]).sum()), table.loc["portfolio", p]
        assert (row["days"], row["breaches"]) == (301, count)
        assert row["coverage_p_value"] == stats.binomtest(count, 301, p).pvalue > 1e-3
    ax = sve.plot_ledger(book.ledger)
    assert f"{count} above" in ax.get_legend().get_texts()[1].get_text()
    pyplot.close("all")


SPLIT = moved("C", 1101, 2 / 3)


@pytest.mark.parametrize(
    "mend",
    [
        lambda book: book.update(2 / 3 * PRICES[["C"]][1095:1104]),
        lambda book: book.update(2 / 3 * PRICES[["C"]][1100:1104]),
        lambda book: book.update(PRICES[1101:1104]),
    ],
    ids=["adjusted", "adjusted from the day before", "a run of bad ticks, corrected"],
)
def test_a_split_waits_until_it_is_mended(mend, book, fits, tmp_path):
    book.update(PRICES[:1101], weights=OTHER)
    for day in (1101, 1102, 1103):
        with pytest.warns(UserWarning, match=rf"^C: .* -3\d% on {DATES[1101].date()}"):
            statuses = book.update(SPLIT[day : day + 1])["status"]
        book = stored(book, tmp_path)
        assert list(statuses[statuses == "check data"].index) == ["C"]
        table = book.table().set_index("series")
        assert (
            table["status"]["portfolio"] == "check data"
            and table.loc["C"].isna()["value_at_risk_1"]
        )
    with pytest.warns(UserWarning, match="latest prices of 'C' were not taken in"):
        book.risk(OTHER)
    assert set(mend(book)["status"]) <= {"updated", "fitted"} and not fits
    assert limit(book, OTHER) == pytest.approx(limit(book_of(PRICES[:1104]), OTHER), rel=0.02)
    final = rows(book)[lambda x: ~x.index.duplicated(keep="last")].sort_index()["loss"][-3:]
    np.testing.assert_allclose(
        final, -100 * PRICES[1100:1104].pct_change()[1:] @ [0, 0, 1, -0.5, 0], atol=0.3
    )


def test_a_real_fall_is_accepted_and_a_bad_tick_may_be_left_out(book):
    tick = PRICES[:1103].copy()
    tick.iloc[1101, 1] *= 10
    with pytest.warns(UserWarning, match="^[BC]: .* a split or a bad tick"):
        book.update(moved("C", 1101, 2 / 3, tick))
    statuses = book.update(tick[["B"]].drop(DATES[1101]), accept="C")["status"]
    assert "check data" not in set(statuses)
    assert rows(book, "C")["breach"][DATES[1101]] and DATES[1101] not in rows(book, "B").index


@pytest.mark.parametrize("market", [None, "A"])
def test_a_crash_of_the_whole_market_goes_straight_in_and_other_units_do_not(market):
    book, prices = book_of(OLD, market=market), PRICES[:1101].copy()
    prices.iloc[-1] = prices.iloc[-2] * np.exp(-0.22 * BETAS)
    assert set(book.update(prices)["status"]) == {"updated"}
    with pytest.warns(UserWarning, match="a split or a bad tick"):
        assert set(book.update(prices[-1:].shift(1, "B") / 100)["status"]) == {"check data"}


def test_a_restatement_that_brings_a_split_waits_too(book, fits):
    with pytest.warns(UserWarning, match=f"^C: .* on {DATES[900].date()}"):
        book.update(moved("C", 900, 0.5)[:1101])
    assert not fits


def test_an_older_file_or_book_rewinds_nothing(book, tmp_path):
    earlier = stored(book, tmp_path)
    book.update(PRICES[:1110])
    book.save(tmp_path)
    with pytest.warns(UserWarning, match="before those in the book, and so change nothing"):
        book.update(1.1 * OLD)
    assert book.end == DATES[1109] and book.ledger.equals(sve.Book.load(tmp_path).ledger)
    for other in (earlier, book_of(OLD[["A", "B"]])):
        with pytest.raises(ValueError, match="another book, or a later state"):
            other.save(tmp_path)


def test_a_new_member_restates_nothing(fits):
    book = book_of(OLD[NAMES[:4]])
    before, _ = limit(book, HELD), fits.clear()
    book.update(OLD)
    assert fits == ["E"] and limit(book, HELD) == pytest.approx(before, rel=0.01)


def test_a_saved_book_answers_alike_and_a_damaged_one_keeps_its_history(book, fits, tmp_path):
    loaded = stored(book, tmp_path / "first")
    assert loaded.risk(OTHER).identical(book.risk(OTHER)) and loaded.table().equals(book.table())
    loaded.save(tmp_path)
    (tmp_path / "book/book.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match="rebuilt from its trackers"):
        rebuilt = sve.Book.load(tmp_path)
    for each in (rebuilt, book):
        each.update(PRICES[1100:1101])
    assert limit(rebuilt, OTHER) == pytest.approx(limit(book, OTHER), rel=0.04) and not fits
    (tmp_path / "ledger.csv").write_text("date;series\n1;2")
    with pytest.warns(UserWarning, match="rebuilt"):
        rebuilt = sve.Book.load(tmp_path)
    with pytest.raises(ValueError, match=r"ledger\.csv was changed or damaged"):
        rebuilt.update(PRICES)


def test_names_stay_text_in_the_ledger_and_on_the_disk(tmp_path):
    risky = ["=1+1", "+x", "@SUM(A1)", "\t=1", "0700", "1E5", "3/4", "TRUE", "MAR1", "'x"]
    plain = ["KO", "ko", "NA", "7203.T", 'a,"b"\nc', "日経", "../../x", "CON", "MAR", "x" * 999]
    book = book_of(pd.DataFrame({x: PRICES["A"][:200] for x in risky + plain}))
    loaded = stored(book, tmp_path)
    cells = pd.read_csv(tmp_path / "ledger.csv", dtype=str, keep_default_na=False)["series"]
    assert list(cells) == [f"'{x}" for x in risky] + plain
    assert list(loaded.ledger["series"]) == loaded.series == risky + plain
    assert len({x.name.lower() for x in tmp_path.glob("*.npz")}) == len(risky + plain)


def test_a_worker_of_another_version_is_refused(monkeypatch):
    class Older(ThreadPoolExecutor):
        def submit(self, function, caller, *arguments):
            return super().submit(function, ("0.1.0", caller[1]), *arguments)

    with Older(1) as pool, pytest.raises(RuntimeError, match=r"0\.1\.0.* Install the same"):
        book_of(executor=pool)


@pytest.mark.parametrize(
    "prices, options, message",
    [
        (PRICES["A"], {}, "must be a DataFrame"),
        (PRICES.reset_index(drop=True), {}, "dates as the index"),
        (PRICES[["A", "A"]], {}, "one name of its own"),
        (PRICES.pct_change(), {}, "not returns"),
        (PRICES[:5], {}, "too few to fit"),
        (PRICES, {"market": "Z"}, "No series is called 'Z'"),
        (PRICES, {"weights": {"Z": 1}}, "The weights name 'Z'"),
        (PRICES, {"window": 5}, "at least 20"),
        (PRICES.rename(columns={"E": "portfolio"}), {"weights": HELD}, "Rename it"),
    ],
)
def test_what_is_no_book_is_refused_before_any_fit(prices, options, message, fits):
    with pytest.raises((TypeError, ValueError), match=message):
        book_of(prices, **options)
    assert not fits


def test_a_book_of_format_1_opens_and_goes_on(tmp_path):
    """It has the first 130 days of A and B, with the weights HELD. B's last price waits."""
    book = sve.Book.load(shutil.copytree(STORED / "book/format1", tmp_path / "book"))
    assert book.series == ["A", "B"] and book.end == DATES[129]
    table = book.table().set_index("series")
    assert list(table["status"]) == ["updated", "check data", "check data"]
    book.update(PRICES[["A", "B"]][127:131])
    assert rows(book)["limit"][DATES[130]] == pytest.approx(
        table["value_at_risk_1"]["portfolio"], rel=0.03
    )
    assert set(book.table()["status"]) == {"updated"}


def test_a_new_book_of_a_few_days_is_not_marked_as_well():
    assert set(book_of(PRICES[:14], weights=HELD).table()["status"]) == {"short history"}
