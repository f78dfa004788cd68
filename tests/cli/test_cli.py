import os
import platform
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest
from helpers import TRUTH, brownian_bars, build, main, sample, simulated_returns

from pymc_sve import __version__, forecast, log_returns, range_variance, read_prices

QUICK = ["--draws", "40", "--tune", "60", "--seed", "1", "--level", "1"]


@pytest.fixture
def prices(tmp_path):
    closes = 50 * np.exp(simulated_returns(60).cumsum() / 100)
    frame = pd.DataFrame({"Date": pd.bdate_range("2022-01-03", periods=60), "Close": closes})
    frame[::-1].to_csv(tmp_path / "prices.csv", index=False)
    return str(tmp_path / "prices.csv")


def test_fit_reports_and_writes_but_overwrites_only_when_asked(prices, tmp_path, capsys):
    out = tmp_path / "new" / "out"
    command = ["fit", prices, "--out", str(out), "--start", "2022-01-10", "--horizon", "3", *QUICK]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "Read 60 prices from 'Close', 2022-01-03 to 2022-03-25." in printed.out
    assert "Fitting 55 log returns, 2022-01-10" in printed.out
    assert "log, rough kernel, t tails, wide priors, level 1. Seed: 1." in printed.out
    assert re.search(r"volatility_now +1?\d\.\d", printed.out) and "5 days a week" in printed.out
    assert "Warning: The chains have not converged" in printed.err
    assert "Sample again with --draws 1000 and --tune 1000." in printed.err
    summary = pd.read_csv(out / "summary.csv", index_col=0)
    trace = az.from_netcdf(str(out / "trace.nc"))
    assert summary["mean"]["rho"] == pytest.approx(float(trace["posterior"]["rho"].mean()))
    assert list(pd.read_csv(out / "forecast.csv")["horizon"]) == [1, 2, 3]
    assert pd.read_csv(out / "forecast.csv")["date"][0] == "2022-03-28"
    assert len(list(out.glob("*.png"))) == 5

    (out / "notes.txt").write_text("mine")
    before = (out / "summary.csv").read_bytes()
    assert main([*command, "--kernel", "rough"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--level", "30"]) == 1
    assert (out / "summary.csv").read_bytes() == before
    assert main([*command, "--model", "square-root", "--overwrite"]) == 0
    assert "square-root, power kernel, normal tails, wide priors" in capsys.readouterr().out
    assert (out / "summary.csv").read_bytes() != before
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "flags, parameters, level",
    [
        ("", "V0 theta lam nu rho r df H", 0),
        (
            "--model log --kernel classical --tails normal --scheme euler",
            "V0 theta lam nu rho r",
            1,
        ),
        ("--priors wide --tails t", "V0 kappa lam nu rho r df", 2),
        ("--model heston", "V0 theta lam nu rho r H", 2),
    ],
)
@pytest.mark.lengthy
def test_flags_choose_the_model(prices, tmp_path, flags, parameters, level):
    assert main(["fit", prices, "--out", str(tmp_path), *QUICK[:6], *flags.split()]) == 0
    assert list(pd.read_csv(tmp_path / "summary.csv")["parameter"]) == parameters.split()
    trace = az.from_netcdf(str(tmp_path / "trace.nc"))
    assert trace["constant_data"]["sve_settings"].sel(sve_setting="level") == level
    if "wide" in flags:
        returns = log_returns(read_prices(prices))
        model, _ = build(returns, level=2, scale="auto", priors="wide", df=None)
        assert forecast(trace, 1, model=model)["returns"].notnull().all()


@pytest.mark.parametrize("flags", ["--realized rv5", "--ranges"])
@pytest.mark.lengthy
def test_a_measure_is_read_from_the_same_file(tmp_path, capsys, flags):
    bars = brownian_bars(40)
    rv5 = pd.Series(np.resize([1e-4, 2e-4, 1e-4, 2e-4, 1e-4, np.nan], 40), bars.index)
    bars.assign(rv5=rv5).to_csv(tmp_path / "bars.csv")
    command = ["fit", str(tmp_path / "bars.csv"), "--out", str(tmp_path), "--start", "2022-01-10"]
    assert main([*command, *QUICK, *flags.split()]) == 0
    fitted = az.from_netcdf(str(tmp_path / "trace.nc"))["observed_data"]["realized"]
    given = range_variance(bars)[4:] if "ranges" in flags else rv5[5:].dropna()
    np.testing.assert_allclose(fitted, given)
    rows = pd.read_csv(tmp_path / "summary.csv", index_col=0).index
    assert {name in rows for name in ("realized_sd", "nu", "H")} == {"realized" in flags}
    # A measure that alternates has a memory that no such model has.
    assert ("check of the measure's memory fails" in capsys.readouterr().out) == ("rv5" in flags)


def test_what_a_killed_run_left_is_removed_and_a_live_runs_is_not(prices, tmp_path):
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    kept = [f".unfinished-{os.getppid()}-abcd_123", ".unfinished-notes"]
    for name in (f".unfinished-{ended.pid}-abcd_123", ".unfinished-abcd_123", *kept):
        (tmp_path / "out" / name).mkdir(parents=True)
        (tmp_path / "out" / name / "trace.nc").touch()
    assert main(["fit", prices, "--out", str(tmp_path / "out"), "--level", "30"]) == 1
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == kept


@pytest.mark.skipif(sys.platform != "linux", reason="only there are the chains forked")
@pytest.mark.lengthy
def test_no_process_outlives_a_killed_report(prices, tmp_path):
    flags = ["report", prices, "--out", tmp_path / "a.html", "--cores", "2", "--draws", "100000"]
    code = "import multiprocessing as m, pymc_sve._cli as c; m.set_start_method('fork'); c.main()"
    command = psutil.Popen([sys.executable, "-c", code, *flags])
    family = []
    try:
        # Until it has two forked chains, by which time the comparison has its worker too.
        while command.poll() is None and sum(_is_fork(x, command) for x in family) < 2:
            assert time.time() < command.create_time() + 600, "the chains were never forked"
            time.sleep(0.5)
            family = command.children()
        assert command.poll() is None and len(family) > 2
        command.kill()
        command.wait()
        _, left = psutil.wait_procs(family, timeout=60)
        assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
    finally:
        for process in [command, *family]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _is_fork(child, parent):
    with suppress(psutil.NoSuchProcess):
        return child.cmdline() == parent.cmdline()
    return False


@pytest.mark.lengthy
def test_particles_and_cores_are_flags_and_remedies_name_flags(prices, tmp_path, capsys):
    traces = []
    for cores in "12":
        flags = ["--out", str(tmp_path / cores), "--particles", "1", "--cores", cores]
        assert main(["fit", prices, *QUICK, *flags]) == 0
        traces.append(az.from_netcdf(str(tmp_path / cores / "trace.nc")))
    assert (traces[0]["sample_stats"]["sve_particles"] == 1).all()
    assert traces[0]["posterior"]["V"].equals(traces[1]["posterior"]["V"])
    assert re.search(r"with --draws \d+ and --tune 1000", capsys.readouterr().err)


@pytest.mark.lengthy
def test_a_spawned_chain_names_flags_too(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pymc_sve._sampler.attempts.forking_may_crash", lambda: True)
    returns = np.resize([0.01, -0.012, 0.008], 60) + simulated_returns(60) / 1000
    returns[30] = -0.3
    closes = 100 * np.exp(returns.cumsum()).set_axis(pd.bdate_range("2022-01-03", periods=60))
    closes.rename("Close").rename_axis("Date").to_csv(tmp_path / "shock.csv")
    flags = [
        "--out",
        str(tmp_path / "out"),
        "--particles",
        "1",
        "--cores",
        "2",
        "--priors",
        "paper",
    ]
    main(["fit", str(tmp_path / "shock.csv"), *QUICK, *flags])
    said = capsys.readouterr().err
    assert re.search(r"--tails t and --priors wide\. To quieten it, use --particles \d+", said)


def test_a_users_text_is_not_taken_for_a_setting(tmp_path, capsys):
    (tmp_path / "draws=5.csv").write_text("Date,df=None,B\n2022-01-03,5,7\n2022-01-04,6,8\n")
    assert main(["fit", str(tmp_path / "draws=5.csv"), "--out", str(tmp_path / "out")]) == 1
    assert re.search("draws=5.csv.*with --column.*'df=None'", capsys.readouterr().err)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"pymc-sve {__version__}\n"


@pytest.mark.lengthy
def test_multilevel_fit(prices, tmp_path):
    out = tmp_path / "out"
    assert (
        main(
            [
                "fit",
                prices,
                "--out",
                str(out),
                "--levels",
                "1",
                "2",
                "--end",
                "2022-02-01",
                "--seed",
                "0",
            ]
        )
        == 0
    )
    assert pd.read_csv(out / "levels.csv")["level"].iloc[-1] == 2
    assert (out / "trace-level2.nc").exists()


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["missing.csv", "--out", "out"], "missing.csv: No such file"),
        (["prices.csv", "--out", "prices.csv"], "is a file"),
        (["prices.csv", "--out", "prices.csv/inside"], "Not a directory"),
        (["prices.csv", "--out", "out", "--column", "Open"], "with --column; there are 1: 'Close'"),
        (["prices.csv", "--out", "out", "--start", "2030-01-01"], "0 returns are too few"),
        (["prices.csv", "--out", "out", "--start", "1/2/2022"], "such as 2018-12-31"),
        (["prices.csv", "--out", "out", "--horizon", "0"], "at least 1"),
        (["prices.csv", "--out", "out", "--model", "log", "--priors", "paper"], "leave --priors"),
        (["prices.csv", "--out", "out", "--model", "heston", "--kernel", "power"], "negative"),
        (["prices.csv", "--out", "out", "--model", "heston", "--levels", "1", "2"], "use --level"),
        (["prices.csv", "--out", "out", "--model", "heston", "--scheme", "euler"], "--scheme out"),
        (["prices.csv", "--out", "out", "--levels", "1", "2", "--particles", "9"], "its own"),
        (["prices.csv", "--out", "out", "--cores", "0"], "at least 1"),
        (
            ["prices.csv", "--out", "out", "--realized", "rv"],
            "no column 'rv'. Choose by name or number with --realized",
        ),
        (["prices.csv", "--out", "out", "--ranges"], "head them Open, High, Low and Close"),
        (["prices.csv", "--out", "out", "--ranges", "--model", "square-root"], "need --model log"),
        (["prices.csv", "--out", "out", "--periods-per-year", "nan"], "a positive number"),
        (["prices.csv"], "--out"),
    ],
)
def test_errors_are_one_line(prices, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["fit", *arguments]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0
    assert message in line


def test_the_readers_options_are_flags(tmp_path, capsys):
    rows = [
        f"2022-01-{day},{day + copy},{name}"
        for day in range(10, 15)
        for copy, name in enumerate("AAB")
    ]
    (tmp_path / "long.csv").write_text("\n".join(["Date,Close,Symbol", *rows]))
    command = ["fit", str(tmp_path / "long.csv"), "--out", str(tmp_path)]
    for flags, message in [("", "with --symbol"), ("--symbol A", "with --repeated")]:
        assert main([*command, *flags.split()]) == 1
        assert message in capsys.readouterr().err
    main([*command, "--symbol", "A", "--repeated", "last"])
    assert "Read 5 prices" in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    script = "import sys, pymc_sve._cli as c; c.flags.parser().format_help(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pandas", "pymc"} & set(modules)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_on_one_core_ends_the_whole_run(prices, tmp_path, monkeypatch, number):
    chains = set()

    def interrupt(trace, draw):
        chains.add(draw.chain)
        if (draw.chain, draw.draw_idx) == (0, 3):
            signal.raise_signal(number)

    monkeypatch.setattr(pm, "sample", partial(pm.sample, callback=interrupt))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["fit", prices, "--out", str(tmp_path / "out"), "--cores", "1", *QUICK]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert chains == {0} and not list((tmp_path / "out").iterdir())


def test_a_worker_ends_with_its_parent_although_getppid_stays_as_on_windows():
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    code = f"import pymc_sve._support.processes as p; p.end_with({parent.pid})"
    code += "; print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with parent, subprocess.Popen([sys.executable, "-c", code], **pipes) as worker:
        worker.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            worker.wait(1.5)
        parent.kill()
        assert worker.wait(60) == 1


@pytest.mark.lengthy
def test_on_apple_silicon_the_command_spawns_and_python_warns(prices, tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    with pytest.warns(UserWarning, match='mp_ctx="spawn"'):
        sample(build(**TRUTH)[0], 2, tune=0, cores=2, mp_ctx="fork")
    monkeypatch.setattr(pm, "sample", lambda *given, mp_ctx, **options: sys.exit(mp_ctx))
    with pytest.raises(SystemExit, match="spawn"):
        main(["fit", prices, "--out", str(tmp_path), *QUICK])
