"""Coupled chains and combine_levels."""

from functools import cache

import arviz as az
import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, groups, make_trace, sample

from pymc_sve import (
    PowerKernel,
    RoughKernel,
    combine_levels,
    forecast,
    sve_state_space,
    sve_stochastic_volatility,
)

pytestmark = pytest.mark.lengthy

COUNT, DRAWS = 300_000, 4800
# V starts far from its long-run level, so the levels differ by many standard errors.
FIXED = {"V0": 3.0, "lam": 0.8, "nu": 0.5}
CASES = {
    "volatility": (RETURNS, sve_stochastic_volatility, {"rho": -0.5, "r": 0.0}),
    "state space": (OBSERVATIONS, sve_state_space, {"sigma": 0.8}),
}
KERNELS = {"power": (PowerKernel(), oracle.power()), "rough": (RoughKernel(0.3), oracle.rough(0.3))}


@cache
def trace(level, coupling=None, case="volatility", kernel="power", draws=DRAWS):
    data, function, more = CASES[case]
    model, sv = build(
        data, function, level=level, coupling=coupling, kernel=KERNELS[kernel][0], **FIXED | more
    )
    return sample(model, draws, var_names=sv.var_names, random_seed=level, step={"updates": 2})


@cache
def brute(level, case="volatility", kernel="power"):
    rng = np.random.default_rng(level)
    p = FIXED | CASES[case][2] | oracle.default_priors(rng, COUNT, ["kappa"])
    return oracle.BruteForce(CASES[case][0], p, KERNELS[kernel][1], level, rng, COUNT)


def ladder():
    return [trace(0), trace(1, "mixture"), trace(2, "mixture")]


def edited(original, edit):
    return make_trace(
        {
            name: edit(data) if "draw" in data.dims else data
            for name, data in groups(original).items()
        }
    )


@pytest.mark.parametrize(
    "case, kernel, coupling",
    [
        ("volatility", "power", "mixture"),
        ("volatility", "power", "max"),
        ("state space", "rough", "mixture"),
    ],
)
def test_each_side_reweighted_equals_brute_force(case, kernel, coupling):
    posterior = trace(2, coupling, case, kernel)["posterior"]
    assert "V" not in posterior
    for side, level in [("_fine", 2), ("_coarse", 1)]:
        truth, weights = brute(level, case, kernel), np.exp(posterior["log_weight" + side].values)
        pairs = [
            (posterior["kappa"], truth.p["kappa"]),
            (posterior["V" + side][..., 1], truth.V[:, 1]),
        ]
        for ours, theirs in pairs:
            mean = np.average(ours, weights=weights)
            error = np.ravel(az.mcse(weights * (ours.values - mean) / weights.mean()))[0]
            oracle.assert_agree((mean, error), truth.mean(theirs), side)


def test_the_combination_equals_brute_force_at_the_finest_level():
    result, truth = combine_levels(ladder()[::-1]), brute(2)
    path = result.path_summary("V")
    oracle.assert_agree((path["mean"], path["mcse"]), truth.mean(truth.V))
    assert np.max(np.abs(brute(0).mean(brute(0).V)[0] - path["mean"]) / path["mcse"]) > 8
    row, kappa = result.summary().loc["kappa"], truth.p["kappa"]
    oracle.assert_agree(row[["mean", "mcse"]].values, truth.mean(kappa))
    spread = result.expectation(lambda draws: (draws["kappa"] - row["mean"]) ** 2)
    assert row["sd"] ** 2 == pytest.approx(spread.value)
    oracle.assert_agree((spread.value, spread.mcse), truth.mean((kappa - row["mean"]) ** 2))
    for probability in (0.05, 0.5, 0.95):
        quantile = row[f"{100 * probability:g}%"]
        error = result.expectation(lambda draws, q=quantile: draws["kappa"] <= q).mcse
        oracle.assert_agree((probability, error), truth.mean(kappa <= quantile))
    product = result.expectation(lambda draws: draws["kappa"] * draws["volatility"])
    oracle.assert_agree(
        (product.value, product.mcse), truth.mean(kappa[:, None] * truth.volatility)
    )


def test_standard_errors_cover_the_truth_at_their_nominal_rate():
    truth, scores = brute(2), []
    exact = truth.mean(truth.p["kappa"])[0]
    for start in range(0, DRAWS, 80):
        parts = [edited(t, lambda d, s=start: d.isel(draw=slice(s, s + 80))) for t in ladder()]
        estimate = combine_levels(parts).expectation(lambda draws: draws["kappa"])
        scores.append((estimate.value - exact) / estimate.mcse)
    # Over 60 repeats, these bounds are three standard errors wide.
    assert 0.73 < np.std(scores) < 1.27
    assert np.mean(np.abs(scores) < 1.96) > 0.865


def test_levels_table_draws_and_plot():
    result = combine_levels(ladder())
    levels = result.levels
    assert list(levels.index) == [0, 1, 2]
    assert levels["variance"][2] < levels["variance"][1]
    assert levels["cost"].is_monotonic_increasing
    assert 0.5 < levels["effective_share"][2] < 1
    total = trace(0)["posterior"]["kappa"].mean() + levels["correction_kappa"].sum()
    assert result.summary()["mean"]["kappa"] == pytest.approx(float(total))
    path, limit = result.path_summary("V"), brute(4)
    error = np.abs(limit.mean(limit.V)[0] - path["mean"])
    assert 0.2 < path["bias"].max() / error.max() < 5

    draws = result.resample(random_seed=0)
    mean, error = az.summary(draws, var_names=["kappa"], round_to=6)[["mean", "mcse_mean"]].values[
        0
    ]
    oracle.assert_agree((mean, error), brute(2).mean(brute(2).p["kappa"]))
    np.testing.assert_array_equal(result.plot_levels().lines[0].get_ydata(), levels["variance"])


def test_reloaded_traces_give_the_same_result(tmp_path):
    for level, saved in enumerate(ladder()):
        saved.to_netcdf(str(tmp_path / f"{level}.nc"))
    loaded = [az.from_netcdf(str(file)) for file in tmp_path.iterdir()]
    assert combine_levels(loaded).summary().equals(combine_levels(ladder()).summary())


def test_an_incomplete_ladder_is_refused():
    base, first, second = ladder()
    for traces, message in [
        ([base, second], "Level 1 is missing"),
        ([base, first, first], "Level 1 is repeated"),
        ([base, base, first], "2 base traces"),
        ([first, second], "no base trace"),
        ([trace(1, draws=50), first], "level 1 repeats"),
        (
            [base, edited(first, lambda d: d.drop_vars("log_weight_fine", errors="ignore"))],
            "no log weights",
        ),
        ([make_trace({"posterior": groups(base)["posterior"]})], "whole trace"),
    ]:
        with pytest.raises(ValueError, match=message):
            combine_levels(traces)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"data": -RETURNS}, "different data"),
        ({"kernel": PowerKernel(H=0.3)}, "different kernels"),
        ({"scale": 2.0}, "different priors"),
        ({"r": 1e-6}, "different priors"),
        ({"kappa": pm.HalfNormal.dist()}, "different priors"),
    ],
)
def test_traces_of_different_models_are_refused(change, message):
    model, _ = build(coupling="mixture", **FIXED | CASES["volatility"][2] | change)
    with pytest.raises(ValueError, match=message):
        combine_levels([trace(0), sample(model, 5, tune=0)])


def test_a_coupled_trace_is_not_taken_for_a_posterior():
    with pytest.raises(ValueError, match="coupled trace"):
        forecast(trace(1, "mixture"), 2, model=build(**TRUTH)[0])


@pytest.mark.parametrize(
    "edit, message",
    [
        (
            lambda d: d.assign(log_weight_fine=8 * np.log(d["kappa"])) if "kappa" in d else d,
            "collapsed",
        ),
        (lambda d: d.isel(draw=np.arange(DRAWS) * 2 // DRAWS), "stuck"),
    ],
)
def test_a_failed_level_warns_and_has_no_small_error(edit, message):
    with pytest.warns(UserWarning, match=f"level 1 .*{message}"):
        result = combine_levels([trace(0), edited(trace(1, "mixture"), edit)])
    assert np.isposinf(result.summary()["mcse"]).all()
    assert result.expectation(lambda draws: draws["kappa"]).mcse == np.inf
