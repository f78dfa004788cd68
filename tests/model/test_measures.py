"""realized=: aligning it, refusing what it cannot be, and what a fit makes of it."""

from functools import partial

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from helpers import LOG_TRUTH, MEASURES, RETURNS, brownian_bars, build, chain_mean, sample
from matplotlib.figure import Figure

import pymc_sve as sve
from pymc_sve._model.graph.structure import Structure
from pymc_sve._numerics.proposals.twists import UNTRAINED

ROUGH = sve.RoughKernel(0.2)
VALUES = LOG_TRUTH | {"lam": 0.1, "realized_bias": -0.3, "realized_sd": 0.3}
DATA = sve.simulate(
    600, **VALUES, dynamics="log", scheme="euler", kernel=ROUGH, level=1, random_seed=0
)
DATA.index = pd.bdate_range("2021-01-04", periods=600)
Y, RV = DATA["returns"], DATA["realized"]

log_model = partial(build, function=sve.sve_log_volatility)
pytestmark = pytest.mark.filterwarnings("error:realized")


def data_of(returns, realized):
    return Structure(log_model(returns, realized=realized, **VALUES)[0]).problem.data


@pytest.mark.parametrize(
    "given",
    [
        RV,
        RV[::-1],
        RV[5:30].to_numpy(),
        RV.to_frame(),
        RV.tz_localize("Asia/Tokyo"),
        RV.shift(16, freq="h"),
        RV.set_axis(RV.index.strftime("%Y-%m-%d")),
    ],
)
def test_a_measure_is_aligned_by_date(given):
    pd.testing.assert_frame_equal(
        data_of(Y[5:30], given), DATA[["returns", "realized"]][5:30], check_freq=False
    )


def test_intraday_measures_are_aligned_across_time_zones():
    times = pd.date_range("2023-10-28 12:00", periods=30, freq="h", tz="Europe/Berlin")
    found = data_of(Y[:30].set_axis(times), RV[:30].set_axis(times.tz_convert("UTC")))
    np.testing.assert_array_equal(found["realized"], RV[:30])


def test_a_day_that_only_one_series_has_is_kept():
    returns, measure = Y[:30].drop(Y.index[4]), RV.drop(Y.index[7])
    with pytest.warns(UserWarning, match="1 date.*returns lack.*2021-01-08"):
        log_model(returns, realized=measure, zeros="keep")
    problem = Structure(log_model(returns, realized=measure)[0]).problem
    assert list(np.flatnonzero(problem.stale)) == [4]
    found = problem.data
    wanted = DATA[["returns", "realized"]][:30].copy()
    wanted.iloc[4, 0] = wanted.iloc[7, 1] = np.nan
    pd.testing.assert_frame_equal(found, wanted, check_freq=False)


@pytest.mark.parametrize(
    "returns, given, message",
    [
        (Y, RV.mask(RV.index == "2021-01-08", 0.0), r"0 at 2021-01-08.*where\(realized > 0\)"),
        (Y, np.log(RV), "not its logarithm"),
        (Y / 100, RV, r"about [\d,]{5,6} times the squared returns"),
        (Y, RV / 1e4, "about 1/.* of the squared returns"),
        (Y, 252 * RV, "divide an annual"),
        (Y / 100, RV**0.5 / 100, "size of a volatility: square it"),
        (Y, RV[1:].to_numpy(), "599 rows for 600 returns"),
        (Y, RV.reset_index(drop=True), "has no dates, but the data have them"),
        (Y[:100], RV[200:], "shares no date"),
        (Y[::5], RV, "have no return, starting with 2021-01-05"),
        (Y, 0 * RV + 1, "constant"),
    ],
)
def test_what_cannot_be_the_measure_is_refused(returns, given, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        sve.sve_log_volatility(returns, realized=given)
    assert not model.named_vars


@pytest.mark.parametrize(
    "given, message",
    [
        (RV.shift(1), r"one period late.*shift\(-1\)"),
        (RV.shift(-1), r"one period early.*shift\(1\)"),
        (RV[::5], "only 120 of 596 periods"),
        (Y.rolling(30).var(), "smoothed over about 30 periods"),
        (RV.rolling(5).mean(), "smoothed over about 5 periods"),
        ((Y**2).ewm(alpha=0.06).mean()[20:], "smoothed over many periods"),
    ],
)
def test_a_doubtful_measure_is_warned_of(given, message):
    with pytest.warns(UserWarning, match=message):
        log_model(Y, realized=given)


def test_a_daily_pattern_in_hourly_measures_is_no_smoothing():
    pattern = np.resize([6.0, 2.5, 1.2, 0.8, 1.0, 1.8, 4.0], 600)
    assert log_model(Y * pattern**0.5, realized=RV * pattern)[1].parameter_names


@pytest.mark.lengthy
def test_a_fit_to_a_smoothed_measure_blames_it_and_not_a_prior():
    with pytest.warns(UserWarning) as caught:
        free = {"realized_sd": None, "realized_bias": None, "nu": None, "lam": None}
        smoothed = (Y**2).rolling(60).mean()
        model, _ = log_model(Y[100:300], realized=smoothed, level=0, **VALUES | free)
        sample(model, 100, tune=100, chains=1)
    told = " ".join(str(warning.message) for warning in caught)
    assert "realized_sd is very low, probably because realized seems to be smoothed" in told
    assert "default prior" not in told


def test_a_volatility_near_one_is_told_from_a_variance_by_how_much_it_moves():
    data = sve.simulate(3000, **VALUES, dynamics="log", kernel=ROUGH, level=1, random_seed=0)
    with pytest.warns(UserWarning, match="looks like a volatility"):
        log_model(data["returns"], realized=data["realized"] ** 0.5)


def test_a_bias_of_ones_own_may_stand_for_other_units_but_needs_a_measure():
    assert "realized_sd" in log_model(Y, realized=252 * RV, realized_bias=5.2)[1].parameter_names
    with pytest.raises(ValueError, match="Pass it as realized="):
        log_model(Y, realized_sd=0.3)


def test_a_model_whose_measure_was_replaced_is_refused():
    model = pm.do(log_model(Y[:9], realized=RV)[0], {"realized": RV[:9].to_numpy()})
    with pytest.raises(ValueError, match="observed realized were replaced"):
        sve.ParticleMetropolis(model=model)


@pytest.mark.lengthy
def test_looking_ahead_to_the_measures_quietens_the_filter_with_nothing_learned():
    structure = Structure(log_model(Y, realized=RV, kernel=ROUGH, **VALUES)[0])
    filter_, rng = structure.problem.make_filter(), np.random.default_rng(0)
    blind, seeing = (
        np.var(
            [
                filter_.run(structure.setting({}), 32, rng, coefficients=x).log_likelihood
                for _ in range(200)
            ]
        )
        for x in (None, UNTRAINED)
    )
    # The ratio of two such variances has a relative error of 14%.
    assert seeing < blind / 2


@pytest.fixture(scope="module")
def short():
    model, _ = log_model(RETURNS, realized=MEASURES)
    rng, count = np.random.default_rng(0), 600_000
    p = oracle.log_model_priors(rng, count)
    p |= {
        "realized_bias": rng.normal(size=count),
        "realized_sd": rng.lognormal(np.log(0.4), 0.5, count),
    }
    brute = oracle.BruteForce([RETURNS, MEASURES], p, oracle.rough(p["H"]), 1, rng, count)
    return sample(model, 1000, step={"particles": 5}), model, brute


@pytest.mark.filterwarnings("ignore:The log likelihood stays noisy")
@pytest.mark.lengthy
def test_posterior_and_evidence_equal_brute_force(short):
    trace, model, brute = short
    for name, values in brute.p.items():
        ours = chain_mean(np.arctan(trace["posterior"][name]))
        oracle.assert_agree(ours, brute.mean(np.arctan(values)), name)
    ours = chain_mean(np.arctan(trace["posterior"]["volatility"][..., 3]))
    oracle.assert_agree(ours, brute.mean(np.arctan(brute.volatility[:, 3])), "with no return")
    evidence = sve.log_evidence(trace, draws=2000, model=model, random_seed=0)
    exact = (brute.log_evidence, brute.log_evidence_error)
    oracle.assert_agree((evidence.value, evidence.mcse), exact)


@pytest.mark.lengthy
def test_evidence_is_compared_only_on_the_same_data():
    def evidence(returns=RETURNS, **options):
        model, _ = log_model(returns, kernel=ROUGH, **LOG_TRUTH | options)
        return sve.log_evidence(sample(model, 4, tune=0), draws=100, model=model, random_seed=0)

    first, second = evidence(), evidence(nu=0.2)
    assert (first - second).value == first.value - second.value
    assert (first - second).mcse == pytest.approx(np.hypot(first.mcse, second.mcse))
    for other in (
        evidence(realized=MEASURES, realized_bias=0, realized_sd=1),
        evidence(2 * RETURNS),
    ):
        with pytest.raises(ValueError, match="cannot be compared"):
            first - other


@pytest.mark.lengthy
def test_the_checks_cover_the_measure_and_a_trace_knows_it():
    model, _ = log_model(Y[:200], realized=RV, kernel=ROUGH, **VALUES)
    trace = sample(model, 200, tune=0)
    checks = sve.predictive_checks(trace, probability=0.999, model=model, random_seed=0)
    logs = np.log(RV[:200])
    for row, value in {("realized_mean", 0): logs.mean(), ("realized", 1): logs.autocorr()}.items():
        lower, observed, upper = checks.loc[row, ["lower", "observed", "upper"]]
        assert lower < observed == pytest.approx(value) and observed < upper
    assert (
        "log measures" in sve.plot_checks(checks, "realized", ax=Figure().subplots()).get_ylabel()
    )
    other, _ = log_model(Y[:200], realized=1.01 * RV, kernel=ROUGH, **VALUES)
    with pytest.raises(ValueError, match="different data"):
        sve.forecast(trace, 1, model=other)


@pytest.mark.lengthy
def test_ranges_have_their_known_noise_and_give_no_roughness(tmp_path):
    bars = brownian_bars(40)
    returns, ranges = 100 * sve.log_returns(bars["close"]), 10_000 * sve.range_variance(bars)[2:]
    assert (
        "realized_sd"
        in build(returns[2:], sve.sve_log_volatility, realized=ranges.to_numpy())[1].parameter_names
    )
    model, sv = build(returns, sve.sve_log_volatility, realized=ranges)
    assert sv.realized_sd.data == 0.56
    trace = sample(model, 10, tune=0)
    sve.Tracker(trace, model=model).save(tmp_path / "tracker")
    for fit in (trace, sve.Tracker.load(tmp_path / "tracker")):
        rows = set(sve.describe(fit, units="percent", model=model).index)
        assert "rho" in rows and not {"nu", "H"} & rows
