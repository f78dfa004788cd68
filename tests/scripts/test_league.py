"""The league is fair to its rivals."""

import os
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from scipy import stats

from pymc_sve import log_returns

with patch.dict(os.environ):  # They would hold every later test to one thread.
    from studies import league, rolling


def test_windows_adjoin_and_predict_only_later_days():
    last, first = rolling.windows(pd.Series(np.arange(2100)))
    assert [*first.old, *first.new, *last.new] == list(range(100, 2100))
    assert list(last.old) == list(range(600, 1600))


@pytest.mark.parametrize("name", [name for name in league.MODELS if "GARCH" in name])
@pytest.mark.lengthy
def test_a_rival_scores_a_density_of_the_day_from_the_past_alone(name):
    old, new = next(rolling.windows(100 * log_returns(sp500.load()["Adj Close"])))
    grid = stats.t.ppf(np.linspace(1e-4, 1 - 1e-4, 25), 3)
    rows = np.array(
        [
            league.MODELS[name](rolling.Window(old * 3, 3 * pd.concat([new[:4], 0 * new[4:5] + x])))
            for x in grid
        ]
    )
    np.testing.assert_allclose(np.ptp(rows[:, :-1], axis=0), 0, atol=1e-3)
    # The grid is even in the distribution function of t, so this integrates over the last return.
    mass = np.trapezoid(3 * np.exp(rows[:, -1, 0]) / stats.t.pdf(grid, 3), dx=1 / 24)
    assert mass == pytest.approx(1, abs=0.03)
    assert rows[0, -1, 1:].all() and not rows[12:, -1, 1:].any()


def test_standings_by_hand():
    dates = pd.to_datetime(["2020-01-01", "2020-04-01"])
    scores = {
        league.BENCHMARK: {"calm": [-1, -2], "wild": [-3, -3]},
        league.OURS: {"calm": [-0.9, -1.7], "wild": [-3, -3]},
        "brittle": {"calm": [-0.5, -1.5], "wild": [-3, -7]},
    }
    daily = pd.concat(
        pd.DataFrame(dict(zip(league.COLUMNS, [days, 0, [1, 0]], strict=True)), dates)
        .rename_axis("date")
        .assign(model=model, series=series, window="first")
        for model, own in scores.items()
        for series, days in own.items()
    )
    table = league.standings(daily)[0]
    assert list(table.index) == [league.OURS, league.BENCHMARK, "brittle"]
    np.testing.assert_allclose(table["mean"], [0.1, 0, -0.75])
    np.testing.assert_allclose(table["sound mean"], [0.2, 0, 0.5])
    assert list(table["breakdowns"]) == [0, 0, 1]
    # Each quarter's gains, over both series, are 0.1 from their mean.
    assert table.loc[league.OURS, "error"] == pytest.approx(np.hypot(0.1, 0.1) / 4)
