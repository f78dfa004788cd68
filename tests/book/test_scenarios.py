"""The risk of any weights, beside a law that is known.

A beta or a remainder's size is worth about 170 days. That gives a deviation an error of 5%, and a
correlation one of 0.077. Each is held to three times its error.
"""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from market import (
    BETAS,
    COVARIANCE,
    DATES,
    NAMES,
    PRICES,
    STEPS,
    Z,
    book_of,
    limit,
    true_limit,
    true_losses,
)
from matplotlib import pyplot

import pymc_sve as sve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ERROR, OF_A_CORRELATION = 0.15, 0.23
SPREAD = dict.fromkeys(NAMES, 0.2)
PORTFOLIOS = {
    "spread": SPREAD,
    "concentrated": {"C": 0.8, "B": 0.2},
    "a pair within a sector": {"A": 1.0, "E": -1.0},
    "short, with cash": {"D": -0.3, "B": -0.2},
}


@pytest.mark.parametrize("weights", PORTFOLIOS.values(), ids=PORTFOLIOS)
def test_the_risk_and_its_parts_are_those_of_the_true_law(weights):
    found = book_of().risk(weights, horizon=[1, 10, 30], probability=[0.01, 0.05])
    for horizon in (1, 10, 30):
        losses = true_losses(weights, horizon)
        for p in (0.01, 0.05):
            one, total = found.sel(horizon=horizon, probability=p), losses.sum(axis=1)
            tail = losses[total > (cut := np.quantile(total, 1 - p))].mean(axis=0)
            assert float(one["value_at_risk"]) == pytest.approx(cut, rel=ERROR)
            assert float(one["expected_shortfall"]) == pytest.approx(tail.sum(), rel=ERROR)
            parts = one["component_expected_shortfall"].to_series().reindex(NAMES, fill_value=0)
            alone = (
                np.abs([weights.get(x, 0) for x in NAMES])
                * (horizon * COVARIANCE.diagonal()) ** 0.5
            )
            assert np.all(np.abs(parts - tail) <= OF_A_CORRELATION * 2.7 * alone)
    for measure in ("value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(found[f"component_{measure}"].sum("series"), found[measure])


def test_over_many_dates_the_limit_has_no_bias_but_its_allowance_for_heavy_tails(monkeypatch):
    monkeypatch.setattr("pymc_sve._book.scenarios._SIZE_NOISE", 0.0)
    # The law that these days happen to show is some 3% from the true one.
    seen = np.cov(STEPS[300:].T)
    truths = [np.quantile(true_losses(x, 1, seen).sum(axis=1), 0.99) for x in PORTFOLIOS.values()]
    books = [book_of(PRICES[:end]) for end in range(400, 1201, 100)]
    ratios = np.divide([[limit(book, x) for x in PORTFOLIOS.values()] for book in books], truths)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=ERROR / 9**0.5)


def test_standard_errors_are_the_spread_between_seeds():
    found = [
        sve.Book.fit(PRICES, random_seed=x).risk(PORTFOLIOS["a pair within a sector"])
        for x in range(20)
    ]
    for name in ("value_at_risk", "expected_shortfall", "component_value_at_risk"):
        spread = np.std([x[name] for x in found], axis=0, ddof=1)
        # They also allow for the trackers' own simulations, which these books share.
        assert np.all(
            np.abs(np.log(np.mean([x[f"{name}_mcse"] for x in found], axis=0) / spread)) < 0.7
        )


def test_one_holding_has_its_own_trackers_risk(fits):
    alone = book_of(PRICES[["C"]])
    assert fits == ["C"]
    size = np.sqrt(np.mean(np.diff(np.log(PRICES["C"][:1000])) ** 2))
    for book in (alone, book_of()):
        assert limit(book, {"C": 0.5}, horizon=4) == pytest.approx(-np.expm1(-2 * Z * size) / 2)
        assert limit(book, {"C": -1, "cash": 2}) == pytest.approx(np.expm1(Z * size))
    assert limit(alone, {"C": 0}) == 0


WITH_ONE = {"A": 0.5, "B": 0.49, "C": 0.01}


def weekly(prices):
    return prices.assign(C=prices["C"][prices.index.day_of_week == 2])


def as_a_coin(prices):
    days = pd.date_range(DATES[0], DATES[-1])
    coin = 50 * np.exp(np.random.default_rng(2).normal(0, 0.03, len(days)).cumsum())
    return prices.reindex(days).ffill().assign(C=coin)


@pytest.mark.parametrize(
    "change, note",
    [
        (weekly, "'C' come less often"),
        (lambda x: weekly(x).ffill(), "'C' come less often"),
        (lambda x: x.assign(C=x["C"][-20:]), "'C' is too short to trust"),
        (lambda x: x.assign(C=x["C"][-3:]), "'C' is too short to trust"),
        (lambda x: x.assign(C=x["C"][:-30]), "no recent price of 'C'"),
        (lambda x: x.assign(C=x["C"].drop(DATES[-2::-25])), None),
        (as_a_coin, None),
    ],
    ids=["weekly", "weekly and filled", "new", "too new to fit", "delisted", "holidays", "a coin"],
)
def test_a_small_holding_does_not_decide_the_portfolios_risk(change, note):
    with warnings.catch_warnings(action="ignore"):  # Of a series that has no fit.
        wanted, book = limit(book_of(), WITH_ONE), book_of(change(PRICES))
    with pytest.warns(UserWarning, match=note) if note else nullcontext():
        assert limit(book, WITH_ONE) == pytest.approx(wanted, rel=0.04)
    assert book.end == DATES[-1]


def test_losses_run_from_the_last_price_and_hold_the_markets_move_since():
    prices = PRICES.copy()
    prices.iloc[-1] = prices.iloc[-2] * np.exp(-0.05 * BETAS)
    prices.iloc[-1, 2] = np.nan
    size = (COVARIANCE[2, 2] + 0.02**2) ** 0.5
    wanted = -np.expm1(-0.05 * BETAS[2] - Z * size)
    assert limit(book_of(prices), {"C": 1}) == pytest.approx(wanted, rel=ERROR)
    # A weekly fund's risk is that of a day on the evening of its price, and not of a week.
    priced = book_of(weekly(PRICES)[:-2])
    assert priced.end.day_of_week == 2
    with pytest.warns(UserWarning, match="come less often"):
        assert limit(priced, {"C": 1}) == pytest.approx(true_limit({"C": 1}), rel=ERROR)


def test_a_coins_weekend_counts_before_a_monday():
    prices = as_a_coin(PRICES)
    for end, days in [(DATES[-1], 3), (DATES[-2], 1)]:
        wanted = -np.expm1(-Z * 0.03 * days**0.5)
        assert limit(book_of(prices[:end]), {"C": 1}) == pytest.approx(wanted, rel=ERROR)


def test_markets_that_close_at_other_hours_move_together_over_longer_horizons():
    rng = np.random.default_rng(3)
    halves = rng.normal(0, 0.01 / 2**0.5, 2 * len(DATES) + 1).cumsum()
    prices = pd.DataFrame({"east": halves[:-1:2], "west": halves[1::2]}, DATES)
    book, pair = book_of(np.exp(prices)), {"east": 1, "west": -1}
    # The pair's true risk is that of one day at any horizon. Independent days would give 3.2 times.
    assert limit(book, pair, horizon=10) < 2 * limit(book, pair)


def test_closes_that_are_stamped_at_other_hours_belong_to_one_day():
    stamped = pd.concat(
        [PRICES[x].shift(9 + n, "h") for n, x in enumerate(NAMES)], axis=1, sort=True
    )
    assert limit(book_of(stamped.tz_localize("UTC")), SPREAD) == limit(book_of(), SPREAD)


def test_a_named_market_needs_no_fit_of_its_own(fits):
    index = np.exp(np.log(PRICES).mean(axis=1)).rename("index")
    books = book_of(market=index), book_of(PRICES.join(index), market="index")
    assert sorted(fits) == sorted([*NAMES, "index"] * 2)
    assert limit(books[0], SPREAD) == limit(books[1], SPREAD)
    assert limit(books[0], SPREAD) == pytest.approx(true_limit(SPREAD), rel=ERROR)


@pytest.mark.parametrize(
    "weights, options, message",
    [
        ({"A": 60, "B": 40}, {}, "sum to 100"),
        ({"Z": 1}, {}, "The weights name 'Z'"),
        ({"A": np.nan}, {}, "Give 'A' one weight"),
        (pd.Series([0.5, 0.5], ["A", "A"]), {}, "Give 'A' one weight"),
        ([0.2] * 5, {}, "shares by name"),
        (SPREAD, {"horizon": 251}, "at most 250"),
        (SPREAD, {"horizon": 0}, "at least 1"),
        (SPREAD, {"probability": 0.99}, "For 99% VaR give 0.01"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(weights, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        book_of().risk(weights, **options)


def test_the_plot_has_a_bar_for_each_part():
    names = {"A": "$x^$"}
    risk = book_of(PRICES.rename(columns=names)).risk({"$x^$": 0.7, "B": -0.2, "C": 0.5})
    ax = sve.plot_contributions(risk)
    ax.figure.canvas.draw()
    widths = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(widths, 100 * np.sort(risk["component_expected_shortfall"])[::-1])
    pyplot.close("all")
