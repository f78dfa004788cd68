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
from helpers import main

import pymc_sve as sve
from pymc_sve._book.folder import Folder
from pymc_sve._storage.archive import read_archive

pytestmark = pytest.mark.lengthy

OF_VERSION_3 = Path(__file__).parent.parent / "stored/track"
STATE = Folder(Path("state"))
DATES = pd.bdate_range("2022-01-03", periods=70, name="date")
STEPS = np.random.default_rng(0).normal(0, [0.01, 0.02], (70, 2))
PRICES = pd.DataFrame(50 * np.exp(STEPS.cumsum(axis=0)), DATES, ["KO", "=../x"])
COMMAND = ["track", "prices.csv", "--state", "state", "--out", "risk.csv"]
COMMAND += ["--draws", "30", "--tune", "40", "--zero-mean"]
HELD = ["--weights", "KO=1.25, =../x=-25%"]
PROGRAM = [sys.executable, "-c", "import sys, pymc_sve._cli as c; sys.exit(c.main())", *COMMAND]


def evening(prices, *flags, status=0):
    prices.to_csv("prices.csv")
    assert (
        main([*COMMAND, *(flags if "--scheduler" in flags else [*flags, "--cores", "1"])]) == status
    )
    return pd.read_csv("risk.csv", index_col="series")


def files(folder="."):
    found = [Path(folder, "risk.csv"), *Path(folder, "state").rglob("*.[nc]*")]
    return {file.name: file.read_bytes() for file in found}


@pytest.fixture(scope="module")
def first_evening(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("first"))
        evening(PRICES[:60], *HELD)
    return folder


@pytest.fixture
def yesterday(first_evening, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_evening, tmp_path / "desk"))
    return pd.read_csv("risk.csv", index_col="series")


def test_the_first_evening_gives_each_trackers_risk(yesterday):
    assert list(yesterday.index) == ["KO", "'=../x", "portfolio"]
    assert set(yesterday["date"]) == {"2022-03-25"}
    assert sorted(x.name.split("-")[0] for x in Path("state").glob("*.npz")) == ["KO", "x"]
    row, tracker = yesterday.loc["KO"], sve.Tracker.load(STATE.tracker("KO"))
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
    loss = -100 * np.expm1(STEPS[59]) @ [1.25, -0.25]
    assert yesterday["last_loss"]["portfolio"] == pytest.approx(loss, rel=1e-3)


def test_a_what_if_changes_nothing_and_needs_no_pymc(yesterday, capsys):
    before, flags = files(), ["risk", "--state", "state", *HELD, "--horizon", "1", "10"]
    program = "import sys, pymc_sve._cli as c; sys.exit(c.main() or 'pymc' in sys.modules)"
    subprocess.run([sys.executable, "-c", program, *flags, "--out", "parts.csv"], check=True)
    parts = pd.read_csv("parts.csv", index_col=["horizon", "series"])["value_at_risk"]
    for horizon in (1, 10):
        assert parts[horizon, "portfolio"] == yesterday[f"value_at_risk_{horizon}"]["portfolio"]
        assert parts[horizon].sum() == pytest.approx(2 * parts[horizon, "portfolio"], rel=1e-3)
    alone = sve.Book.load("state")
    with pytest.warns(UserWarning, match="has not converged|too short to trust"):
        own = 100 * float(alone.risk({"KO": 1})["value_at_risk"])
    assert own == pytest.approx(yesterday["value_at_risk_1"]["KO"], rel=1e-3)
    assert main([*flags, "--plot", "parts.png"]) == 0 and Path("parts.png").stat().st_size
    assert main(["ledger", "--state", "state", "--plot", "ledger.png"]) == 0
    assert "green" in capsys.readouterr().out and files() == before
    assert main(["risk", "--state", "stale", *HELD]) == 1 and not Path("stale").exists()


def test_a_second_run_changes_nothing_and_a_new_row_needs_no_fit(yesterday, monkeypatch, capsys):
    before = files()
    evening(PRICES[:60], *HELD)
    assert files() == before
    monkeypatch.setattr("pymc.sample", None)
    prices = PRICES[:61].copy()
    prices.iloc[-1, 0] = prices.iloc[-2, 0] * (1 - 1.01 * yesterday["value_at_risk_1"]["KO"] / 100)
    # A dividend rescales the history, and the file may hold only its latest part.
    today = evening(0.97 * prices[40:], "--weights", "KO=0.1")
    assert "[3/3]" in capsys.readouterr().out
    assert list(today["breach"][:2]) == [True, False] and set(today["date"]) == {"2022-03-28"}
    assert list(today["last_limit"]) == list(yesterday["value_at_risk_1"])
    assert today["volatility"]["KO"] > yesterday["volatility"]["KO"]
    both = evening(prices[-1:] * 0.97, "--probability", "0.05", "0.01", "--horizon=5").loc["KO"]
    assert list(both["probability"]) == [0.05, 0.01]
    assert both["value_at_risk_1"].iloc[1] == today["value_at_risk_1"]["KO"]
    assert both["value_at_risk_1"].iloc[0] < 0.8 * today["value_at_risk_1"]["KO"]
    assert both["value_at_risk_5"].between(both["value_at_risk_1"], both["value_at_risk_10"]).all()


def test_a_state_is_never_rewound(yesterday, capsys):
    before = files()
    older = evening(PRICES[:50], *HELD)
    assert "change nothing" in older["note"]["KO"] and set(older["date"]) == {"2022-03-25"}
    evening(PRICES, "--end", "2022-03-01", status=1)
    assert "never rewound" in capsys.readouterr().err
    assert files() | {"risk.csv": b""} == before | {"risk.csv": b""}


def test_a_state_of_version_3_goes_on_with_no_fit_of_its_members(tmp_path, monkeypatch, capsys):
    """It was made by the first evening's command with --draws 10, and had a portfolio's tracker."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(OF_VERSION_3, "state")
    assert main(["risk", "--state", "state", *HELD]) == 1
    assert "Update it once" in capsys.readouterr().err
    flags = [*HELD, "--draws", "10"]
    assert "from that date on" in evening(PRICES[60:62], *flags, status=1)["note"]["KO"]
    old = sve.Tracker.load(STATE.tracker("KO"))
    today = evening(PRICES[59:62], *flags)
    assert "0 to fit, 3 to update" in capsys.readouterr().out  # The market is fitted by now.
    old.update(sve.log_returns(PRICES["KO"][59:62]))
    assert sve.describe(sve.Tracker.load(STATE.tracker("KO"))).equals(sve.describe(old))
    assert today["value_at_risk_1"].notna().all()
    assert list(sve.Book.load("state").ledger.query("series == 'KO'")["date"])[-2:] == [
        *DATES[60:62]
    ]


def test_an_edited_state_is_refitted_from_its_own_history(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(OF_VERSION_3, "state")
    archive = read_archive(STATE.tracker("KO"), "KO")
    del archive.header["job"]["fit"]
    STATE.write("KO", archive.packed())
    today = evening(PRICES[48:61], "--draws", "10")
    assert "59 returns are too few to trust" in today["note"]["KO"]
    assert "was changed" in today["note"]["KO"] and "was changed" not in today["note"]["'=../x"]


def test_it_refits_what_is_restated_due_or_damaged(yesterday):
    prices = PRICES[:60].copy()
    prices.iloc[30, 0] *= 1.02
    assert "restated from 2022-02-14" in evening(prices)["note"]["KO"]
    # Neither a damaged tracker nor a short file costs any history.
    STATE.tracker("=../x").write_bytes(b"PK")
    prices = pd.concat([prices, PRICES[60:61]])
    assert "damaged" in evening(prices[-1:])["note"]["'=../x"]
    assert len(sve.Tracker.load(STATE.tracker("=../x"))._state.recent.problem.data) == 60
    wild = prices.iloc[-1, 0] * np.exp(0.06 * np.array([1, -1, 1, -1, 2, 0, 2, -1]))
    later = evening(pd.concat([prices, pd.DataFrame({"KO": wild}, DATES[61:69])]), "--accept", "KO")
    assert "A refit was due" in later["note"]["KO"] and "later prices" in later["note"]["'=../x"]
    assert not sve.Tracker.load(STATE.tracker("KO")).refit_due


def test_a_bad_series_gets_its_row_and_the_others_finish(yesterday, capsys):
    prices, before = PRICES[:61].assign(short=PRICES["KO"][55:]), files()
    prices.iloc[-1, 1] *= 1e30
    rows = evening(prices, status=1)
    assert list(rows["status"]) == ["not converged", "check data", "error"]
    assert rows["date"]["KO"] == "2022-03-28" and rows["value_at_risk_1"][1:].isna().all()
    assert "short: 5 returns are too few" in capsys.readouterr().err
    kept = STATE.tracker("=../x").name
    assert files()[kept] == before[kept]
    halved = PRICES[:62] * np.c_[np.r_[np.ones(61), 0.5]]
    split = evening(halved, *HELD, status=1)
    assert set(split["status"]) == {"check data"} and split["value_at_risk_1"][:2].isna().all()
    assert "a split" in split["note"]["KO"] and "--accept" in split["note"]["KO"]
    assert main(["risk", "--state", "state", *HELD]) == 1
    # A series that waits is still named when the evening's file lacks it.
    crash = evening(halved[["KO"]], "--accept", "KO", status=1)
    assert crash["breach"]["KO"] and crash["status"]["'=../x"] == "check data"


def test_a_frozen_price_widens_the_limit_and_a_filled_weekend_needs_no_work(yesterday, monkeypatch):
    monkeypatch.setattr("pymc.sample", None)
    before, filled = files(), PRICES[:60].reindex(pd.date_range(DATES[0], DATES[63])).ffill()
    evening(filled[:"2022-03-27"].rename_axis("date"), *HELD)
    assert files() == before
    today = evening(filled.rename_axis("date"))
    assert "not changed since 2022-03-25" in today["note"]["KO"]
    np.testing.assert_allclose(
        today["value_at_risk_1"] / yesterday["value_at_risk_1"][:2], 5**0.5, 0.15
    )
    with pytest.warns(UserWarning, match="has not converged|too short to trust"):
        alone = 100 * float(sve.Book.load("state").risk({"KO": 1})["value_at_risk"])
    assert alone == pytest.approx(today["value_at_risk_1"]["KO"], rel=1e-3)
    # The same days are missing from the file in the end, and that restates nothing.
    later = evening(PRICES[:66].drop(DATES[60:64]))
    assert set(later["date"]) == {"2022-04-04"} and "restated" not in later["note"]["KO"]


def workers_of(pid):
    return [x for x in psutil.Process(pid).children() if "popen_loky" in " ".join(x.cmdline())]


def test_runs_that_are_killed_or_meet_end_as_one_alone_does(yesterday, first_evening, tmp_path):
    evening(PRICES[:63])
    alone = files()
    shutil.copytree(first_evening / "state", "state", dirs_exist_ok=True)
    with subprocess.Popen([*PROGRAM, "--cores", "2"], stdout=subprocess.PIPE, text=True) as killed:
        while not (found := workers_of(killed.pid)):
            time.sleep(0.05)
        found[0].kill()  # The run outlives that, and finishes a series before it is killed too.
        assert "updated" in next(line for line in killed.stdout if line.startswith("[1/3]"))
        killed.kill()
    Path(f"{STATE.tracker('KO')}.99.partial").write_bytes(b"cut off")
    with STATE.locked():
        runs = [subprocess.Popen(PROGRAM, stdout=subprocess.PIPE, text=True) for _ in range(2)]
        assert all("Waiting for it" in run.stdout.readline() for run in runs)
    printed = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    assert any("0 to fit, 0 to update" in text for text in printed)
    assert files() == alone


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


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--weights KO=600,=../x=400", "sum to 1000"),
        ("--accept PEP", "No series is called 'PEP'"),
        ("--out state/ledger.csv", "the book's ledger"),
        ("--weights KO=0.5,PEP=0.5", "name 'PEP'"),
        ("--weights KO=much", "not a name and a share"),
        ("--weights KO=0.5,KO=0.5", "twice"),
        ("--out prices.csv", "one of the files to read"),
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
    assert list(rows["series"]) == ["KO", "gone", "other", "portfolio"]
    assert list(rows["note"].str.contains("Several series")) == [True, False, False, False]
    assert set(rows["status"]) == {"error"}
