"""ParticleMetropolis inside pm.sample."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import RETURNS, TRUTH, build, chain_mean, sample, simulated_returns
from oracle import assert_agree
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.op import Op
from rich.progress import TextColumn
from threadpoolctl import ThreadpoolController

from pymc_sve import (
    ParticleMetropolis,
    Tracker,
    combine_levels,
    diagnose,
    forecast,
    sve_log_volatility,
    sve_stochastic_volatility,
)

pytestmark = pytest.mark.versioned

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


class Spy(Op):
    """Zero, from a function that calls back whenever the prior is evaluated."""

    itypes, otypes = (pt.dscalar,), (pt.dscalar,)

    def __init__(self, callback):
        self.callback = callback

    def perform(self, node, inputs, outputs):
        self.callback()
        outputs[0][0] = np.zeros(())


@pytest.fixture(scope="module")
def model():
    return build(simulated_returns(), scale="auto")[0]


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_updates_use_one_thread_and_leave_the_callers_count():
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def counts():
        return {library["num_threads"] for library in blas.info()}

    def forget_the_set_up(trace, draw):
        if draw.draw_idx == 0:
            seen.clear()

    with pm.Model() as model:
        lam = pm.LogNormal("lam")
        pm.Potential("spy", Spy(lambda: seen.update(counts()))(lam))
        sve_stochastic_volatility(RETURNS, lam=lam)

    def fit():
        with blas.limit(limits=2):
            before = counts()
            sample(model, 3, tune=3, chains=1, blas_cores=None, callback=forget_the_set_up)
            assert counts() == before <= {2}
        assert seen == ({1} if before else set())  # Apple's library cannot be asked.

    fit()
    # A fit must not keep the library's control for its own thread.
    sample(model, 3, tune=3, chains=1, blas_cores=None)
    with ThreadPoolExecutor(1) as executor:
        executor.submit(fit).result()


def test_a_bare_sample_picks_it_and_freezes_its_tuning(model, monkeypatch):
    shown, render = set(), TextColumn.render

    def spy(column, task):
        shown.add((column.get_table_column().header, render(column, task).plain))
        return render(column, task)

    monkeypatch.setattr(TextColumn, "render", spy)
    trace = pm.sample(60, tune=100, chains=2, cores=1, model=model, **QUIET | {"progressbar": True})
    stats = trace["sample_stats"]
    assert "diverging" not in stats
    assert 0.1 < stats["sve_acceptance"].mean() < 0.9
    assert np.isfinite(stats["sve_log_likelihood"]).all()
    assert (stats["sve_particles"].std("draw") == 0).all()
    assert (stats["sve_updates"].std("draw") == 0).all()
    assert ("Accept", f"{stats['sve_acceptance'].values[-1, -1]:.2f}") in shown


@pytest.mark.lengthy
def test_the_seed_fixes_the_draws_on_any_cores(model):
    step = ParticleMetropolis(model=model)
    runs = [
        pm.sample(20, tune=70, chains=2, step=step, model=model, **options, **QUIET)["posterior"][
            "V"
        ]
        for options in (
            {"cores": 1},
            {"cores": 2, "mp_ctx": "fork"},
            {"cores": 2, "mp_ctx": "spawn"},
            {"cores": 1},
        )
    ]
    for run in runs[1:]:
        np.testing.assert_array_equal(run, runs[0])
    assert not np.allclose(runs[0][0], runs[0][1])


@pytest.mark.filterwarnings("ignore:More chains", "ignore:Found chain dimension")
def test_it_starts_from_initvals(model):
    initvals = [{"V0": 500.0, "rho": 0.95}, {"V0": 0.002, "rho": -0.95}]
    first = sample(model, 1, tune=0, initvals=initvals, step={"updates": 1})["posterior"]
    np.testing.assert_allclose(np.log(first["V0"][:, 0]), np.log([500, 0.002]), atol=1)
    np.testing.assert_allclose(first["rho"][:, 0], [0.95, -0.95], atol=0.1)


@pytest.mark.parametrize("as_tracker", [False, True])
@pytest.mark.lengthy
def test_it_starts_from_an_earlier_fit(model, as_tracker):
    earlier = sample(model, 100, tune=60, chains=1)
    low, high = np.quantile(earlier["posterior"]["r"], [0.01, 0.99])
    start = Tracker(earlier, model=model, random_seed=0) if as_tracker else earlier
    first = sample(model, 1, tune=0, chains=1, initvals={"r": 30.0}, step={"start": start})
    assert 2 * low - high < first["posterior"]["r"].item() < 2 * high - low
    with pytest.raises(ValueError, match=r"start has no draws of \['df'\]"):
        ParticleMetropolis(model=build(df=None)[0], start=start)
    with pytest.raises(TypeError, match="Pass the whole trace"):
        ParticleMetropolis(model=model, start=earlier["posterior"])


@pytest.mark.lengthy
def test_decimal_and_percent_returns_give_the_same_fit():
    percent, decimal = (
        sample(build(simulated_returns() * unit, scale="auto")[0], 500, random_seed=seed)[
            "posterior"
        ]
        for seed, unit in enumerate([1, 0.01])
    )
    for name, power in {"V0": 2, "kappa": 2, "lam": 0, "nu": 1, "rho": 0, "r": 1}.items():
        assert_agree(
            *(chain_mean(np.arctan(x)) for x in (percent[name], decimal[name] * 100**power)), name
        )


def test_a_parameter_may_be_data_that_changes():
    with pm.Model() as model:
        sv = sve_stochastic_volatility(RETURNS, **TRUTH | {"V0": pm.Data("V0", 1.0), "nu": 0.0})
        pm.set_data({"V0": 2.0})
    trace = sample(model, 5, tune=0, var_names=sv.var_names)
    fixed = sample(build(level=2, **TRUTH | {"V0": 2.0, "nu": 0.0})[0], 5, tune=0)
    np.testing.assert_allclose(trace["posterior"]["V"], fixed["posterior"]["V"])
    np.testing.assert_array_equal(
        trace["sample_stats"]["sve_log_likelihood"], fixed["sample_stats"]["sve_log_likelihood"]
    )


def test_copies_of_the_model_are_sampled_as_they_now_stand(model):
    intervened = sample(pm.do(freeze_dims_and_data(model), {"rho": 0.3}), 20, tune=0)
    direct = sample(build(simulated_returns(), scale="auto", rho=0.3)[0], 20, tune=0)
    np.testing.assert_allclose(intervened["posterior"]["V"], direct["posterior"]["V"], rtol=1e-5)
    with pytest.raises(ValueError, match="were replaced"):
        ParticleMetropolis(model=pm.observe(model, {"returns": -simulated_returns().to_numpy()}))


@pytest.mark.parametrize("function", [sve_stochastic_volatility, sve_log_volatility])
@pytest.mark.lengthy
def test_a_bare_sample_takes_a_frozen_model(function):
    with pm.Model() as model:
        function(
            RETURNS, nu=pm.Truncated("nu", pm.Gamma.dist(2, pm.HalfNormal("rate", 5)), upper=3)
        )
        pm.Normal("unrelated")
    steps = pm.sampling.mcmc.assign_step_methods(frozen := freeze_dims_and_data(model))[1]
    assert {len(names) for kind, names in steps.items() if kind is not ParticleMetropolis} == {1}
    trace = pm.sample(5, tune=5, chains=1, model=frozen, **QUIET)
    assert forecast(trace, 1, model=model, random_seed=0)["V"].notnull().all()


@pytest.mark.parametrize(
    "addition",
    [
        lambda sv: pm.Normal("vix", sv.volatility, 1, observed=np.ones(5)),
        lambda sv: pm.Potential("vix", -(sv.V**2).sum()),
        lambda sv: pm.Normal("vix", sv.increments[0]),
    ],
)
def test_further_terms_on_the_path_are_refused(addition):
    model, sv = build()
    with model, pytest.raises(ValueError, match="'vix' depends on the path"):
        addition(sv)
        ParticleMetropolis()


def test_no_other_step_may_move_the_likelihood():
    model, sv = build()
    with model:
        with pytest.raises(ValueError, match=r"depends on \['r'\]"):
            pm.sample(5, tune=5, step=pm.Metropolis([sv.r]), cores=1, **QUIET)
        with pytest.raises(ValueError, match=r"Another step moved \['r'\]"):
            pm.sample(
                50, tune=0, step=[ParticleMetropolis(), pm.Metropolis([sv.r])], cores=1, **QUIET
            )


def test_discrete_parameters_and_bad_options_are_refused(model):
    with pm.Model(), pytest.raises(ValueError, match=r"\['jump'\] are discrete"):
        sve_stochastic_volatility(RETURNS, nu=0.2 + pm.Bernoulli("jump", 0.5))
        ParticleMetropolis()
    with pm.Model(), pytest.raises(ValueError, match="no Volterra series"):
        pm.Normal("x")
        ParticleMetropolis()
    for options in ({"particles": 0}, {"proposal": "best"}, {"blocked": False}, {"updates": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ParticleMetropolis(model=model, **options)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.lengthy
def test_noise_and_sticking_are_warned_of_with_the_worst_day(cores):
    returns = simulated_returns()
    returns[25] = -18.0
    model, _ = build(returns, **TRUTH)
    with pytest.warns(UserWarning) as caught:
        trace = sample(
            model, 400, tune=50, cores=cores, step={"max_particles": 16, "proposal": "bootstrap"}
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert "with 16 particles, so the chain may stick. The worst period is position 25" in text
    assert "better with df=None" in text and "use ParticleMetropolis(particles=64)" in text
    assert "A chain is stuck" in text
    assert "position 25" in diagnose(trace, model=model)["remedy"]["noise"]


@pytest.mark.parametrize("position, value", [(20, np.log(0.3)), (slice(0, 40, 6), 0.0)])
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.lengthy
def test_a_split_or_many_zeros_give_finite_results(position, value):
    returns = simulated_returns() / 100
    returns[position] = value
    trace = sample(build(returns, scale="auto")[0], 50, tune=80, step={"max_particles": 128})
    assert all(np.isfinite(values).all() for values in trace["posterior"].data_vars.values())


@pytest.mark.lengthy
def test_a_huge_trace_is_warned_of_before_it_is_made_and_a_lean_one_is_not():
    def stop(trace, draw):
        raise InterruptedError

    model, sv = build(level=14, **TRUTH)
    for step in (ParticleMetropolis(model=model), None):
        call = partial(pm.sample, tune=1000, chains=2, cores=1, step=step, model=model, **QUIET)
        with warnings.catch_warnings(action="error", category=UserWarning):
            for _ in range(2):
                with pytest.raises(UserWarning, match=r"2\.6 GB.*sv\.var_names"):
                    call(callback=stop)
            with pytest.raises(InterruptedError):
                call(var_names=sv.var_names, callback=stop)


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5's needs an old zarr")
@pytest.mark.filterwarnings("ignore:The chain of level")
@pytest.mark.lengthy
def test_a_zarr_trace_takes_the_draws_and_the_warnings(tmp_path):
    from pymc.backends.zarr import ZarrTrace

    dated = simulated_returns().set_axis(pd.bdate_range("2020-01-01", periods=40))
    dated.iloc[3] = np.nan
    model, _ = build(dated, scale=0.1, lam=0.3)
    with pytest.warns(UserWarning, match="V is negative"):
        stored, plain = (
            sample(model, 100, tune=60, cores=2, step={"updates": 1}, trace=trace)
            for trace in (ZarrTrace(store=str(tmp_path), draws_per_chunk=50), None)
        )
    assert forecast(stored, 2, model=model, random_seed=0).equals(
        forecast(plain, 2, model=model, random_seed=0)
    )
    assert list(stored["posterior"]["time"].to_index()) == list(dated.index)
    assert list(stored["observed_data"]["observed_time"].to_index()) == list(dated.dropna().index)
    assert combine_levels([stored]).levels["cpu_seconds"].item() > 0


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="only PyMC 6 compiles with Numba")
@pytest.mark.lengthy
def test_the_seed_fixes_the_draws_whether_or_not_pytensor_has_a_cache(tmp_path):
    code = (
        "from helpers import *; import pymc_sve as sve\n"
        "model, sv = build(simulated_returns(), sve.sve_log_volatility, scale='auto')\n"
        "trace = sample(model, 20, tune=150, chains=1, var_names=['r'])\n"
        "print(trace['posterior']['r'].values.tobytes().hex())"
    )
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = partial(subprocess.check_output, cwd=Path(__file__).parent.parent, env=environment)
    assert command([sys.executable, "-c", code]) == command([sys.executable, "-c", code])
