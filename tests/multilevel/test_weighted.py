"""Coupled levels from independent runs of the filter."""

import json
import shutil
from dataclasses import replace
from functools import cache, partial

import helpers
import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import RETURNS, Inline, make_trace

from pymc_sve import sample_multilevel
from pymc_sve._multilevel import tuning_cache
from pymc_sve._multilevel.chains import ChainSampler
from pymc_sve._multilevel.terms import Term
from pymc_sve._multilevel.weighted import PATHS, WeightedSampler
from pymc_sve._storage.netcdf import load_groups, save_groups

COUNT = 400_000
# V starts far from its long-run level, so the levels differ by many standard errors.
FIXED = {"V0": 3.0, "lam": 0.8, "rho": -0.5, "r": 0.0}
CALL = {"levels": 1, "base_level": 0, "target_mcse": 0.04, "random_seed": 0, "progressbar": False}


def build(level, coupling, **changes):
    return helpers.build(level=level, coupling=coupling, **FIXED | changes)[0]


@cache
def brute(level):
    rng = np.random.default_rng(level)
    p = FIXED | oracle.default_priors(rng, COUNT, ["kappa", "nu"])
    return oracle.BruteForce(RETURNS, p, oracle.power(), level, rng, COUNT)


@cache
def learned():
    return ChainSampler(build(0, None)).run(None, 500, 5, np.random.default_rng(0))[1]


@cache
def sampler():
    return WeightedSampler(build(1, "mixture"))


def term(runs, seed, start=None):
    groups, _ = sampler().run(start or learned(), 0, PATHS * runs, np.random.default_rng(seed))
    return Term(make_trace(groups))


def quantities(draws):
    kappa, V = np.log(draws["kappa"]), draws["V"].isel(time=0, drop=True)
    return xr.concat([kappa, kappa**2, np.log(draws["nu"]) ** 2, V], "quantity")


@cache
def exact(level):
    truth = brute(level)
    kappa, nu = np.log([truth.p["kappa"], truth.p["nu"]])
    return truth.mean(np.column_stack([kappa, kappa**2, nu**2, truth.V[:, 0]]))


def scores(weighted):
    """The misses of the fine side, the coarse and their difference, in standard errors."""
    fine, coarse = weighted.evaluate(quantities, skip_nan=False)[0]
    (above, one), (below, other) = exact(1), exact(0)
    for samples, truth, error in [
        ([fine], above, one),
        ([coarse], -below, other),
        ([fine, coarse], above - below, np.hypot(one, other)),
    ]:
        value, _, error_variance = weighted.contribution(samples)
        yield (value - truth) / np.sqrt(error_variance + error**2)


@pytest.mark.parametrize("has_surrogate", [True, False])
@pytest.mark.lengthy
def test_each_side_and_the_correction_equal_brute_force(has_surrogate):
    position, tuning = learned()
    assert tuning.surrogate
    weighted = term(
        6000, 0, (position, tuning if has_surrogate else replace(tuning, surrogate=None))
    )
    assert np.abs(list(scores(weighted))).max() < 4
    value, _, error_variance = weighted.contribution(weighted.evaluate(quantities, False)[0])
    assert np.max(np.abs(value) / error_variance**0.5) > 8


@pytest.mark.lengthy
def test_standard_errors_cover_the_truth_at_their_nominal_rate():
    repeats = np.array([list(scores(term(160, seed))) for seed in range(60)])
    # Over 60 repeats, these bounds are three standard errors wide.
    np.testing.assert_allclose(repeats.std(axis=0), 1, atol=0.27)
    assert np.mean(np.abs(repeats) < 1.96) > 0.865


def stopped_before(task, directory, builder=build, **call):
    """Run until that task is lost, and give the manifest, for a test to change the plan."""
    options = call | {"executor": Inline(lose=task), "directory": directory, "base_level": 0}
    with pytest.raises(ConnectionError):
        sample_multilevel(builder, **options)
    manifest = json.loads((directory / "manifest.json").read_text())
    manifest["settings"]["base_level"] = call["base_level"]
    return manifest


def resumed(manifest, directory, builder=build, executor_type=Inline, **call):
    (directory / "manifest.json").write_text(json.dumps(manifest))
    executor = executor_type()
    return sample_multilevel(
        builder, executor=executor, directory=directory, **call
    ), executor.names


@pytest.mark.lengthy
@pytest.mark.parametrize("base_level", [0, None])
def test_a_level_with_uneven_weights_gets_a_chain_or_becomes_the_base(tmp_path, base_level):
    # With its proposals moved far from the posterior, the weighted pilot has a few large weights.
    call = CALL | {"base_level": base_level}
    manifest = stopped_before("level1-weighted-stretch0-chain0", tmp_path, **call)
    (tmp_path / "level1-weighted-stretch0-chain1.nc").unlink()
    cache = tmp_path / "tuning/level0-single-stretch0-chain0.nc"
    position, tuning = tuning_cache.from_arrays(load_groups(cache)["tuning"])
    wide = replace(tuning.approximation, covariance=40 * tuning.approximation.covariance)
    state = position, replace(tuning, approximation=wide, surrogate=None)
    save_groups({"tuning": tuning_cache.as_arrays(state)}, cache)
    result, names = resumed(manifest, tmp_path, **call)
    if base_level is None:
        assert list(result.levels.index) == [1] and not any("coupled" in name for name in names)
    else:
        assert [name for name in names if "weighted" in name] == [
            f"level1-weighted-stretch0-chain{chain}" for chain in (0, 1)
        ]
        assert "level1-coupled-stretch1-chain0" in names
    row = result.summary().loc["kappa"]
    oracle.assert_agree(row[["mean", "mcse"]].values, brute(1).mean(brute(1).p["kappa"]))


@pytest.mark.parametrize("dropped", ["*", "*chain1.nc"])
@pytest.mark.lengthy
def test_a_run_that_lost_its_tuning_keeps_its_draws_and_stays_exact(tmp_path, dropped):
    call = CALL | {"target_mcse": 0.02}
    manifest = stopped_before("level1-weighted-stretch1-chain1", tmp_path, **call)
    saved = {file.stem for file in tmp_path.glob("*.nc")}
    for file in (tmp_path / "tuning").glob(dropped):
        file.write_bytes(b"no cache")
    result, names = resumed(manifest, tmp_path, **call)
    assert "level1-weighted-stretch1-chain1" in names and not saved & set(names)
    row = result.summary().loc["kappa"]
    oracle.assert_agree(row[["mean", "mcse"]].values, brute(1).mean(brute(1).p["kappa"]))
    # The new proposal has a constant of its own, so its weights are scaled apart from the old.
    draws, first = result.traces[1]["posterior"], PATHS * 80
    weights = np.exp(draws["log_weight_fine"].values[1]) + np.exp(
        draws["log_weight_coarse"].values[1]
    )
    assert weights[first:].mean() == pytest.approx(2)
    shutil.rmtree(tmp_path / "tuning")
    again, names = resumed(json.loads((tmp_path / "manifest.json").read_text()), tmp_path, **call)
    assert not names and again.summary().equals(result.summary())


def test_with_every_parameter_fixed_it_corrects_the_path():
    values, rng = FIXED | {"kappa": 0.5, "nu": 0.5}, np.random.default_rng(0)
    executor, call = Inline(), CALL | {"target_mcse": 0.005}
    result = sample_multilevel(lambda *a: build(*a, **values), executor=executor, **call)
    assert not any("coupled" in name for name in executor.names)
    truth, path = (
        oracle.BruteForce(RETURNS, values, oracle.power(), 1, rng, COUNT),
        result.path_summary(),
    )
    oracle.assert_agree((path["mean"], path["mcse"]), truth.mean(truth.volatility))


@pytest.mark.lengthy
def test_a_base_that_proves_dear_is_given_up(tmp_path):
    call = CALL | {"base_level": None, "target_mcse": 0.02}
    manifest = stopped_before("level1-weighted-stretch0-chain0", tmp_path, **call)
    manifest["plan"]["base"] = 0
    result, names = resumed(manifest, tmp_path, **call)
    assert list(result.levels.index) == [1] and "level1-single-stretch0-chain0" in names
    assert '"cheaper base"' in (tmp_path / "manifest.json").read_text()
    row = result.summary().loc["kappa"]
    oracle.assert_agree(row[["mean", "mcse"]].values, brute(1).mean(brute(1).p["kappa"]))


class WithOneHugeWeight(Inline):
    """It comes in the first draws after the pilot."""

    def submit(self, function, *arguments):
        future = super().submit(function, *arguments)
        if self.names[-1] == "level1-weighted-stretch1-chain0":
            for side in ("fine", "coarse"):
                future.result().groups["posterior"][f"log_weight_{side}"].values[:, :PATHS] += 20
        return future


@pytest.mark.lengthy
def test_a_level_whose_weights_collapse_late_becomes_the_base(tmp_path):
    call = CALL | {"base_level": None, "target_mcse": 0.03}
    manifest = stopped_before("level1-weighted-stretch0-chain0", tmp_path, **call)
    manifest["plan"]["base"] = 0
    result, names = resumed(manifest, tmp_path, executor_type=WithOneHugeWeight, **call)
    assert "level1-weighted-stretch1-chain0" in names
    assert list(result.levels.index) == [1]
    row = result.summary().loc["kappa"]
    oracle.assert_agree(row[["mean", "mcse"]].values, brute(1).mean(brute(1).p["kappa"]))


@pytest.mark.lengthy
def test_levels_are_added_when_the_pilots_missed_a_bias(tmp_path):
    builder, call = partial(build, nu=0.5), CALL | {"levels": None}
    manifest = stopped_before("level1-weighted-stretch0-chain0", tmp_path, builder, **call)
    manifest["plan"]["base"] = 0  # as if the pilots had ended at level 1
    result, _ = resumed(manifest, tmp_path, builder, **call)
    assert result.levels.index[-1] > 1
    assert result.summary()[["mcse", "bias"]].max(axis=None) <= CALL["target_mcse"]


@pytest.mark.lengthy
def test_a_finished_plan_is_followed_whatever_the_planner_would_choose(tmp_path):
    call = CALL | {"base_level": None, "target_mcse": 0.02}
    manifest = stopped_before("level1-weighted-stretch0-chain0", tmp_path, **call)
    manifest["plan"] |= {"used": [[0, "single"], [1, "weighted"]], "warnings": ["As stored."]}
    with pytest.warns(UserWarning, match="As stored"):
        result, names = resumed(manifest, tmp_path, **call)
    assert names == ["level1-weighted-stretch0-chain0"] and list(result.levels.index) == [0, 1]
    assert result.summary()["mcse"].max() > call["target_mcse"]
