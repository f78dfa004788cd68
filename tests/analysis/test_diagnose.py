"""`diagnose`. The sampler's tests check that it finds what each of the step's warnings does."""

import re
import warnings
from copy import deepcopy
from pathlib import Path

import arviz as az
import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import TRUTH, build, sample

import pymc_sve as sve

FIXED = {name: TRUTH[name] for name in ("V0", "kappa", "lam", "nu")}
CHECKS = ["convergence", "sticking", "noise", "edge", "priors", "sign", "tails", "grid"]


@pytest.fixture(scope="module")
def sound():
    model, sv = build(**FIXED)
    return sample(model, 1500, tune=1000, var_names=sv.var_names), model


@pytest.mark.lengthy
def test_a_sound_fit_passes_all_and_so_does_its_reloaded_trace(sound, tmp_path):
    trace, model = sound
    with model:
        table = sve.diagnose(trace)
    assert list(table.index) == CHECKS and table["passed"].all() and not table["remedy"].any()
    trace.to_netcdf(str(tmp_path / "trace.nc"))
    assert sve.diagnose(az.from_netcdf(str(tmp_path / "trace.nc")), model=model).equals(table)


def test_without_the_model_it_says_what_it_could_not_check(sound):
    table = sve.diagnose(sound[0])
    assert list(table.index[table["passed"].isna()]) == CHECKS[2:]
    assert "model=" in table["remedy"]["noise"]
    with pytest.raises(ValueError, match="another model"):
        sve.diagnose(sound[0], model=build()[0])


def test_its_row_is_the_warning_that_sampling_gave():
    with build(**FIXED)[0], warnings.catch_warnings(record=True, action="always") as caught:
        trace = pm.sample(60, tune=200, cores=1, random_seed=0, progressbar=False)
        passed, *words = sve.diagnose(trace).loc["convergence"]
    assert not passed and " ".join(words) in [str(warning.message) for warning in caught]


def test_chains_that_disagree_or_stand_still_fail(sound):
    trace = deepcopy(sound[0])
    trace["posterior"]["r"].values[1] += 2
    trace["sample_stats"]["sve_acceptance"].values[0, 100:300] = 0
    trace["sample_stats"]["sve_acceptance"].values[0, [99, 300]] = 1
    table = sve.diagnose(trace, model=sound[1])
    # The lowest 2% of these draws cut off just 4% of the posterior, so the tails may go either way.
    assert list(table.index[~table["passed"]].drop("tails", errors="ignore")) == [*CHECKS[:2]]
    assert "converged for r:" in table["finding"]["convergence"]
    assert "several peaks. The model may suit" in table["remedy"]["convergence"]
    updates = 200 * int(trace["sample_stats"]["sve_updates"][0, 0])
    assert f"no fresh run in {updates} updates" in table["finding"]["sticking"]


def test_draws_that_lack_a_tail_fail(sound):
    trace = deepcopy(sound[0])
    r = trace["posterior"]["r"].values
    r[:] = np.where(r < (cut := np.quantile(r, 0.15)), 2 * cut - r, r)
    passed, finding, _ = sve.diagnose(trace, model=sound[1]).loc["tails"]
    assert not passed and "beyond the lowest 2% of the draws of r" in finding
    assert 10 <= int(finding.split()[1].rstrip("%")) <= 22


def test_its_noise_is_that_of_the_filter_with_the_fits_particles():
    returns = np.random.default_rng(0).standard_normal(30)
    returns[12] = -18.0
    model, _ = build(returns, **TRUTH)
    found = {}
    for particles in (1, 2048):
        trace = sample(model, 8, tune=0, chains=1, step={"particles": particles, "updates": 1})
        found[particles] = sve.diagnose(trace, model=model).loc["noise"]
    assert not found[1]["passed"] and "position 12" in found[1]["remedy"]
    assert found[2048]["passed"] and "2048 particles" in found[2048]["finding"]


def shifts_in(finding):
    return {name: float(x) for name, x in re.findall(r"(\w+) ([+-]\d+\.\d+)", finding)}


@pytest.mark.parametrize("level, is_small", [(0, False), (3, True)])
@pytest.mark.lengthy
def test_the_grids_shift_is_that_between_two_exact_posteriors(level, is_small):
    """With no noise in V, the posterior is one integral, over the logarithm of lam."""
    fixed, logs = {"V0": 10.0, "kappa": 0.0, "nu": 0.0, "sigma": 0.5}, np.linspace(-2, 0, 2001)
    y, kernel = 10 * np.exp(-0.3 * np.arange(1, 13)), sve.PowerKernel(H=0, C=1)
    model, _ = build(y, sve.sve_state_space, level=level, kernel=kernel, **fixed)
    moments = []
    for each in (level, level + 1):
        p, w = fixed | {"lam": np.exp(logs)}, np.zeros((len(logs), len(y) << each))
        path = oracle.direct_sum(p, oracle.power(0, 1), w, each)
        weights = np.exp(oracle.log_densities(p, y, *path).sum(axis=1) - logs**2 / 2)
        moments.append((np.average(logs, weights=weights), np.cov(logs, aweights=weights) ** 0.5))
    (coarse, deviation), (fine, _) = moments
    row = sve.diagnose(sample(model, 1000), model=model).loc["grid"]
    exact, error = (fine - coarse) / deviation, float(re.search(r"about (\S+):", row["finding"])[1])
    oracle.assert_agree((shifts_in(row["finding"])["lam"], error / 2), (exact, 0))
    assert row["passed"] == is_small == (abs(exact) < 0.5)


@pytest.mark.lengthy
def test_with_strong_leverage_the_grid_decides_eulers_roughness_and_not_the_defaults():
    truth = {"V0": 1.0, "theta": 1.0, "lam": 0.05, "rho": -0.9, "r": 0.0, "df": np.inf}
    fine = {"dynamics": "log", "kernel": sve.RoughKernel(0.3), "level": 5}
    returns, rows = sve.simulate(800, **truth, nu=0.5, **fine, random_seed=0)["returns"], {}
    for scheme in ("means", "euler"):
        model, sv = build(returns, sve.sve_log_volatility, **truth, level=None, scheme=scheme)
        trace = sample(model, 150, tune=150, var_names=sv.var_names)
        rows[scheme] = sve.diagnose(trace, model=model).loc["grid"]
    assert rows["means"]["passed"] and not rows["euler"]["passed"]
    assert shifts_in(rows["euler"]["finding"])["H"] > 0.5
    assert "level 2" in rows["euler"]["remedy"] and "default scheme" in rows["euler"]["remedy"]


@pytest.mark.filterwarnings("ignore:The chain of level")
def test_a_stored_multilevel_result_has_a_row_for_each_level():
    folder = Path(__file__).parents[1] / "stored/format1"
    base, coupled = (az.from_netcdf(str(folder / f"{name}.nc")) for name in ("base", "coupled"))
    result = sve.combine_levels([base, coupled])
    model, _ = build(V0=3.0, lam=0.8, nu=0.0, r=0.0)
    table = sve.diagnose(result, model=model)
    assert list(table.index) == ["level 1", "level 2", *CHECKS[1:-1]]
    assert list(table["passed"][:2]) == list(np.isfinite(result.levels["mcse"]))
    assert table["passed"].notna().all()
    resampled = sve.diagnose(result.resample(random_seed=0))
    assert list(resampled.index[resampled["passed"].notna()]) == ["convergence"]
    with pytest.raises(ValueError, match="coupled trace"):
        sve.diagnose(coupled)
