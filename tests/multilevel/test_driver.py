"""sample_multilevel."""

import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import helpers
import numpy as np
import oracle
import pytest
from distributed import Client, LocalCluster
from helpers import Inline
from pymc.model.transform.optimization import freeze_dims_and_data

from pymc_sve import RoughKernel, diagnose, forecast, sample_multilevel, simulate
from pymc_sve._multilevel.paper_allocation import paper_draws, paper_finest_level
from pymc_sve._support.workers import Workers

FIXED = {"V0": 3.0, "lam": 0.8, "nu": 0.5, "rho": -0.5, "r": 0.0}
CALL = {"levels": 2, "base_level": 0, "target_mcse": 0.03, "random_seed": 7, "progressbar": False}


def build(level, coupling, **changes):
    return helpers.build(level=level, coupling=coupling, **FIXED | changes)[0]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    executor, directory = Inline(), tmp_path_factory.mktemp("run")
    return (
        sample_multilevel(build, executor=executor, directory=directory, **CALL),
        executor.names,
        directory,
    )


def assert_same(result, other):
    assert result.summary().equals(other.summary())
    assert result.path_summary().equals(other.path_summary())


@pytest.mark.lengthy
def test_it_reaches_its_target_and_equals_brute_force(unbroken):
    result, rng = unbroken[0], np.random.default_rng(0)
    p = FIXED | oracle.default_priors(rng, 200_000, ["kappa"])
    truth = oracle.BruteForce(helpers.RETURNS, p, oracle.power(), 2, rng, 200_000)
    mean, mcse = result.summary().loc["kappa", ["mean", "mcse"]]
    assert mcse <= 0.03
    oracle.assert_agree((mean, mcse), truth.mean(p["kappa"]))
    assert result.levels["cost"][0] > 2 * result.levels["cost"][2]
    assert forecast(result, 3, random_seed=0)["returns"].sizes["horizon"] == 3


@pytest.mark.lengthy
def test_frozen_models_give_the_same_result(unbroken):
    result = sample_multilevel(
        lambda *a: freeze_dims_and_data(build(*a)), executor=Inline(), **CALL
    )
    assert_same(result, unbroken[0])


@pytest.mark.lengthy
def test_threads_give_the_same_result(unbroken):
    with ThreadPoolExecutor(2) as executor:
        assert_same(sample_multilevel(build, executor=executor, **CALL), unbroken[0])


@pytest.mark.lengthy
def test_dask_gives_the_same_result_although_a_worker_is_killed(unbroken, tmp_path):
    def kill_after_the_first_task(worker):
        while not list(tmp_path.glob("*.nc")) and not finished.wait(0.01):
            pass
        os.kill(worker, signal.SIGKILL)

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    finished = threading.Event()
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as killer,
    ):
        (first,) = client.run(os.getpid).values()
        killer.submit(kill_after_the_first_task, first)
        try:
            result = sample_multilevel(build, executor=client, directory=tmp_path, **CALL)
        finally:
            finished.set()
        assert first not in client.run(os.getpid).values()
    assert_same(result, unbroken[0])


@pytest.mark.lengthy
def test_a_cluster_with_no_workers_is_warned_of_and_waited_for():
    options = {"n_workers": 0, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(action="always"),
    ):
        told = queue.Queue()
        warnings.showwarning = lambda message, *where: told.put(str(message))
        with Workers(client, 2) as workers, ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(lambda: next(workers.finished(abs, [-1]))[1].result())
            assert "has no workers" in told.get(timeout=60)
            cluster.scale(1)
            assert outcome.result(timeout=60) == 1


def test_the_local_pool_has_no_more_workers_than_chains(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    sizes = []

    def refuse(size, **options):
        sizes.append(size)
        raise InterruptedError

    monkeypatch.setattr("loky.ProcessPoolExecutor", refuse)
    with pytest.raises(InterruptedError):
        sample_multilevel(build, chains=3, **CALL)
    assert sizes == [3]


def test_a_task_that_kills_its_process_costs_no_other_task():
    def square(x):
        time.sleep(0.1)
        return os._exit(1) if x == 2 else x * x

    with Workers(None, 2) as workers:
        outcomes = dict(workers.finished(square, range(5), load=lambda x: x))
    assert isinstance(outcomes.pop(2).exception(), BrokenExecutor)
    assert {x: future.result() for x, future in outcomes.items()} == {0: 0, 1: 1, 3: 9, 4: 16}


@pytest.mark.lengthy
def test_a_killed_run_resumes_to_the_same_result(unbroken, tmp_path):
    call = f"sample_multilevel(build, directory={str(tmp_path)!r}, **CALL)"
    script = f"from multilevel.test_driver import *; {call}"
    run = subprocess.Popen(
        [sys.executable, "-c", script], cwd=Path(helpers.__file__).parent, start_new_session=True
    )
    while len(list(tmp_path.glob("*.nc"))) < 3 and run.poll() is None:
        time.sleep(0.01)
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    saved, executor = {file.stem for file in tmp_path.glob("*.nc")}, Inline()
    assert 3 <= len(saved) < len(unbroken[1])
    assert_same(
        sample_multilevel(build, directory=tmp_path, executor=executor, **CALL), unbroken[0]
    )
    assert set(executor.names) == set(unbroken[1]) - saved


@pytest.mark.lengthy
def test_a_lost_worker_loses_no_finished_task(unbroken, tmp_path):
    lost = "level1-weighted-stretch0-chain0"
    with pytest.raises(ConnectionError):
        sample_multilevel(build, directory=tmp_path, executor=Inline(lose=lost), **CALL)
    executor = Inline()
    assert_same(
        sample_multilevel(build, directory=tmp_path, executor=executor, **CALL), unbroken[0]
    )
    assert executor.names == [lost, *unbroken[1][4:]]


def test_another_runs_directory_is_refused(unbroken, tmp_path):
    directory, executor = unbroken[2], Inline()
    for builder, changes, message in [
        (lambda *a: build(*a, data=-helpers.RETURNS), {}, "different data"),
        (lambda *a: build(*a, nu=0.4), {}, "different priors"),
        (build, {"target_mcse": 0.1}, r"settings \(target_mcse=0.03\)"),
        (build, {"random_seed": 8}, "random_seed=7"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample_multilevel(builder, directory=directory, executor=executor, **CALL | changes)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="holds other files"):
        sample_multilevel(build, directory=tmp_path, executor=executor, **CALL)
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        sample_multilevel(build, directory=tmp_path, executor=executor, **CALL)
    assert not executor.names


@pytest.mark.parametrize(
    "builder, options, message",
    [
        (build, {}, "Give levels"),
        (build, {"levels": []}, "empty"),
        (build, {"levels": 30}, "exceed the limit"),
        (build, {"target_mcse": -1}, "positive"),
        (build, {"target_mcse": {"nu": 0.1}}, r"parameters are \['kappa'\]"),
        (build, {"levels": 2, "allocation": "paper"}, "epsilon"),
        (lambda level, coupling: build(level, None), {"levels": 2}, "Pass both arguments"),
        (lambda level, coupling: None, {"levels": 2}, "must return a pm.Model"),
    ],
)
def test_bad_calls_are_refused_before_any_task(builder, options, message):
    executor = Inline()
    with pytest.raises((ValueError, TypeError), match=message):
        sample_multilevel(builder, executor=executor, **options)
    assert not executor.names


RETURNS = helpers.RETURNS


def build_from_a_global(level, coupling):
    return build(level, coupling, data=RETURNS)


@pytest.mark.lengthy
def test_workers_that_build_another_model_are_caught(monkeypatch, tmp_path):
    monkeypatch.setitem(globals(), "RETURNS", -helpers.RETURNS)
    with pytest.raises(ValueError, match=r"different data than it gave here.*partial"):
        sample_multilevel(build_from_a_global, directory=tmp_path, chains=1, **CALL)
    assert not list(tmp_path.glob("*.nc"))


def test_a_saved_task_of_another_model_is_caught(unbroken, tmp_path):
    other = partial(build, data=-helpers.RETURNS)
    with pytest.raises(ConnectionError):
        sample_multilevel(other, directory=tmp_path, executor=Inline(lose=unbroken[1][0]), **CALL)
    shutil.copy(unbroken[2] / f"{unbroken[1][0]}.nc", tmp_path)
    with pytest.raises(ValueError, match="was fitted with different data"):
        sample_multilevel(other, directory=tmp_path, executor=Inline(), **CALL)


@pytest.mark.lengthy
def test_a_target_alone_adds_levels_until_the_bias_is_small():
    result = sample_multilevel(build, target_mcse=0.03, executor=Inline(), random_seed=0)
    assert result.levels.index[-1] >= 2
    assert result.summary()["mcse"].max() <= 0.03


def test_with_too_few_steps_to_save_it_samples_the_finest_level_alone():
    executor = Inline()
    result = sample_multilevel(build, executor=executor, **CALL | {"base_level": None})
    assert all(name.startswith("level2-single") for name in executor.names)
    assert result.summary()["mcse"].max() <= CALL["target_mcse"]
    assert "standard deviations" in diagnose(result).loc["grid", "finding"]


@pytest.mark.lengthy
def test_it_says_when_corrections_do_not_shrink(monkeypatch):
    monkeypatch.setattr("pymc_sve._multilevel.planner.finest_cheap_level", lambda periods: 2)
    values = {
        "V0": 1.0,
        "kappa": 0.3,
        "lam": 0.3,
        "nu": 1.2,
        "rho": -0.7,
        "kernel": RoughKernel(0.05),
    }
    returns, executor = simulate(60, **values, random_seed=0)["returns"], Inline()
    with pytest.warns(UserWarning, match="do not shrink.*level 4 alone"):
        result = sample_multilevel(
            lambda *a: build(*a, data=returns, **values | {"nu": None}),
            levels=4,
            executor=executor,
            random_seed=0,
            progressbar=False,
        )
    assert list(result.levels.index) == [4]
    # Its correction gets no draws, beyond a pilot's task for each chain.
    assert sum("level4-weighted" in name for name in executor.names) <= 2


@pytest.mark.lengthy
def test_the_papers_allocation():
    assert paper_finest_level(2**-4.5, 0.4) == 5
    assert paper_draws(0.1, 0.4, 1, 5) == pytest.approx(100 * 0.5**1.9 * (1 / 32) ** -0.1)
    result = sample_multilevel(
        build,
        levels=2,
        target_mcse=0.025,
        allocation="paper",
        executor=Inline(),
        random_seed=0,
        progressbar=False,
    )
    np.testing.assert_allclose(result.levels["draws"][:2], [1838, 492], atol=2)


def test_a_goal_that_moves_out_of_reach_keeps_the_draws_so_far(monkeypatch):
    class Shrinking(Inline):
        def submit(self, *call):
            if any("stretch1" in name for name in self.names):
                monkeypatch.setattr("pymc_sve._multilevel.planner._MOST_BYTES", 0)
            return super().submit(*call)

    with pytest.warns(UserWarning, match="did not reach target_mcse"):
        result = sample_multilevel(build, executor=Shrinking(), **CALL | {"target_mcse": 0.005})
    assert 0.005 < result.summary()["mcse"].max() < np.inf
    assert result.levels["draws"][0] > 2 * 250  # the pilots'


def test_a_goal_that_is_out_of_reach_is_refused_after_the_pilots():
    executor = Inline()
    with pytest.raises(ValueError, match=r"needs about .* GB\. Raise it"):
        sample_multilevel(build, executor=executor, **CALL | {"target_mcse": 1e-6})
    assert all("stretch0" in name for name in executor.names)
