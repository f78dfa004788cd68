"""Annual figures and dates: `describe`, forecasts and their plots."""

from copy import deepcopy
from functools import cache
from itertools import pairwise

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from helpers import LOG_TRUTH, OBSERVATIONS, TRUTH, build, sample
from matplotlib.dates import date2num
from matplotlib.figure import Figure

import pymc_sve as sve

DAYS = pd.bdate_range("2021-01-04", periods=60)
NOISE = pd.Series(np.random.default_rng(0).standard_normal(60), DAYS)
MODELS = {"theta": sve.sve_log_volatility, "kappa": sve.sve_stochastic_volatility}


def fit(data=NOISE, draws=4, **values):
    """With no updates to speak of, since nothing here rests on the posterior."""
    model, _ = build(data, MODELS["theta" if "theta" in values else "kappa"], **values)
    trace = sample(model, draws, tune=0, chains=1, step={"particles": 16, "updates": 1})
    return {"idata": trace, "model": model}


@cache
def rough():
    return fit(draws=50, **LOG_TRUTH | {"nu": None}, kernel=sve.RoughKernel(0.2))


@pytest.mark.lengthy
def test_the_textbook_model_has_its_closed_forms():
    one = fit(**LOG_TRUTH, kernel=sve.RoughKernel(0.5), level=0, scheme="euler")
    table, phi = sve.describe(**one), 1 - LOG_TRUTH["lam"]
    variance = LOG_TRUTH["theta"] * np.exp(LOG_TRUTH["nu"] ** 2 / (1 - phi**2) / 2)
    last = one["idata"]["posterior"]["volatility"].values[0, :, -1]
    assert table["95%"]["volatility_now"] == pytest.approx(last.max() * 252**0.5)
    expected = {
        "volatility_long_run": (252 * variance) ** 0.5,
        "half_life": np.log(0.5) / np.log(phi),
        "half_life_days": np.log(0.5) / np.log(phi) * 365.25 / 252,
        "theta": 0.6e-4 * 252,
        "r": 0.05e-2 * 252,
        "periods_per_year": 252,
    }
    assert table["median"][list(expected)].to_dict() == pytest.approx(expected)
    assert table["unit"]["periods_per_year"] == "the dates show 5 days a week"
    assert "from percent returns" in table["unit"]["volatility_now"]
    still = fit(**LOG_TRUTH | {"lam": 0.0}, kernel=sve.RoughKernel(0.5), level=0)
    assert np.isinf(sve.describe(**still)["median"][["half_life", "volatility_long_run"]]).all()


@pytest.mark.parametrize(
    "values, kernel, formula",
    [
        (LOG_TRUTH | {"V0": 0.6}, sve.RoughKernel(0.3), oracle.rough(0.3)),
        (LOG_TRUTH | {"V0": 0.6, "nu": 0.4}, sve.PowerKernel(), oracle.power()),
        (TRUTH | {"nu": 1.2}, sve.RoughKernel(0.3), oracle.rough(0.3)),  # V is often negative.
    ],
)
@pytest.mark.lengthy
def test_the_long_run_is_that_of_the_direct_sum(values, kernel, formula):
    level = int("kappa" in values)
    one = fit(draws=100, **values | {"r": None}, kernel=kernel, level=level)
    # Draws that differ are simulated apart, which shows the simulation's error.
    one["idata"]["posterior"]["r"].values[0] = np.linspace(0, 0.1, 100)
    table = sve.describe(**one)
    w = oracle.increments(np.random.default_rng(0), 4000, 120, level)
    V, _, variance = oracle.direct_sum(values, formula, w, level)
    low, median, high = table.loc["volatility_long_run", ["5%", "median", "95%"]] ** 2 / 252
    error = 1.25 * (high - low) / 3.29 / 100**0.5  # of a median
    oracle.assert_agree((median, error), oracle.mean_and_error(variance[:, 60:].mean(axis=1)))
    state = V[:, 60:] - 1
    if "theta" in values:
        # At level 0 a period's variance is its one step's.
        state = np.log(variance / 0.6)[:, 60:] - oracle.unseen_variance(values, formula, 0) / 2
    lag, part = divmod(table["median"]["half_life"], 1)
    products = [(state[:, :40] * state[:, k : k + 40]).mean(axis=1) for k in range(int(lag) + 2)]
    excess = (1 - part) * products[-2] + part * products[-1] - products[0] / 2
    # The chord between two lags is within 1% of the curve.
    oracle.assert_agree(oracle.mean_and_error(excess), (0, 0.0025 * products[0].mean()))


@pytest.mark.parametrize("nu, stays_positive", [(0.1, True), (1.2, False)])
def test_the_long_run_has_its_closed_form_far_from_zero_and_is_equal_for_equal_draws(
    nu, stays_positive
):
    long_run = sve.describe(**fit(**TRUTH | {"nu": nu})).loc["volatility_long_run"]
    assert (long_run["median"] == pytest.approx(252**0.5)) == stays_positive
    assert long_run["5%"] == long_run["95%"]


@pytest.mark.parametrize("values", [LOG_TRUTH, TRUTH])
@pytest.mark.parametrize(
    "kernel, formula",
    [(sve.RoughKernel(0.2), oracle.rough(0.2)), (sve.PowerKernel(), oracle.power())],
)
@pytest.mark.lengthy
def test_annual_parameters_drive_the_same_path_with_time_in_years(values, kernel, formula):
    # A "year" of 8 periods is one period at a level finer by 3.
    options = {"periods_per_year": 8, "units": "percent"}
    table = sve.describe(**fit(**values, kernel=kernel), **options)["median"]
    w = oracle.increments(np.random.default_rng(0), 1, 16, 1)
    V, _, _ = oracle.direct_sum(values, formula, w, 1)
    annual, _, _ = oracle.direct_sum(table[list(values)].to_dict(), formula, w / 8**0.5, 4)
    np.testing.assert_allclose(annual, V[:, 7::8] * 8e-4)


@pytest.mark.parametrize(
    "kernel, formula, H",
    [
        (sve.PowerKernel(H=0), oracle.power(0), 0.5),
        (sve.RoughKernel(0.5), oracle.rough(0.5), 0.5),
        (sve.PowerKernel(), oracle.power(), 0.9),
    ],
)
def test_the_conventional_rows_drive_the_same_path_under_the_normalised_kernel(kernel, formula, H):
    values = TRUTH | {"kappa": 0.45}
    table = sve.describe(**fit(**values, kernel=kernel), periods_per_year=8, units="percent")
    v0, kappa, theta, sigma = table["median"][
        ["V0", "reversion_speed", "reversion_mean", "vol_of_vol"]
    ]
    usual = {"V0": v0, "kappa": kappa * theta, "lam": kappa, "nu": sigma}
    w = oracle.increments(np.random.default_rng(0), 1, 16, 1)
    annual, _, _ = oracle.direct_sum(usual, oracle.rough(H), w / 8**0.5, 4)
    np.testing.assert_allclose(annual, oracle.direct_sum(values, formula, w, 1)[0][:, 7::8] * 8e-4)
    assert ("; Heston's kappa" in table["unit"]["reversion_speed"]) == (H == 0.5)
    assert table["median"]["level"] == 1


@pytest.mark.parametrize("nu", [0.1, 2.5])
def test_it_says_when_V_was_often_negative(nu):
    one = fit(draws=21, **TRUTH | {"nu": nu}, kernel=sve.PowerKernel(H=0))
    row = sve.describe(**one).loc["negative_share"]
    assert row["median"] == (one["idata"]["posterior"]["V"] < 0).mean("time").median()
    assert ("often" in row["unit"]) == (nu > 1)
    assert "negative_share" not in sve.describe(**rough()).index


def test_describe_asks_where_it_cannot_tell():
    undated = fit(NOISE.to_numpy() / 6, **LOG_TRUTH | {"V0": 0.03, "theta": 0.03})
    with pytest.raises(ValueError, match=r"no dates.*periods_per_year="):
        sve.describe(**undated)
    with pytest.raises(ValueError, match='Give units="decimal" or'):
        sve.describe(**undated, periods_per_year=252)
    decimal, percent = (
        sve.describe(**undated, periods_per_year=252, units=units)["median"]["volatility_now"]
        for units in ("decimal", "percent")
    )
    assert decimal == pytest.approx(100 * percent)
    for options in ({"periods_per_year": "daily"}, {"periods_per_year": 0}, {"units": "%"}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            sve.describe(**undated, **{"periods_per_year": 252} | options)
    model, _ = build(OBSERVATIONS, sve.sve_state_space, sigma=0.5, V0=1, kappa=1, lam=1, nu=0.3)
    with pytest.raises(ValueError, match="model of returns has annual figures"):
        sve.describe(sample(model, 4, tune=0), periods_per_year=12, model=model)


def test_a_forecast_has_dates_and_its_plot_joins_the_past(tmp_path):
    ahead = sve.forecast(horizon=6, random_seed=0, **rough())
    dates = pd.bdate_range("2021-03-29", periods=6)
    assert list(ahead["date"].to_index()) == list(dates)
    assert ahead.to_dataframe().shape[0] == 50 * 6
    with pytest.warns(UserWarning, match="say little"):
        assert "date" not in sve.tail_risk(ahead, 0.05).to_pandas()
    ahead.to_netcdf(tmp_path / "ahead.nc")
    ahead = xr.load_dataset(tmp_path / "ahead.nc")
    ax = sve.plot_forecast(ahead, periods_per_year="auto", ax=Figure().subplots())
    (x, median), (past_x, past) = (line.get_xydata().T for line in ax.lines)
    fitted = rough()["idata"]["posterior"]["volatility"].median(("chain", "draw"))[-40:]
    np.testing.assert_allclose(past, np.append(252**0.5 * fitted, median[0]))
    np.testing.assert_allclose(median, 252**0.5 * ahead["volatility"].median(("chain", "draw")))
    np.testing.assert_array_equal([*past_x[:-1], *x], date2num(DAYS[-40:].append(dates)))
    assert ax.get_ylabel() == "% a year"
    with xr.set_options(keep_attrs=True):
        assert len(sve.plot_forecast(100 * ahead, ax=Figure().subplots()).lines) == 1


def test_dated_regressors_give_a_forecast_their_dates():
    later = pd.DatetimeIndex(["2021-03-30", "2021-04-06", "2021-04-07"])
    table = pd.DataFrame({"x": np.arange(63) % 3}, DAYS.append(later))
    one = fit(**LOG_TRUTH, mean_regressors=table, variance_regressors=table)
    ahead = sve.forecast(horizon=2, mean_regressors=table, variance_regressors=table, **one)
    assert list(ahead["date"].to_index()) == list(later[:2])
    with pytest.raises(ValueError, match="different dates, from 2021-03-30"):
        sve.forecast(horizon=2, mean_regressors=table, variance_regressors=table[-2:], **one)


@pytest.mark.versioned
def test_plots_have_titles_and_units():
    trace, model = rough().values()
    new = -NOISE.set_axis(DAYS + pd.offsets.BDay(60))
    tested = sve.backtest(trace, new, probability=[0.1, 0.3], draws=2, model=model, random_seed=0)
    axes = Figure().subplots(4)
    sve.plot_volatility(trace, ax=axes[0])
    sve.plot_volatility(trace, periods_per_year=100, units="decimal", ax=axes[1])
    sve.plot_backtest(tested, ax=axes[2])
    sve.plot_chains(trace, axes=axes[3:])
    assert all(ax.get_title() and ax.get_ylabel() for ax in axes)
    assert "later ones too" in axes[0].get_title() and "per trading day" in axes[0].get_ylabel()
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), 1000 * axes[0].lines[0].get_ydata())
    np.testing.assert_array_equal(axes[2].lines[3].get_ydata(), new[tested["breach"].values[:, 1]])
    assert axes[3].get_yscale() == "log"


@pytest.mark.parametrize("ratio", [1.01, 1.5, 3, 4.9, 6, 19, 25, 99, 150, 1e5, 1e10])
@pytest.mark.parametrize("lowest", [0.105, 0.21])
def test_a_chains_axis_has_labels_that_stand_apart(lowest, ratio):
    trace = deepcopy(rough()["idata"])
    trace["posterior"]["nu"].values[0] = np.geomspace(lowest, lowest * ratio, 50)
    # The height of a panel in a figure of several.
    ax = Figure(figsize=(4, 1)).add_axes((0.3, 0, 0.7, 0.95))
    sve.plot_chains(trace, axes=[ax])
    ax.figure.draw_without_rendering()
    low, high = ax.get_ylim()
    shown = [x for x in ax.get_yticklabels() if low <= x.get_position()[1] <= high]
    boxes = [label.get_window_extent() for label in shown]
    assert len(boxes) >= 2
    assert not any(lower.overlaps(upper) for lower, upper in pairwise(boxes))
