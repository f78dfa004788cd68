"""Files stored by each released format still open. Never regenerate them: add a folder instead."""

import shutil
from functools import partial
from pathlib import Path

import arviz as az
import helpers
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from stored.models import with_priors

import pymc_sve as sve

pytestmark = pytest.mark.versioned

STORED = Path(__file__).parent / "stored"
# With nu = 0 the parameters fix the path, so a stored memory has one right continuation.
FIXED = {"V0": 3.0, "lam": 0.8, "nu": 0.0, "r": 0.0}
CALL = {"levels": 1, "base_level": 0, "target_mcse": 10.0, "chains": 1, "progressbar": False}


def build(level, coupling):
    return helpers.build(level=level, coupling=coupling, **FIXED)[0]


@pytest.mark.lengthy
def test_format_1_traces_combine_and_forecast():
    base, coupled = (
        az.from_netcdf(str(STORED / f"format1/{name}.nc")) for name in ("base", "coupled")
    )
    assert list(sve.combine_levels([base, coupled]).summary().index) == ["kappa", "rho"]
    ahead = sve.forecast(base, 3, model=build(1, None), random_seed=0)
    kappa = base["posterior"]["kappa"].values[0]
    direct = oracle.direct_sum(
        FIXED | {"kappa": kappa}, oracle.power(), np.zeros((len(kappa), 16)), 1
    )
    np.testing.assert_allclose(ahead["V"][0], direct[0][:, 5:], atol=1e-4)


def test_a_format_1_directory_opens_without_sampling(tmp_path):
    executor, directory = (
        helpers.Inline(),
        shutil.copytree(STORED / "format1/run", tmp_path / "run"),
    )
    result = sve.sample_multilevel(build, directory=directory, executor=executor, **CALL)
    assert not executor.names
    assert list(result.levels["draws"]) == [250, 80]


@pytest.mark.parametrize(
    "version, draws, kappa",
    [
        (1, {2: 331}, 0.9598908713),
        (2, {0: 327, 1: 904, 2: 640}, 1.0260147045),
        (3, {0: 250, 1: 640, 2: 640}, 1.0319366411),
    ],
)
@pytest.mark.lengthy
def test_a_run_that_chose_its_levels_opens_as_it_ended(version, draws, kappa, tmp_path):
    executor, stored = helpers.Inline(), STORED / f"format{version}/planned"
    call = CALL | {"levels": 2, "base_level": None, "target_mcse": 0.08, "executor": executor}
    result = sve.sample_multilevel(
        build, directory=shutil.copytree(stored, tmp_path / "run"), **call
    )
    assert not executor.names
    assert (tmp_path / "run/manifest.json").read_bytes() == (stored / "manifest.json").read_bytes()
    assert dict(result.levels["draws"]) == draws
    assert result.summary()["mean"]["kappa"] == pytest.approx(kappa)


@pytest.mark.parametrize(
    "version, last", [(1, "level2-single-stretch1-chain0"), (2, "level0-single-stretch1-chain0")]
)
@pytest.mark.lengthy
def test_an_earlier_format_that_was_cut_off_while_sampling_goes_on(version, last, tmp_path):
    directory = shutil.copytree(STORED / f"format{version}/planned", tmp_path / "run")
    (directory / f"{last}.nc").unlink()
    call = CALL | {"levels": 2, "base_level": None, "target_mcse": 0.08, "directory": directory}
    kept, first, second = {x.stem for x in directory.iterdir()}, helpers.Inline(), helpers.Inline()
    result = sve.sample_multilevel(build, executor=first, **call)
    assert last in first.names and not kept & set(first.names)
    assert result.summary()["mcse"].max() <= 0.08
    assert sve.sample_multilevel(build, executor=second, **call).summary().equals(result.summary())
    assert not second.names


SAMPLES = sorted(str(file.relative_to(STORED)) for file in STORED.glob("*/pymc*/*.nc"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("file", SAMPLES)
@pytest.mark.lengthy
def test_a_trace_from_either_pymc_is_matched_to_its_model_alone(file):
    trace, name = az.from_netcdf(str(STORED / file)), Path(file).stem
    roles = ("mean", "variance") if name == "measured" else ()
    future = {f"{role}_regressors": {"event": [1]} for role in roles}
    ahead = sve.forecast(
        trace, 1, model=with_priors(name, None if name == "log" else 1), random_seed=0, **future
    )
    assert ahead["V"].notnull().all()
    if name == "default":
        return
    unsure = file.startswith("format1") and f"pymc{pm.__version__[0]}" not in file
    with pytest.raises(UserWarning if unsure else ValueError, match="priors"):
        sve.forecast(trace, 1, model=with_priors(name, shape=2.01))


@pytest.mark.parametrize(
    "run", sorted(STORED.glob("*/pymc*/run")), ids=lambda run: "-".join(run.parts[-3:-1])
)
@pytest.mark.lengthy
def test_a_cut_off_run_from_either_pymc_resumes(run, tmp_path):
    executor, directory = helpers.Inline(), shutil.copytree(run, tmp_path / "run")
    call = CALL | {"directory": directory, "executor": executor}
    with pytest.raises(ValueError, match="different priors"):
        sve.sample_multilevel(partial(with_priors, "gamma", shape=2.01), **call)
    result = sve.sample_multilevel(partial(with_priors, "gamma"), **call)
    assert executor.names == ["level1-coupled-stretch0-chain0"]
    assert sve.forecast(result, 1, random_seed=0)["V"].notnull().all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["paper", pytest.param("measured", marks=pytest.mark.lengthy)])
def test_a_format_1_tracker_goes_on_as_the_direct_sum_does(name):
    tracker = sve.Tracker.load(STORED / f"trackers/format1/{name}.npz")
    new = pd.Series([0.5], pd.DatetimeIndex(["2020-01-13"], tz="America/New_York"))
    p, kernel, boost, given, measure = FIXED | {"kappa": 0.6}, oracle.power(), 1.0, {}, {}
    if name == "measured":
        p, kernel = FIXED | {"theta": 0.6, "lam": 0.3, "scheme": "euler"}, oracle.power(-0.3, 1.0)
        given = {"variance_regressors": {"event": [1]}, "future": {"r": 0.0}}
        boost, measure = np.exp(0.4 * (1 - 2 / 5)), {"realized": [1.0]}
    tracker.update(new, **given, **measure)
    ahead = sve.forecast(tracker, 1, random_seed=0, **given)
    variance = oracle.direct_sum(p, kernel, np.zeros((1, 14)), 1)[2][0, -1]
    np.testing.assert_allclose(ahead["volatility"] ** 2, boost * variance, rtol=1e-3)
    assert list(ahead["date"].to_series()) == [pd.Timestamp("2020-01-14")]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_format_2_tracker_ends_its_open_span_as_the_direct_sum_does():
    """It has step means at level 1, t tails, and five returns, of which the last two are stale."""
    tracker = sve.Tracker.load(STORED / "trackers/format2/stale.npz")
    table = tracker.update(pd.Series([1.5], pd.DatetimeIndex(["2020-01-13"])))
    p = FIXED | {"theta": 0.6, "lam": 0.3, "rho": 0.0, "df": 5.0, "stale": [0, 0, 0, 1, 1]}
    path = oracle.direct_sum(p, oracle.rough(0.2), np.zeros((1, 12)), 1)
    exact = oracle.law(p, *path).logpdf(1.5)[0, -1]
    assert table["log_density"].item() == pytest.approx(exact, abs=1e-3)
    assert table["volatility"].item() == pytest.approx(path[2][0, -1] ** 0.5, rel=1e-3)


def test_a_later_format_is_refused():
    trace = az.from_netcdf(str(STORED / "format1/base.nc"))
    trace["constant_data"]["sve_settings"].load().loc["format"] = 99
    with pytest.raises(ValueError, match="Upgrade pymc_sve"):
        sve.combine_levels([trace])


@pytest.mark.parametrize(
    "file", [x for x in SAMPLES if Path(x).stem in ("default", "gamma", "own")]
)
@pytest.mark.lengthy
def test_a_trace_with_the_old_default_priors_is_refused_with_the_one_remedy(file):
    trace, model = az.from_netcdf(str(STORED / file)), with_priors(Path(file).stem, priors="wide")
    with pytest.raises(ValueError, match=r'^The trace was sampled with.* priors="paper"\.$'):
        sve.forecast(trace, 1, model=model)


@pytest.mark.parametrize("file", [x for x in SAMPLES if Path(x).stem in ("log", "measured")])
@pytest.mark.lengthy
def test_a_trace_of_eulers_log_model_is_refused_with_the_one_remedy(file):
    model = with_priors(Path(file).stem, level=None, scheme="means")
    with pytest.raises(ValueError, match=r'^The trace was sampled with.* scheme="euler"\.$'):
        sve.describe(az.from_netcdf(str(STORED / file)), model=model)


@pytest.mark.parametrize("file", [x for x in SAMPLES if Path(x).stem == "equation"])
def test_so_is_a_trace_of_an_equation(file):
    model = with_priors("equation", scheme="matched", priors="wide")
    with pytest.raises(ValueError, match=r'^The trace was sampled with.* with scheme="euler"\.$'):
        sve.forecast(az.from_netcdf(str(STORED / file)), 1, model=model)


def test_so_is_a_directory_and_no_other_difference_gets_that_remedy(tmp_path):
    def wide(level, coupling, **changes):
        return helpers.build(level=level, coupling=coupling, priors="wide", **FIXED | changes)[0]

    call = CALL | {"directory": shutil.copytree(STORED / "format3/planned", tmp_path / "run")}
    with pytest.raises(ValueError, match='priors="paper"'):
        sve.sample_multilevel(wide, **call)
    with pytest.raises(ValueError, match="holds a run with different priors"):
        sve.sample_multilevel(partial(wide, lam=0.7), **call)


def test_a_trace_that_kept_its_zeros_names_that_rule():
    returns = [0.4, 0.0, 0.0, -1.2, 0.3]
    trace = helpers.sample(helpers.build(returns, zeros="keep")[0], 2, tune=0)
    with pytest.raises(ValueError, match='zeros="keep"'):
        sve.forecast(trace, 1, model=helpers.build(returns)[0])
