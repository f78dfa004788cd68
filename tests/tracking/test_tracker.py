"""A tracker gives what a refit would, however its data arrive."""

import copy
import errno
import json
import warnings
from functools import cache
from unittest.mock import Mock

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from arch.data import sp500
from helpers import LOG_TRUTH, TRUTH, build, chain_mean, sample
from scipy import optimize, stats

import pymc_sve as sve
from pymc_sve._storage import archive
from pymc_sve._tracking import recent, tracker

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_tracker")

DAYS = pd.bdate_range("2021-01-04", periods=100)
RETURNS = pd.Series(np.random.default_rng(0).standard_normal(100), DAYS)
SHOCKED = RETURNS * np.r_[np.ones(66), 1.5 * np.ones(34)]
SHOCKED.iloc[65] = -7.0
TEXTBOOK = {"V0": 1.0, "lam": 0.1, "nu": 0.25, "rho": 0.0, "r": 0.0, "df": np.inf}
TEXTBOOK |= {"level": 0, "scheme": "euler"}


def fitted(data, function=sve.sve_log_volatility, draws=10, tune=20, **options):
    with warnings.catch_warnings(action="ignore"):
        model, _ = build(data, function, **options)
        return {"idata": sample(model, draws, tune=tune), "model": model}


def saved(one):
    return one._archive().packed()


@cache
def textbook():
    """Only theta is free. Its prior is the default one."""
    return fitted(SHOCKED[:60], draws=1000, tune=300, kernel=sve.RoughKernel(0.5), **TEXTBOOK)


def quadrature(y):
    """On grids of log theta and of the next log variance: their joint law, and each log density."""
    levels, x = np.linspace(-3, 3.5, 66), np.linspace(-5, 7, 481)
    moves = stats.norm.pdf(x[:, None], 0.9 * x + 0.1 * levels[:, None, None], 0.25) * (x[1] - x[0])
    law = np.outer(stats.norm.pdf(levels, np.log(0.6), 1.5), np.abs(x) < 1e-9)
    densities = []
    for value in y:
        joint = law / law.sum() * stats.norm.pdf(value, 0, np.exp(x / 2))
        densities.append(np.log(joint.sum()))
        law = np.einsum("lij,lj->li", moves, joint)
    return levels, x, law / law.sum(), np.array(densities)


@pytest.mark.parametrize("start", [60, 65])
@pytest.mark.lengthy
def test_through_a_shock_it_has_the_exact_posterior(start, monkeypatch):
    """The second tracker meets the shock at once, and goes back into the fitted periods for it."""
    # The shock moves theta into its old tail, and leaves 13% of the draws effective. A random
    # sample can miss that tail, so these draws are the quantiles of the exact posterior.
    monkeypatch.setattr(tracker, "_DRAWS", 1000)
    fit = fitted(SHOCKED[:start], draws=500, tune=0, kernel=sve.RoughKernel(0.5), **TEXTBOOK)
    levels, _, law, _ = quadrature(SHOCKED[:start])
    before = law.sum(axis=1)
    ranks = np.random.default_rng(0).permutation(1000).reshape(2, -1)
    quantiles = np.interp((ranks + 0.5) / 1000, before.cumsum() - before / 2, levels)
    fit["idata"]["posterior"]["theta"].values[:] = np.exp(quantiles)
    carried = sve.Tracker(**fit, random_seed=0)
    table = carried.update(SHOCKED[start:80])
    levels, x, law, densities = quadrature(SHOCKED[:80])
    mean = law.sum(axis=1) @ levels
    deviation = np.sqrt(law.sum(axis=1) @ (levels - mean) ** 2)
    error = deviation / carried.effective_draws**0.5
    assert mean - before @ levels > 8 * error, "The new data must matter."
    draws = carried._latest_draws(np.random.default_rng(0)).draws
    oracle.assert_agree((float(np.log(draws["theta"]).mean()), error), (mean, 0))
    oracle.assert_agree(
        (table["log_density"].sum(), carried.effective_draws**-0.5), (densities[start:].sum(), 0)
    )

    risk = sve.tail_risk(sve.forecast(carried, 1, paths=10**5, random_seed=0), 0.01).isel(horizon=0)
    shares, sizes = law.sum(axis=0), np.exp(x / 2)
    limit = optimize.brentq(lambda q: shares @ stats.norm.sf(q / sizes) - 0.01, 0, 50)
    shortfall = shares @ (sizes * stats.norm.pdf(limit / sizes)) / 0.01
    for name, exact in (("value_at_risk", limit), ("expected_shortfall", shortfall)):
        oracle.assert_agree((risk[name], risk[f"{name}_mcse"]), (exact, 0), name)
        assert risk[f"{name}_mcse"] < 0.02 * exact


@pytest.mark.lengthy
def test_after_twenty_real_days_it_agrees_with_a_refit():
    returns = 100 * sve.log_returns(sp500.load()["Adj Close"])["2015-11":"2016-07-12"]
    assert returns[-20:].min() < -3.5
    first, refit = (fitted(x, draws=600, tune=400) for x in (returns[:-20], returns))
    carried = sve.Tracker(**first, random_seed=0)
    carried.update(returns[-20:])
    draws = carried._latest_draws(np.random.default_rng(0)).draws
    for name in ("lam", "nu", "rho", "r", "H"):
        # The first fit's draws are correlated too, so the two errors add.
        error = chain_mean(first["idata"]["posterior"][name])[1]
        error = np.hypot(error, float(draws[name].std()) / carried.effective_draws**0.5)
        theirs = chain_mean(refit["idata"]["posterior"][name])
        oracle.assert_agree((float(draws[name].mean()), error), theirs, name)
    ours, theirs = (
        sve.tail_risk(sve.forecast(**x, horizon=10, paths=10**5, random_seed=0))
        for x in ({"idata": carried}, refit)
    )
    for name in ("value_at_risk", "expected_shortfall"):
        oracle.assert_agree(*((x[name], x[f"{name}_mcse"]) for x in (ours, theirs)), name)


MEASURES = (RETURNS**2 + 0.5).mask(DAYS[62] == DAYS)
OUTSIDE = pd.DataFrame({"monday": 1.0 * (DAYS.day_of_week == 0), 3: np.sin(np.arange(100))}, DAYS)
MEASURED = {"realized": MEASURES, "mean_regressors": OUTSIDE, "variance_regressors": OUTSIDE}
RATES = pd.Series(np.linspace(0, 0.3, 100), DAYS)
ZONED = SHOCKED.set_axis(
    pd.date_range("2023-10-26 10:00", periods=100, freq="h", tz="Europe/Berlin")
)
LOG = LOG_TRUTH | {"theta": None}
HESTON = {"function": sve.sve_rough_heston, "V0": 1.0, "lam": 0.2, "nu": 0.3, "r": 0.0}
KINDS = {
    "paper's, without dates": (SHOCKED.to_numpy(), {"function": sve.sve_stochastic_volatility}, {}),
    "log, over a clock change": (ZONED, LOG, {}),
    "measure and regressors": (SHOCKED, LOG | MEASURED, MEASURED),
    "rough Heston": (SHOCKED, HESTON, {}),
    "own kernel and vector r": (
        SHOCKED,
        LOG | {"kernel": lambda t: t**-0.2 * pm.math.exp(-t / 30), "r": RATES},
        {"future": {"r": RATES}},
    ),
}


def test_each_draw_has_its_own_effect_of_a_regressor_on_the_volatility():
    steady, given = TEXTBOOK | {"theta": 1.0, "nu": 0.0}, {"variance_regressors": OUTSIDE[[3]]}
    one = sve.Tracker(**fitted(RETURNS[:60], draws=100, **steady, **given), random_seed=0)
    median = one.update(RETURNS[60:62], **given)["volatility"].iloc[-1]
    draws = one._latest_draws(np.random.default_rng(0)).draws
    # V is one, so the centred regressor alone sets the volatility.
    centred = OUTSIDE[3].iloc[61] - OUTSIDE[3].iloc[:60].mean()
    expected = np.exp(draws["variance_3"].values[0] * centred / 2)
    assert expected.std() > 0.03
    np.testing.assert_allclose(draws["volatility"].values[0, :, 0], expected, rtol=1e-6)
    assert np.quantile(expected, 0.48) <= median <= np.quantile(expected, 0.52)


@pytest.mark.parametrize(
    "kind",
    [*list(KINDS)[:2], *(pytest.param(x, marks=pytest.mark.lengthy) for x in list(KINDS)[2:])],
)
@pytest.mark.lengthy
def test_any_model_gives_the_same_however_its_data_arrive(kind, tmp_path, monkeypatch):
    warnings.filterwarnings("ignore", ".*refit is due")
    for module in (recent, tracker):
        monkeypatch.setattr(module, "KEPT", 64)
    data, options, given = KINDS[kind]
    data = data.copy()
    data[70:71] = np.nan
    data[64:65] = data[74:77] = data[79:80] = data[84:86] = 0.0  # Some come just before a save.
    fit = fitted(data[:60], **options)
    at_once = sve.Tracker(**fit, random_seed=0)
    daily, reloaded = copy.deepcopy(at_once), sve.Tracker(**fit, random_seed=0)
    whole, parts = at_once.update(data[60:90], **given), []
    for day in range(60, 90):
        parts.append(daily.update(data[day : day + 1], **given))
        if day % 5 == 4:
            reloaded.update(data[day - 4 : day + 1], **given)
            reloaded.save(tmp_path / "tracker")
            reloaded = sve.Tracker.load(tmp_path / "tracker")
    assert saved(at_once) == saved(daily) == saved(reloaded)
    assert list(np.flatnonzero(at_once._state.recent.problem.stale[-30:])) == [14, 15, 16, 24, 25]
    # The first zero of a run passes for a return until the second arrives.
    firsts = whole.index[[14, 24]]
    np.testing.assert_array_equal(whole.drop(firsts), pd.concat(parts).drop(firsts))
    assert len(reloaded._state.recent.problem.data) == 64
    assert reloaded.end == (data.index[89] if isinstance(data, pd.Series) else 89)

    later = {name: x for name, x in given.items() if name != "realized"}
    ours, theirs = (sve.forecast(x, 3, random_seed=0, **later) for x in (reloaded, at_once))
    assert ours.identical(theirs) and ours["returns"].notnull().all()
    annual = {"periods_per_year": 252, "units": "percent"}
    described = sve.describe(reloaded, **annual)
    assert set(sve.describe(**fit, **annual).index) - set(described.index) <= {"negative_share"}
    now = described["median"]["volatility_now"] / 252**0.5
    assert now == pytest.approx(whole["volatility"].iloc[-1], rel=0.05)


@pytest.mark.filterwarnings("ignore:The total log density")
@pytest.mark.lengthy
def test_with_known_parameters_it_predicts_as_a_backtest_does():
    known = LOG_TRUTH | {"kernel": sve.RoughKernel(0.1), "realized_bias": 0.0, "realized_sd": 0.8}
    known |= MEASURED | {"r": RATES}
    known["coefficients"] = dict.fromkeys(["mean_monday", "mean_3", "variance_3"], 0.5)
    known["coefficients"]["variance_monday"] = -0.4
    fit, given = fitted(SHOCKED[:60], draws=50, **known), MEASURED | {"future": {"r": RATES}}
    tested = sve.backtest(new_data=SHOCKED[60:80], **given, **fit, random_seed=0)
    carried = sve.Tracker(**fit, random_seed=0)
    table = carried.update(SHOCKED[60:79], **given)
    joint = tested["log_density"] + tested["realized_log_density"].fillna(0)
    # At least 2% of either's particles are effective.
    oracle.assert_agree((table["log_density"], (0.02 * 100 * 384) ** -0.5), (joint[:-1], 0))
    del given["realized"]
    risk = sve.tail_risk(sve.forecast(carried, 1, paths=10**5, **given, random_seed=0))
    errors = risk["value_at_risk_mcse"].values[:, 0]
    theirs = -tested["quantile"].values[-1], errors * (10**5 / (64 * 256)) ** 0.5
    oracle.assert_agree((risk["value_at_risk"].values[:, 0], errors), theirs)


@cache
def untouched():
    return sve.Tracker(**textbook(), random_seed=0)


@pytest.mark.lengthy
def test_before_any_update_it_prices_and_plots_as_its_fit_does():
    annual = {"periods_per_year": 252, "units": "percent"}
    ours, theirs = (
        sve.implied_volatility(**x, horizon=5, strikes=[0.97, 1], random_seed=0, **annual)
        for x in ({"idata": untouched()}, textbook())
    )
    # Each has at least 400 draws, over which the band is 3.3 standard deviations wide.
    spread = (theirs["implied_volatility_upper"] - theirs["implied_volatility_lower"]) / 3.3 / 20
    oracle.assert_agree(*((x["implied_volatility"], spread) for x in (ours, theirs)))
    swap = sve.forward_variance(untouched(), [5], **annual)["swap_volatility"]
    exact = sve.forward_variance(**textbook(), horizon=[5], **annual)["swap_volatility"]
    oracle.assert_agree((swap, float(spread.max())), (exact, float(spread.max())))
    ahead = sve.forecast(untouched(), 2, random_seed=0)
    assert list(ahead["date"].to_series()) == list(DAYS[60:62])
    assert "fitted" in sve.plot_forecast(ahead).get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    "new, options, problem, message",
    [
        (RETURNS[59:62], {}, ValueError, "overlaps"),
        (RETURNS[60:60], {}, ValueError, "is empty"),
        (RETURNS[60:62].to_numpy(), {}, ValueError, "has dates, and new_data has none"),
        (RETURNS[60:62][::-1], {}, ValueError, "not in order"),
        (RETURNS[60:61] + 4500, {}, ValueError, "Pass log returns"),
        (RETURNS[60:62], {"realized": MEASURES}, ValueError, "without a measure"),
        (RETURNS[60:62], {"mean_regressors": OUTSIDE}, ValueError, "has no mean_regressors"),
        (RETURNS[60:62], {"future": {"r": 0.0}}, ValueError, "do not enter this model"),
        (RETURNS[59:60].shift(16, "h"), {}, ValueError, "overlaps"),
        (RETURNS[59:60].shift(16, "h"), {"accept": True}, ValueError, "overlaps"),
        (100 * RETURNS[60:61], {}, ValueError, "times the typical size.*accept=True"),
        (RETURNS[60:63] / 100, {}, ValueError, "last 3 returns are all under.*accept=True"),
        (0 * RETURNS[60:63] + [6, -12, 14], {}, UserWarning, "refit is due"),
    ],
)
def test_a_doubtful_update_is_told_and_if_stopped_changes_nothing(new, options, problem, message):
    carried, twin = copy.deepcopy(untouched()), copy.deepcopy(untouched())
    with pytest.raises(problem, match=message):
        carried.update(new, **options)
    for one in (carried, twin):
        one.update(RETURNS[60:61])
    assert saved(carried) == saved(twin)


def test_a_real_crash_can_be_accepted():
    warnings.filterwarnings("ignore", ".*refit is due")
    carried, crash = copy.deepcopy(untouched()), 0 * RETURNS[60:61] - 25
    with pytest.raises(ValueError, match="accept=True"):
        carried.update(crash)
    assert carried.update(crash, accept=True)["volatility"].item() > 2


@pytest.mark.parametrize("skipped", [1, 3, 259])
@pytest.mark.lengthy
def test_days_that_the_dates_skip_are_spanned_as_stale_ones_are(skipped):
    days = pd.bdate_range(DAYS[60], periods=skipped + 1)
    zeros = pd.Series(np.append(np.zeros(skipped), 0.7 * skipped**0.5), days)
    holed, frozen = copy.deepcopy(untouched()), copy.deepcopy(untouched())
    table = holed.update(zeros[-1:])
    assert table.index.equals(days) and list(table["log_density"].notna()) == list(zeros != 0)
    if skipped > 1:
        pd.testing.assert_frame_equal(table, frozen.update(zeros), check_freq=False)


def test_a_frozen_price_adds_to_the_risk_and_a_filled_weekend_does_not():
    def loss(tracker):
        ahead = sve.forecast(tracker, 1, paths=10**5, random_seed=0)
        return sve.tail_risk(ahead, 0.01)["value_at_risk"].item()

    carried = copy.deepcopy(untouched())
    before = loss(carried)
    for day in pd.date_range(DAYS[59], DAYS[66])[1:]:
        table = carried.update(pd.Series(0.0, [day]))
        assert len(table) == (day.day_of_week < 5)
    # Eight days of moves are unseen. Their volatility is less sure than tomorrow's.
    assert 0.95 < loss(carried) / before / 8**0.5 < 1.15


@pytest.mark.lengthy
def test_a_measure_that_is_missing_or_late_is_refused():
    carried = sve.Tracker(**fitted(RETURNS[:60], realized=MEASURES, **LOG), random_seed=0)
    with pytest.raises(ValueError, match="Pass theirs as realized"):
        carried.update(RETURNS[60:61])
    with pytest.raises(ValueError, match="realized"):
        carried.update(RETURNS[60:62], realized=MEASURES[:61])
    assert len(carried.update(RETURNS[60:62], realized=np.nan * MEASURES)) == 2


def test_a_due_tracker_says_so_wherever_it_is_used():
    carried = copy.deepcopy(untouched())
    assert not carried.refit_due and carried.effective_draws == pytest.approx(400)
    with pytest.warns(UserWarning, match="refit is due"):
        carried.update(4 * RETURNS[60:80])
    assert carried.refit_due and carried.effective_draws < 50 and "refit due" in repr(carried)
    with pytest.warns(UserWarning, match="refit is due"):
        sve.forecast(carried, 1)


def test_a_multilevel_result_can_be_tracked():
    result = sve.combine_levels([textbook()["idata"]])
    carried = sve.Tracker(result, model=textbook()["model"], random_seed=0)
    ours, theirs = (x.update(RETURNS[60:61]) for x in (carried, copy.deepcopy(untouched())))
    np.testing.assert_allclose(ours["volatility"], theirs["volatility"], rtol=0.05)


def test_what_it_cannot_carry_is_refused():
    with pytest.raises(TypeError, match=r"This is a Tracker\. Pass the whole trace"):
        sve.backtest(untouched(), RETURNS[60:], model=textbook()["model"])
    observed = {name: TRUTH[name] for name in ("V0", "kappa", "lam", "nu")}
    with pytest.raises(TypeError, match="needs a model of returns"):
        sve.Tracker(**fitted(RETURNS[:9].abs(), sve.sve_state_space, 2, 0, sigma=1.0, **observed))
    with pm.Model() as model:
        sve.sve_stochastic_volatility(RETURNS[:9], **TRUTH | {"r": pm.Normal("b") * np.arange(9)})
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="mean_regress"):
        sve.Tracker(sample(model, 2, tune=0), model=model)


def test_its_file_is_plain_whole_and_versioned(tmp_path, monkeypatch):
    file = tmp_path / "a.npz"
    untouched().save(file)
    good = file.read_bytes()
    with np.load(file, allow_pickle=False) as plain:
        arrays = dict(plain)
    header = json.loads(arrays["header"].tobytes())
    assert header["format"] == 2

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Make room"):
        patch.setattr("os.fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space")))
        copy.deepcopy(untouched()).save(file)
    assert list(tmp_path.iterdir()) == [file] and file.read_bytes() == good

    middle = len(good) // 2
    flipped = good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]
    for content in (b"", b"date,close", good[:middle], flipped):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a file that"):
            sve.Tracker.load(file)
    np.savez(file, **arrays | {"data": np.array([{}])})  # A pickle is never opened.
    with pytest.raises(ValueError, match="damaged"):
        sve.Tracker.load(file)
    newer = np.frombuffer(json.dumps(header | {"format": 3}).encode(), np.uint8)
    np.savez(file, **arrays | {"header": newer})
    with pytest.raises(ValueError, match="Upgrade pymc_sve"):
        sve.Tracker.load(file)


def test_a_file_with_any_entry_missing_or_misshapen_is_refused(tmp_path, monkeypatch):
    header, arrays = untouched()._archive()
    damaged = [(header, {**arrays, name: x[1:]}) for name, x in arrays.items() if len(x)]
    damaged += [(header, {**arrays, name: x[:, :, 1:]}) for name, x in arrays.items() if x.ndim > 2]
    damaged += [(header, {n: x for n, x in arrays.items() if n != name}) for name in arrays]
    damaged += [({n: x for n, x in header.items() if n != name}, arrays) for name in header]
    damaged += [(header | {name: -1}, arrays) for name in ("level", "length", "particles")]
    for parts in damaged:
        with pytest.raises(ValueError, match="the file is damaged"):
            sve.Tracker._from(archive.Archive(*parts), "the file")
    untouched().save(tmp_path / "a.npz")
    monkeypatch.setattr(archive, "_LARGEST", 10_000)
    with pytest.raises(ValueError, match="damaged"):
        sve.Tracker.load(tmp_path / "a.npz")
