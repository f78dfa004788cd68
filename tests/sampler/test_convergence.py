"""What a user is told of a fit that falls short, or that will take long."""

import re
import sys
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import TRUTH, build, sample, simulated_returns

import pymc_sve
from pymc_sve import ParticleMetropolis
from pymc_sve._sampler.checks.one_chain import TimeForecast

pytestmark = pytest.mark.versioned

FIXED = {name: TRUTH[name] for name in ("V0", "kappa", "lam", "nu")}


def run(model, draws, **options):
    options = {"tune": 200, "chains": 2, "random_seed": 0, "progressbar": False} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        trace = pm.sample(draws, model=model, var_names=["rho", "r"], **options)
    return trace, [w for w in caught if "not converged" in str(w.message)]


@pytest.mark.parametrize(
    "options", [{"cores": 1}, {"cores": 2}, {"cores": 2, "chains": 3}, {"cores": 1, "chains": 1}]
)
@pytest.mark.lengthy
def test_a_short_fit_says_so_once_with_the_figure_of_all_its_chains(options):
    trace, (warning,) = run(build(**FIXED)[0], 60, **options)
    ess = min(float(az.ess(trace["posterior"][name].values)) for name in ("rho", "r"))
    assert f"for rho, r: bulk ESS {ess:.0f}," in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.lengthy
def test_its_remedy_works_and_a_step_may_be_used_again():
    model, _ = build(**FIXED)
    step = ParticleMetropolis(model=model)
    _, (warning,) = run(model, 60, step=step, cores=1)
    draws, tune = map(int, re.search(r"draws=(\d+) and tune=(\d+)", str(warning.message)).groups())
    assert not run(model, draws, tune=tune, step=step, cores=1)[1]
    assert run(model, 60, step=step, cores=1)[1]
    assert not run(model, 60, step=step, cores=1, compute_convergence_checks=False)[1]


def test_a_trace_without_the_parameters_is_judged_by_its_log_likelihood():
    with pytest.warns(UserWarning, match="not converged for the log likelihood"):
        pm.sample(60, tune=60, cores=1, var_names=["V"], model=build(**FIXED)[0], progressbar=False)


def test_other_samplers_are_left_alone():
    with pm.Model(), warnings.catch_warnings(action="error", category=UserWarning):
        x = pm.Normal("x")
        options = {"progressbar": False, "random_seed": 0, "cores": 1, "step": pm.Metropolis([x])}
        assert pm.sample(20, tune=5, **options)["posterior"].sizes["draw"] == 20


def test_no_code_of_ours_follows_another_models_fit():
    assert run(build(**FIXED)[0], 60, cores=1)[1]
    ours, seen = str(Path(pymc_sve.__file__).parent), set()

    def spy(frame, event, argument):
        if frame.f_code.co_filename.startswith(ours):
            seen.add(frame.f_code.co_name)

    with pm.Model():
        step = pm.Metropolis([pm.Normal("x")])
        sys.setprofile(spy)
        try:
            pm.sample(20, tune=5, step=step, cores=1, progressbar=False, random_seed=0)
        finally:
            sys.setprofile(None)
    assert not seen


def test_a_renamed_internal_costs_the_final_checks_and_says_so(monkeypatch):
    monkeypatch.setattr("pymc_sve._support.pymc_internals.mcmc", SimpleNamespace())
    with pytest.warns(UserWarning, match="Call diagnose"):
        assert sample(build(**FIXED)[0], 20, tune=5)["posterior"].sizes["draw"] == 20


def test_a_step_within_a_ready_compound_step_is_judged_too():
    model, _ = build(**FIXED)
    with model:
        step = pm.CompoundStep([pm.Metropolis([pm.Normal("x")]), ParticleMetropolis()])
    assert len(run(model, 60, step=step, cores=1)[1]) == 1


def warm_up(model, draws):
    """The first chain's warm-up, for a run that would go on for so many draws."""
    points = []

    def stop_after_warm_up(trace, draw):
        points.append(draw.point["sve_increments"].copy())
        if len(points) == 10:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        options = {"chains": 1, "var_names": ["V"], "callback": stop_after_warm_up}
        sample(model, draws, tune=10, step={"max_particles": 64, "updates": 10_000}, **options)
    return points


@pytest.mark.parametrize(
    "shock, blamed", [(-18.0, "The worst period is position 25"), (0.1, "No one")]
)
def test_a_long_run_is_foreseen_early_and_changes_no_draw(shock, blamed):
    returns = np.resize([0.9, -0.9], 100) + 0.1 * simulated_returns(100)
    returns[25] = shock
    model, _ = build(returns, **TRUTH)
    # A billion updates are many minutes on any machine.
    with pytest.warns(
        UserWarning, match=rf"Each chain will take about \d+ (minutes|hours).*{blamed}"
    ):
        warned = warm_up(model, 100_000)
    np.testing.assert_array_equal(warned, warm_up(model, 1))


def test_a_long_run_is_told_again_only_when_the_estimate_doubles():
    forecast = TimeForecast(draws=30, tune=100)  # Three tenths of warm-up's draws count.
    news = [forecast.news(seconds, 2) for seconds in np.repeat([0.01, 10.0, 15.0, 30.0], 8)]
    assert list(filter(None, news)) == [10 * 2 * 60, 30 * 2 * 60]


def test_one_slow_draw_of_warm_up_foretells_nothing():
    forecast = TimeForecast(draws=1000, tune=1000)
    assert not any(forecast.news(seconds, 3) for seconds in [0.01, 1.0, 0.01, 1.0])


def test_the_forecast_waits_for_the_updates_that_warm_up_settles_on(monkeypatch):
    foreseen = []
    monkeypatch.setattr(TimeForecast, "news", lambda _, each, updates: foreseen.append(updates))
    with pm.Model() as model:
        pymc_sve.sve_log_volatility(simulated_returns(500))
    updates = int(sample(model, 1, tune=300, chains=1)["sample_stats"]["sve_updates"][0, 0])
    assert foreseen[-1] == updates and max(foreseen) <= 2 * updates


@pytest.mark.parametrize("wrap", [partial, lambda f: lambda *given, **more: f(*given, **more)])
def test_a_wrapped_sample_is_judged_too(monkeypatch, wrap):
    monkeypatch.setattr(pm, "sample", wrap(pm.sample))
    assert len(run(build(**FIXED)[0], 60, cores=1)[1]) == 1
