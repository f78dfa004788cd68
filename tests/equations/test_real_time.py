"""Observations of a state keep the time that really passed between them."""

import continuous
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import sample
from scipy import special, stats

import pymc_sve as sve

pytestmark = pytest.mark.lengthy

LAM, SIGMA = 0.15, 0.3
DAY = pd.Timedelta(days=1)


def linear(H=0.3, nu=1.0):
    return sve.VolterraEquation(
        start=0.0, drift=lambda x: -LAM * x, diffusion=nu, kernel=sve.RoughKernel(H)
    )


def drawn(times, H=0.3, seed=0):
    noisy = continuous.covariance(times, H, LAM) + SIGMA**2 * np.eye(len(times))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(times)), noisy)


def run(data, H=0.3, nu=1.0, **options):
    """For a linear equation, the twisted filter's likelihood has no noise."""
    with pm.Model():
        sve.sve_state_space(data, equation=linear(H, nu), **{"sigma": SIGMA} | options)
        return sve.ParticleFilter(particles=16).run(random_seed=0)


REGULAR = {
    "years": pd.Index(range(1900, 1960)),
    "decades": pd.Index(range(1400, 2000, 10)),
    "months as fractions of years": pd.Index(np.round(2000 + np.arange(60) / 12, 3)),
    "hours": pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/Oslo"),
    "days over a change of the clock": pd.date_range("2021-03-01", periods=60, tz="Europe/Oslo"),
    "weeks": pd.date_range("2021-01-02", periods=60, freq="W-SAT"),
    "ends of months": pd.date_range("2019-01-31", periods=60, freq="ME"),
    "quarters": pd.period_range("2001Q1", periods=60, freq="Q"),
    "durations": pd.timedelta_range(0, periods=60, freq="250ms"),
}


@pytest.mark.parametrize("index", REGULAR.values(), ids=REGULAR)
def test_a_hole_is_unobserved_periods(index):
    whole = pd.Series(drawn(np.arange(1.0, 61)), index)
    whole.iloc[[3, *range(10, 50)]] = np.nan
    holed, filled = run(whole.dropna()), run(whole)
    assert holed.log_likelihood == filled.log_likelihood == run(whole.to_numpy()).log_likelihood
    np.testing.assert_array_equal(holed.path, filled.path)
    if index.dtype.kind == "f":
        np.testing.assert_allclose(holed.path.index, index, atol=1e-3)
    else:
        assert holed.path.index.equals(filled.path.index)


def test_a_markets_weekends_and_nights_take_no_time_but_its_outages_do():
    days = pd.bdate_range("2021-01-04", periods=60)
    hours = pd.DatetimeIndex([day + h * DAY / 24 for day in days[:10] for h in range(10, 16)])
    y = drawn(np.arange(1.0, 61))
    for index in (days, hours):
        assert run(pd.Series(y, index)).log_likelihood == run(y).log_likelihood
    y[20:45] = np.nan
    assert run(pd.Series(y, days).dropna()).log_likelihood == run(y).log_likelihood


def uneven_times(seed=0):
    """In periods. The first observation ends the first."""
    return np.cumsum([1, *np.random.default_rng(seed).uniform(0.1, 2.5, 30)])


@pytest.mark.parametrize("H", [0.1, 0.3, 0.7])
@pytest.mark.parametrize("is_dated", [False, True])
def test_uneven_times_have_their_exact_gaussian_likelihood(H, is_dated):
    times = uneven_times()
    y = drawn(times, H)
    index, period = 7 + 2.5 * times, 2.5
    if is_dated:
        index, period = pd.Timestamp("2020-05-01") + pd.to_timedelta(6 * times, "h"), "6h"
    with pytest.raises(ValueError, match=r"unevenly spaced: the gaps run from .* period="):
        run(pd.Series(y, index), H)
    nus = np.geomspace(0.4, 2, 12)
    exact = np.array([continuous.log_likelihood(y, times, SIGMA, H, LAM, nu) for nu in nus])
    with pm.Model():
        equation = linear(H, pm.HalfNormal("nu"))
        sve.sve_state_space(pd.Series(y, index), equation=equation, sigma=SIGMA, period=period)
        filter_ = sve.ParticleFilter(particles=16)
    found = [filter_.run({"nu": nu}, random_seed=0).log_likelihood for nu in nus]
    # The default grid moves the posterior by under a tenth of its SD, and a fine one not at all.
    truth = stats.rv_discrete(values=(nus, special.softmax(exact)))
    assert nus @ special.softmax(found) == pytest.approx(truth.mean(), abs=0.1 * truth.std())
    finest = run(pd.Series(y, index), H, nus[6], period=period, level=10)
    assert finest.log_likelihood == pytest.approx(exact[6], abs=0.03)


def test_observations_may_share_a_grid_point_and_a_time():
    times = np.array([1, 2, 2.01, 2.01, 4.98, 5, 6])
    y = drawn(np.rint(times))
    found = run(pd.Series(y, times), period=1, level=4).log_likelihood
    table = pd.DataFrame(np.nan, range(6), list("abc"))
    for value, row, column in zip(y, np.rint(times) - 1, "aabcaba", strict=True):
        table.loc[int(row), column] = value
    assert found == pytest.approx(run(table, level=4).log_likelihood, abs=1e-6)
    exact = continuous.log_likelihood(y, np.rint(times), SIGMA, 0.3, LAM)
    assert found == pytest.approx(exact, abs=0.03)


def test_a_period_longer_or_shorter_than_the_step_only_changes_the_unit_of_time():
    y = drawn(np.arange(1.0, 21))
    for period, times in [("2D", 1 + np.arange(20) / 2), ("12h", 1 + 2.0 * np.arange(20))]:
        data = pd.Series(y, pd.date_range("2020-01-01", periods=20))
        exact = continuous.log_likelihood(y, times, SIGMA, 0.3, LAM)
        assert run(data, period=period, level=6).log_likelihood == pytest.approx(exact, abs=0.05)


def test_coupled_levels_of_uneven_rows_are_each_that_levels_own_model():
    data = pd.Series(drawn(times := uneven_times()[:6]), times)

    def covariance(level, coupling, name):
        with pm.Model() as model:
            options = {"sigma": SIGMA, "period": 1, "level": level, "coupling": coupling}
            sv = sve.sve_state_space(data, equation=linear(), **options)
        effects = continuous.loadings(sv.increments, model[name])
        return effects @ effects.T / 2**level

    for level, name in [(4, "V_fine"), (3, "V_coarse")]:
        np.testing.assert_allclose(covariance(4, "mixture", name), covariance(level, None, "V"))


@pytest.fixture(scope="module")
def uneven_fit():
    times = uneven_times(1)
    data = pd.Series(drawn(times), pd.Timestamp("2020-05-01") + pd.to_timedelta(times, "D"))
    with pm.Model() as model:
        sve.sve_state_space(data[:20], equation=linear(), sigma=SIGMA, period="1D", level=6)
    return times, data, model, sample(model, 1000, tune=50)


def test_an_uneven_fit_and_its_forecast_have_their_exact_moments(uneven_fit):
    times, data, model, trace = uneven_fit
    later = times[19] + np.arange(1, 4)
    prior = continuous.covariance(np.append(times[:20], later), 0.3, LAM)
    gains = np.linalg.solve(prior[:20, :20] + SIGMA**2 * np.eye(20), prior[:20]).T
    means, sds = gains @ data[:20], np.sqrt(np.diag(prior - gains @ prior[:20]))
    ahead = sve.forecast(trace, 3, model=model, random_seed=0)
    assert ahead["date"].to_index().equals(data.index[19] + pd.to_timedelta([1, 2, 3], "D"))
    draws = np.concatenate([trace["posterior"]["V"].sel(time=data.index[:20]), ahead["V"]], axis=-1)
    scores = ((draws - means) / sds).reshape(-1, 23)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=4 / 2000**0.5)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=4 / 4000**0.5)
    assert np.mean(np.abs(scores) > stats.norm.isf(0.01)) == pytest.approx(0.02, abs=0.004)


def test_a_backtest_goes_on_at_uneven_times(uneven_fit):
    times, data, model, trace = uneven_fit
    tested = sve.backtest(trace, data[20:], model=model, random_seed=0)
    old, whole = (
        continuous.log_likelihood(data[:n], times[:n], SIGMA, 0.3, LAM) for n in (20, len(data))
    )
    error = 4 * 11 * float(tested["log_score_mcse"])
    assert float(tested["log_density"].sum()) == pytest.approx(whole - old, abs=error + 0.05)
    assert tested["observations"].dropna("time").get_index("time").equals(data.index[20:])
    with pytest.raises(ValueError, match="Leave horizon out"):
        sve.backtest(trace, data[20:], model=model, horizon=2)


def test_a_backtest_keeps_a_hole_before_and_within_its_data():
    whole = pd.Series(drawn(np.arange(1.0, 31)), range(1970, 2000))
    whole.iloc[[20, 21, 25]] = np.nan
    with pm.Model():
        sve.sve_state_space(whole.iloc[:20], equation=linear(), sigma=SIGMA)
        trace = sample(pm.modelcontext(None), 20, tune=20)
        holed, filled = (
            sve.backtest(trace, new, random_seed=0)
            for new in (whole.iloc[20:].dropna(), whole.iloc[20:])
        )
        with pytest.raises(ValueError, match=r"periods of 1 of the index.* period=\.\.\."):
            sve.backtest(trace, pd.Series([0.1, 0.2], [1990.5, 1991.0]))
    assert holed.equals(filled)


@pytest.mark.parametrize(
    "index, period, message",
    [
        (pd.date_range("2020", periods=5), 2, "has no unit"),
        (pd.date_range("2020", periods=5), "often", "not a pandas offset"),
        (pd.date_range("2020", periods=5), "B", "no fixed, positive length"),
        (pd.Index([0.0, 1, 2, 3, 4]), "1D", "For an index of numbers"),
        (pd.Index([0.0, 1, 2, 3, 4]), -1, "For an index of numbers"),
        (pd.Index([0, 1, 2, 3, 10**12]), None, "the limit is 4,194,304"),
        (pd.Index([0, 1, 2, 2, 3]), None, "repeated"),
    ],
)
def test_a_bad_period_or_index_is_refused(index, period, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(pd.Series([0.1, 0.4, -0.2, 0.3, 0.0], index), period=period)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=30).delete(range(10, 20)),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(uneven_times(), "D"),
        [*range(1900, 1910), *range(1950, 1960)],
        uneven_times(),
    ],
)
def test_a_path_refuses_an_uneven_dim(labels):
    with pm.Model(coords={"when": labels}) as model:
        with pytest.raises(ValueError, match=r"unevenly spaced.* Give it every period"):
            linear().prior("x", dims="when")
        assert not model.named_vars
