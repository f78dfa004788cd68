"""Whatever goes wrong, the command's earlier results stay whole and its finished files survive."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import main, simulated_returns
from matplotlib.figure import Figure

from pymc_sve._cli import files
from pymc_sve._storage.writing import write_whole

EARLIER = {"levels.csv": b"old levels", "summary.csv": b"old summary", "trace.nc": b"old trace"}
NEW = {"summary.csv": b"new summary", "trace.nc": b"new trace"}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def fill(folder, wanted):
    for name, content in wanted.items():
        (folder / name).write_bytes(content)


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    fill(tmp_path / "out", EARLIER)
    return tmp_path / "out"


@pytest.fixture
def command(tmp_path, out):
    closes = 50 * np.exp(simulated_returns(30).cumsum() / 100).rename("Close")
    closes.set_axis(pd.bdate_range("2022-01-03", periods=30)).to_csv(tmp_path / "prices.csv")
    flags = "--overwrite --draws 40 --tune 0 --seed 1 --level 1 --cores 1"
    return ["fit", str(tmp_path / "prices.csv"), "--out", str(out), *flags.split()]


def test_new_results_replace_all_of_the_earlier_ones_and_nothing_else(out):
    mine = {"trace-levels-backup.nc": b"mine", "notes.txt": b"mine"}
    fill(out, mine)
    with files.new_results(out, overwrite=True) as scratch:
        fill(scratch, NEW)
        assert contents(out) == EARLIER | mine
    assert contents(out) == NEW | mine and len(list(out.iterdir())) == 4


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
@pytest.mark.lengthy
def test_a_full_disk_is_named_and_loses_nothing(command, out):
    code = (
        "import resource, sys, pymc_sve._cli.fit_command as fit, pymc_sve._cli as cli\n"
        "def sample_then_fill_the_disk(*given, sample=fit.sample):\n"
        "    trace = sample(*given)\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "    return trace\n"
        "fit.sample = sample_then_fill_the_disk\n"
        "sys.exit(cli.main())"
    )
    run = subprocess.run([sys.executable, "-c", code, *command], capture_output=True, text=True)
    assert run.returncode == 1 and "Wrote" not in run.stdout
    assert "Cannot write trace.nc: File too large. Make room" in run.stderr
    assert contents(out) == EARLIER and len(list(out.iterdir())) == len(EARLIER)


@pytest.mark.parametrize("has_earlier", [True, False])
def test_a_finished_trace_survives_a_failed_plot(command, out, monkeypatch, capsys, has_earlier):
    for name in () if has_earlier else EARLIER:
        (out / name).unlink()
    monkeypatch.setattr(Figure, "savefig", lambda *given, **options: 1 / 0)
    assert main(command) == 1
    (kept,) = out.glob("new-results-*") if has_earlier else [out]
    assert str(kept) in capsys.readouterr().out
    assert az.from_netcdf(str(kept / "trace.nc"))["posterior"].sizes["draw"] == 40
    assert not has_earlier or contents(out) == EARLIER


@pytest.mark.parametrize("failing_move", range(len(EARLIER) + len(NEW)))
@pytest.mark.parametrize("fault", [PermissionError(13, "In use"), KeyboardInterrupt()], ids=repr)
def test_an_exchange_that_stops_anywhere_keeps_both_sets(out, monkeypatch, failing_move, fault):
    replace, moves = Path.replace, iter(range(99))

    def failing(source, target):
        if next(moves) == failing_move:
            raise fault
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((OSError, KeyboardInterrupt)), files.new_results(out, True) as scratch:
        fill(scratch, NEW)
    files.check_folder(out, True, Path(__file__))  # The next run's cleaning leaves them too.
    (kept,) = out.glob("new-results-*")
    assert (contents(out), contents(kept)) == (EARLIER, NEW)


def test_results_that_appear_during_a_run_are_not_overwritten_unasked(tmp_path):
    with pytest.raises(ValueError, match="exists"), files.new_results(tmp_path, False) as scratch:
        fill(scratch, NEW)
        fill(tmp_path, EARLIER)
    with pytest.raises(ValueError, match="exists"):
        files.write_page(tmp_path / "summary.csv", "new page", overwrite=False)
    assert contents(tmp_path) == EARLIER
    kept = [contents(folder) for folder in tmp_path.glob("new-results-*")]
    assert NEW in kept and {"summary.csv": b"new page"} in kept


def test_the_disk_decides_whether_letter_case_matters(tmp_path, monkeypatch):
    (tmp_path / "Volatility.csv").touch()
    if not (tmp_path / "volatility.csv").exists():
        files.check_folder(tmp_path, False, Path(__file__))
        monkeypatch.setattr(os.path, "lexists", lambda path: path.name.lower() == "volatility.csv")
    with pytest.raises(ValueError, match=r"volatility\.csv already exists"):
        files.check_folder(tmp_path, False, Path(__file__))


@pytest.mark.parametrize("is_command", [False, True])
def test_a_link_is_written_through_and_permissions_stay(out, tmp_path, is_command):
    (out / "summary.csv").rename(elsewhere := tmp_path / "kept.csv")
    (out / "summary.csv").symlink_to(elsewhere)
    for file in (elsewhere, out / "trace.nc"):
        file.chmod(0o600)
    with files.new_results(out, True) if is_command else nullcontext(out) as folder:
        for name, content in NEW.items():
            write_whole(folder / name, content)
    assert (out / "summary.csv").is_symlink() and contents(out).items() >= NEW.items()
    assert {file.stat().st_mode & 0o777 for file in (elsewhere, out / "trace.nc")} == {0o600}


def test_threads_that_write_one_file_leave_one_of_theirs_whole(tmp_path):
    versions = [bytes([number]) * 2**20 for number in range(16)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write_whole, [tmp_path / "a"] * 16, versions))
    assert list(contents(tmp_path)) == ["a"] and (tmp_path / "a").read_bytes() in versions


def test_a_missing_folder_is_named_as_the_cause(tmp_path):
    with pytest.raises(OSError, match="Make its folder first"):
        write_whole(tmp_path / "gone" / "a", b"")
