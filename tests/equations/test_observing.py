"""Several columns, errors and covariates of their own, and a state that is no volatility."""

import continuous
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import sample
from scipy import special, stats
from test_real_time import LAM, SIGMA, drawn, linear, run

import pymc_sve as sve

DAYS = pd.date_range("2020-01-01", periods=12)
TIMES = np.arange(1.0, 13)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(drawn(TIMES)[:, None] + RNG.normal(0, 0.3, (12, 2)), DAYS, ["ship", "m/s"])
TABLE.iloc[[0, 4, 5], 0] = TABLE.iloc[[5, 11], 1] = np.nan
ERRORS = pd.DataFrame(RNG.uniform(0.1, 1.0, (12, 2)), DAYS, TABLE.columns).where(TABLE.notna())


def exact(values, errors):
    y, sigma = np.ravel(values), np.broadcast_to(errors, values.shape).ravel()
    times, seen = TIMES.repeat(y.size // 12), ~np.isnan(y)
    return continuous.log_likelihood(y[seen], times[seen], sigma[seen], 0.3, LAM)


@pytest.mark.parametrize(
    "sigma, errors",
    [
        (0.4, 0.4),
        ({"m/s": 0.7, "ship": 0.2}, [0.2, 0.7]),
        (pd.Series({"m/s": 0.7, "ship": 0.2}), [0.2, 0.7]),
        ([0.2, 0.7], [0.2, 0.7]),
        (ERRORS.iloc[::-1, ::-1], ERRORS),
        (ERRORS.to_numpy(), ERRORS),
    ],
)
@pytest.mark.lengthy
def test_columns_with_their_own_gaps_and_errors_have_their_exact_likelihood(sigma, errors):
    for data in (TABLE, TABLE.dropna(how="all")) if np.ndim(sigma) < 2 else [TABLE]:
        found = run(data, sigma=sigma, level=6).log_likelihood
        assert found == pytest.approx(exact(TABLE, errors), abs=0.02)


def test_each_observation_of_a_series_with_holes_has_its_own_error():
    y, errors = TABLE["ship"].dropna(), ERRORS["ship"].dropna()
    truth = continuous.log_likelihood(y, (y.index - DAYS[0]).days.to_numpy(float), errors, 0.3, LAM)
    for sigma in (errors, errors[::-1], errors.to_numpy(), pt.as_tensor(errors.to_numpy())):
        assert run(y, sigma=sigma, level=6).log_likelihood == pytest.approx(truth, abs=0.02)
    with pytest.raises(ValueError, match="sigma must be positive"):
        run(y, sigma=errors - 0.5)
    with pytest.raises(ValueError, match=r"sigma has no value .* 2020-01-03"):
        run(y, sigma=errors.drop(DAYS[2]))


@pytest.mark.lengthy
def test_each_column_may_have_a_law_of_its_own():
    table = TABLE[:4].assign(ship=[2, np.nan, 0, 5])
    laws = {"ship": lambda V: pm.Poisson.dist(pt.exp(V)), "m/s": lambda V: pm.Laplace.dist(V, 0.5)}
    with pm.Model():
        sve.sve_state_space(table, equation=linear(), observation=laws, level=6)
        filter_, rng = sve.ParticleFilter(particles=512), np.random.default_rng(0)
        runs = np.array([filter_.run(random_seed=rng).log_likelihood for _ in range(40)])
    x = rng.multivariate_normal(np.zeros(4), continuous.covariance(TIMES[:4], 0.3, LAM), 10**6)
    logs = np.nansum(stats.poisson.logpmf(table["ship"], np.exp(x)), axis=1)
    logs += stats.laplace.logpdf(table["m/s"], x, 0.5).sum(axis=1)
    error = np.hypot(runs.std() / 40**0.5, np.linalg.norm(special.softmax(logs)))
    assert runs.mean() == pytest.approx(special.logsumexp(logs, b=1e-6), abs=4 * error)


def test_the_pymc_model_has_every_columns_density():
    with pm.Model() as model:
        sv = sve.sve_state_space(TABLE, equation=linear(), sigma=ERRORS)
    point = {sv.increments.name: np.random.default_rng(0).normal(0, 0.5, 48)}
    V = sv.V.eval({sv.increments: point[sv.increments.name]})
    found = model.compile_logp(model.observed_RVs)(point)
    assert found == pytest.approx(np.nansum(stats.norm.logpdf(TABLE, V[:, None], ERRORS)))


@pytest.mark.parametrize(
    "data, sigma, message",
    [
        (TABLE, {"ship": 0.2}, "Give one for each of"),
        (TABLE.set_axis(["a/b", "a:b"], axis=1), 0.2, "Rename them"),
        (TABLE.assign(ship=np.nan), 0.2, "The column 'ship'"),
    ],
)
def test_columns_that_do_not_fit_are_refused(data, sigma, message):
    with pytest.raises(ValueError, match=message):
        run(data, sigma=sigma)


RAIN = pd.Series(RNG.normal(size=20), pd.date_range("2019-12-29", periods=20))


def with_rain(y, in_drift, in_law):
    equation = sve.VolterraEquation(
        start=0.0, drift=lambda x: in_drift - LAM * x, diffusion=1.0, kernel=sve.RoughKernel(0.3)
    )
    law = {"observation": lambda V: pm.Normal.dist(V + in_law, SIGMA)}
    return sve.sve_state_space(y, equation=equation, **law)


@pytest.mark.parametrize("wrap", [lambda name, x: pt.as_tensor(x), pm.Data])
def test_covariates_are_aligned_by_their_index(wrap):
    def log_likelihood(y, in_drift, in_law):
        with pm.Model():
            with_rain(y, 2 * wrap("a", in_drift), wrap("b", in_law))
            return sve.ParticleFilter(particles=16).run(random_seed=0).log_likelihood

    y, rain = TABLE["m/s"][:-1], RAIN[DAYS[:-1]].to_numpy()
    by_position = log_likelihood(y.to_numpy(), rain, rain)
    assert log_likelihood(y.dropna(), RAIN[::-1], RAIN) == pytest.approx(by_position)
    # An observation needs its covariate only where there is one. A drift needs it throughout.
    assert log_likelihood(y.dropna(), RAIN, RAIN[y.dropna().index]) == pytest.approx(by_position)
    with pytest.raises(ValueError, match=r"no value in 1 period.*2020-01-06"):
        log_likelihood(y.dropna(), RAIN[y.dropna().index], RAIN)


def test_a_forecast_takes_the_later_values_of_an_aligned_covariate():
    y, ahead = TABLE["m/s"][:-1], []
    for data, rain, later in [
        (y.dropna(), RAIN[::-1], RAIN),
        (y.to_numpy(), RAIN[y.index].to_numpy(), RAIN[DAYS[-1] :].to_numpy()[:3]),
    ]:
        with pm.Model() as model:
            covariate = pm.Data("rain", rain)
            with_rain(data, covariate, covariate)
            trace = sample(model, 10, tune=10)
            ahead.append(sve.forecast(trace, 3, future={"rain": later}, random_seed=0))
    np.testing.assert_allclose(*(x["observations"] for x in ahead))


def test_the_default_prior_of_sigma_ignores_the_origin():
    def log_prior(y):
        with pm.Model() as model:
            sve.sve_state_space(y, equation=linear())
        return pm.logp(model["sigma"], [0.01, 0.3, 5.0]).eval()

    np.testing.assert_allclose(log_prior(TABLE["ship"] + 273.15), log_prior(TABLE["ship"]))


@pytest.fixture(scope="module")
def kelvin():
    equation = sve.VolterraEquation(
        start=296.0, drift=lambda x: LAM * (296 - x), diffusion=1.0, kernel=sve.RoughKernel(0.3)
    )
    with pm.Model() as model:
        sv = sve.sve_state_space(296 + TABLE, equation=equation, sigma=[0.2, 0.7], level=5)
    return model, sv, sample(model, 300, tune=50)


def test_filtered_gives_the_exact_bands_of_the_state(kelvin):
    model, _, trace = kelvin
    found = sve.filtered(trace, model=model, random_seed=0)
    y, times, noise = np.ravel(TABLE), TIMES.repeat(2), np.tile([0.2, 0.7], 12) ** 2
    prior = continuous.covariance(times, 0.3, LAM)
    for row in range(12):
        seen = ~np.isnan(y) & (times <= row + 1)
        gains = np.linalg.solve((prior + np.diag(noise))[seen][:, seen], prior[seen, 2 * row])
        sd = (prior[2 * row, 2 * row] - gains @ prior[seen, 2 * row]) ** 0.5
        band = found[["V_lower", "V", "V_upper"]].isel(time=row).to_dataarray()
        exact_band = stats.norm.ppf([0.05, 0.5, 0.95], 296 + gains @ y[seen], sd)
        np.testing.assert_allclose(band, exact_band, atol=0.15 * sd)
    total = float(found["log_density"].sum())
    assert total == pytest.approx(exact(TABLE, [0.2, 0.7]), abs=0.1)


def test_no_result_of_an_equation_has_a_volatility(kelvin):
    model, sv, trace = kelvin
    later = (296 + TABLE[1:4]).set_axis(DAYS[-1] + pd.to_timedelta([1, 2, 3], "D"))
    with model:
        results = [
            trace["posterior"],
            sve.filtered(trace, draws=4, random_seed=0),
            sve.forecast(trace, 3, random_seed=0),
            sve.backtest(trace, later, horizon=2, random_seed=0),
        ]
        table, checks = sve.describe(trace), sve.predictive_checks(trace, random_seed=0)
    assert sv.volatility is None
    assert all("V" in x and not any("vol" in name for name in x) for x in results)
    now = xr.DataArray(trace["posterior"]["V"][..., -1]).quantile([0.5, 0.05, 0.95])
    np.testing.assert_allclose(table.loc["state_now"].iloc[:3].astype(float), now, atol=0.005)
    assert table.loc["periods", "unit"] == "each is one day"
    assert checks.loc[("observations_m_s_mean", 0), "observed"] == pytest.approx(
        296 + TABLE["m/s"].mean()
    )
    for ax in (*map(sve.plot_volatility, (trace, results[1])), sve.plot_forecast(results[2])):
        assert 285 < min(ax.get_ylim()) < max(ax.get_ylim()) < 305


@pytest.mark.parametrize("H", [0.1, 0.7])
@pytest.mark.lengthy
def test_simulate_draws_an_equation_and_its_observations(H):
    series = [sve.simulate(4, equation=linear(H), sigma=SIGMA, random_seed=s) for s in range(150)]
    assert list(series[0]) == ["observations", "V"]
    y, V = np.transpose(series, (2, 0, 1))
    scores = np.linalg.solve(np.linalg.cholesky(continuous.covariance(TIMES[:4], H, LAM)), V.T)
    for standard in (scores, (y - V) / SIGMA):
        assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-4
        assert standard.std() == pytest.approx(1, abs=4 / 1200**0.5)


def test_simulate_takes_any_observation_or_none_and_no_other_dynamics():
    def counts(V):
        return pm.Poisson.dist(1e6 * pt.exp(V))

    data = sve.simulate(50, equation=linear(), observation=counts, random_seed=0)
    np.testing.assert_allclose(np.log(data["observations"] / 1e6), data["V"], atol=0.03)
    assert sve.simulate(50, equation=linear(), random_seed=0).equals(data[["V"]])
    with pytest.raises(ValueError, match=r"\['lam'\] belong to"):
        sve.simulate(5, equation=linear(), lam=0.1)
