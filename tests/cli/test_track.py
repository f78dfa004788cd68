"""`pymc-sve track`, evening after evening."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import pymc_sve as sve
from pymc_sve._cli import arguments, main
from pymc_sve._cli.track import book, table
from pymc_sve._cli.track.states import States, locked

DATES = pd.bdate_range("2022-01-03", periods=70, name="date")
STEPS = np.random.default_rng(0).normal(0, [0.01, 0.02], (70, 2))
PRICES = pd.DataFrame(50 * np.exp(STEPS.cumsum(axis=0)), DATES, ["KO", "=../x"])
COMMAND = ["track", "prices.csv", "--state", "state", "--out", "risk.csv"]
COMMAND += ["--draws", "30", "--tune", "40", "--zero-mean"]
PROGRAM = [sys.executable, "-c", "import sys, pymc_sve._cli as c; sys.exit(c.main())", *COMMAND]


def evening(prices, *flags, status=0):
    prices.to_csv("prices.csv")
    assert (
        main([*COMMAND, *(flags if "--scheduler" in flags else [*flags, "--cores", "1"])]) == status
    )
    return pd.read_csv("risk.csv", index_col="series")


def files(folder="."):
    found = [Path(folder, "risk.csv"), *Path(folder, "state").glob("*.npz*")]
    return {file.name: file.read_bytes() for file in found}


@pytest.fixture(scope="module")
def first_evening(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("first"))
        evening(PRICES[:60])
    return folder


@pytest.fixture
def yesterday(first_evening, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_evening, tmp_path / "desk"))
    return pd.read_csv("risk.csv", index_col="series")


def test_the_first_evening_gives_each_trackers_risk(yesterday):
    assert list(yesterday.index) == ["KO", "'=../x"] and set(yesterday["date"]) == {"2022-03-25"}
    assert sorted(x.name.split("-")[0] for x in Path("state").glob("*.npz")) == ["KO", "x"]
    row, tracker = yesterday.loc["KO"], sve.Tracker.load(States(Path("state")).path("KO"))
    risk = sve.tail_risk(sve.forecast(tracker, 10, paths=10**5, random_seed=0), 0.01)
    for horizon in (1, 10):
        one = 100 * risk.sel(horizon=horizon)
        simple = -100 * np.expm1(-one["value_at_risk"] / 100), one["value_at_risk_mcse"]
        oracle.assert_agree((row[f"value_at_risk_{horizon}"], simple[1]), simple)
        assert simple[0] < row[f"expected_shortfall_{horizon}"] < one["expected_shortfall"] * 1.1
    described = sve.describe(tracker, units="decimal")["median"]
    assert row["volatility"] == pytest.approx(described["volatility_now"], rel=0.01)
    assert described["r"] == 0
    assert row["last_loss"] == pytest.approx(-100 * np.expm1(STEPS[59, 0]), rel=1e-3)
    assert row["status"] == "not converged" and "--draws" in row["note"]


def test_a_second_run_changes_nothing_and_a_new_row_needs_no_fit(yesterday, monkeypatch, capsys):
    before = files()
    evening(PRICES[:60])
    assert files() == before
    monkeypatch.setattr("pymc.sample", None)
    prices = PRICES[:61].copy()
    prices.iloc[-1, 0] = prices.iloc[-2, 0] * (1 - 1.01 * yesterday["value_at_risk_1"]["KO"] / 100)
    # A dividend rescales the history, and the file may hold only its latest part.
    today = evening(0.97 * prices[40:])
    assert "[2/2]" in capsys.readouterr().out
    assert list(today["breach"]) == [True, False] and set(today["date"]) == {"2022-03-28"}
    assert list(today["last_limit"]) == list(yesterday["value_at_risk_1"])
    assert today["volatility"]["KO"] > yesterday["volatility"]["KO"]
    milder = evening(prices, "--probability", "0.05")
    assert (milder["value_at_risk_1"] < 0.8 * today["value_at_risk_1"]).all()


@pytest.mark.lengthy
def test_it_refits_what_is_restated_due_or_damaged(yesterday):
    prices = PRICES[:60].copy()
    prices.iloc[30, 0] *= 1.02
    States(Path("state")).path("=../x").write_bytes(b"PK")
    notes = evening(prices)["note"]
    assert "restated from 2022-02-14" in notes["KO"] and "damaged" in notes["'=../x"]
    wild = prices.iloc[-1, 0] * np.exp(0.06 * np.array([1, -1, 1, -1, 2, 0, 2, -1]))
    later = evening(pd.concat([prices, pd.DataFrame({"KO": wild}, DATES[60:68])]), "--accept", "KO")
    assert "A refit was due" in later["note"]["KO"] and "later prices" in later["note"]["'=../x"]
    assert not sve.Tracker.load(States(Path("state")).path("KO")).refit_due


@pytest.mark.lengthy
def test_a_bad_series_gets_its_row_and_the_others_finish(yesterday, capsys):
    prices, before = PRICES[:61].assign(short=PRICES["KO"][55:]), files()
    prices.iloc[-1, 1] *= 1e30
    rows = evening(prices, status=1)
    assert list(rows["status"]) == ["not converged", "error", "error"]
    assert rows["date"]["KO"] == "2022-03-28" and rows["value_at_risk_1"][1:].isna().all()
    assert "short: 5 returns are too few" in capsys.readouterr().err
    kept = States(Path()).path("=../x").name
    assert files()[kept] == before[kept]
    halved, before = PRICES[:62] * np.c_[np.r_[np.ones(61), 0.5]], files()
    split = evening(halved, status=1)
    assert set(split["status"]) == {"check data"} and split["value_at_risk_1"].isna().all()
    assert "no split" in split["note"]["KO"] and "--accept" in split["note"]["KO"]
    assert files() | {"risk.csv": b""} == before | {"risk.csv": b""}
    crash = evening(halved, "--accept", "KO", status=1)
    assert crash["breach"]["KO"] and crash["status"]["'=../x"] == "check data"
    assert "state ends on 2022-03-29" in evening(PRICES[64:], status=1)["note"]["KO"]


def test_a_frozen_price_widens_the_limit_and_a_filled_weekend_needs_no_work(yesterday, monkeypatch):
    monkeypatch.setattr("pymc.sample", None)
    before, filled = files(), PRICES[:60].reindex(pd.date_range(DATES[0], DATES[63])).ffill()
    evening(filled[:"2022-03-27"].rename_axis("date"))
    assert files() == before
    today = evening(filled.rename_axis("date"))
    assert "not changed since 2022-03-25" in today["note"]["KO"]
    np.testing.assert_allclose(
        today["value_at_risk_1"] / yesterday["value_at_risk_1"], 5**0.5, 0.15
    )
    # The same days are missing from the file in the end, and that restates nothing.
    later = evening(PRICES[:66].drop(DATES[60:64]))
    assert set(later["date"]) == {"2022-04-04"} and "restated" not in later["note"]["KO"]


def workers_of(pid):
    return [x for x in psutil.Process(pid).children() if "popen_loky" in " ".join(x.cmdline())]


@pytest.mark.lengthy
def test_runs_that_are_killed_or_meet_end_as_one_alone_does(yesterday, first_evening, tmp_path):
    evening(PRICES[:63])
    alone = files()
    shutil.copytree(first_evening / "state", "state", dirs_exist_ok=True)
    with subprocess.Popen([*PROGRAM, "--cores", "2"], stdout=subprocess.PIPE, text=True) as killed:
        while not (found := workers_of(killed.pid)):
            time.sleep(0.05)
        found[0].kill()  # The run outlives that, and finishes a series before it is killed too.
        assert "not converged" in next(line for line in killed.stdout if line.startswith("[1/2]"))
        killed.kill()
    Path(f"{States(Path('state')).path('KO')}.99.partial").write_bytes(b"cut off")
    with locked(Path("state")):
        runs = [subprocess.Popen(PROGRAM, stdout=subprocess.PIPE, text=True) for _ in range(2)]
        assert all("Waiting for it" in run.stdout.readline() for run in runs)
    printed = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    assert any("0 to fit, 0 to update" in text for text in printed)
    assert files() == alone


@pytest.mark.lengthy
def test_a_cluster_that_loses_a_worker_gives_the_same(yesterday, first_evening):
    evening(PRICES[:63])
    alone = files()
    shutil.copytree(first_evening / "state", "state", dirs_exist_ok=True)
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        with ThreadPoolExecutor() as thread:
            run = thread.submit(evening, PRICES[:63], "--scheduler", cluster.scheduler_address)
            while not any(
                cluster.scheduler.workers[x].processing for x in cluster.scheduler.workers
            ):
                assert not run.done()
                time.sleep(0.01)
            os.kill(first := cluster.workers[0].pid, signal.SIGKILL)
            run.result()
        assert first not in client.run(os.getpid).values()
    assert files() == alone


def entries(*flags):
    return {x.name: x for x in book.read(arguments.parse([*COMMAND, *flags]))}


@pytest.mark.parametrize("weights", ["KO=1.25, =../x=-25%", "weights.csv", "commas.csv"])
def test_a_portfolio_earns_its_members_weighted_returns(weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("weights.csv").write_text("name;share\nKO;1,25\n=../x;-0,25\n")
    Path("commas.csv").write_text("KO,1.25\n=../x,-0.25\n")
    prices = PRICES.copy()
    prices.iloc[5, 1] = np.nan
    prices.to_csv("prices.csv")
    values, both = entries("--weights", weights)["portfolio"].prices, prices.dropna()
    np.testing.assert_allclose(values.pct_change()[1:], both.pct_change()[1:] @ [1.25, -0.25])


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--weights KO=60,=../x=40", "sum to 100"),
        ("--weights KO=0.5,PEP=0.5", "names ['PEP']"),
        ("--weights KO=much", "not a name and a share"),
        ("--weights KO=0.5,KO=0.5", "twice"),
        ("--out prices.csv", "one of the price files"),
        ("--out notes.txt", "no table of this command"),
        ("--state notes.txt", "is a file"),
    ],
)
def test_it_stops_before_any_fit(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("prices.csv")
    Path("notes.txt").write_text("mine")
    assert main([*COMMAND, *flags.split()]) == 1
    assert message in capsys.readouterr().err and not list(Path().rglob("*.npz"))


def test_namesakes_and_missing_files_get_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES["KO"].to_csv("KO.csv")
    PRICES.assign(other=PRICES["KO"])[["KO", "other"]][:5].to_csv("prices.csv")
    assert main(["track", "KO.csv", "gone.csv", *COMMAND[1:], "--weights", "gone=1"]) == 1
    rows = pd.read_csv("risk.csv")
    assert list(rows["series"]) == ["KO", "gone", "KO", "other", "portfolio"]
    assert list(rows["note"].str.contains("Several series")) == [True, False, True, False, False]


def test_names_stay_text_in_the_table_and_on_the_disk(tmp_path):
    risky = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", "0700", "1E5", "3/4", "TRUE", "MAR1", "'x"]
    plain = ["KO", "ko", "^GSPC", "7203.T", 'a,"b"\nc', "日経", "../../x", "CON", "MAR", "x" * 999]
    table.write(tmp_path / "a.csv", [table.Row(name, note=name) for name in risky + plain])
    rows = pd.read_csv(tmp_path / "a.csv", dtype=str)
    assert list(rows["series"]) == list(rows["note"]) == [f"'{x}" for x in risky] + plain
    states = States(tmp_path / "state")
    (tmp_path / "state").mkdir()
    for name in risky + plain:
        states.write(name, b"")
    assert len({x.name.lower() for x in (tmp_path / "state").iterdir()}) == len(risky + plain)
