"""Every benchmark and study runs to its last line, at a tiny size. Other programs are mocked."""

import importlib
import io
import os
import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from arch.data import nasdaq, sp500, wti
from helpers import LOG_TRUTH, Inline, main, shallow_nuts
from matplotlib import pyplot

import pymc_sve

with patch.dict(os.environ):  # They would hold every later test to one thread.
    from benchmarks import common, release, rivals, textbook, twist
    from studies import book, rolling
    from studies.equations import FORMS

ROOT = Path(__file__).parents[2]
DRAWS, TUNE = 20, 0
PILOT = "pymc_sve._multilevel.planner._FIRST_PILOT"
ONE_MODEL = {"benchmarks.common.SYNTHETIC_MODELS": ["volatility"]}
LINEAR = {"FORMS": {"linear": FORMS["linear"]}, "ROUGHNESS": [0.3], "FINE_LEVEL": 3}
LONGER = {f"{__name__}.DRAWS": 80}
SHORT = {"PERIODS": 12}
GRADIENTS = {"LENGTHS": [20], "BACKEND": None}
TWO_YEARS = {"YEARS": [("sp500", "2001"), ("nasdaq", "2011")], "TRIALS": 2, "WARMUP_DRAWS": 40}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def by_nuts(model, seed, **options):
    """In place of nutpie, which takes long to compile."""
    return pm.sample(model=model, step=shallow_nuts(model)), 1.0, 1.0


def by_the_command(*arguments):
    assert not main([*map(str, arguments)])
    return 1.0


IN_PROCESS = {
    "timed": by_the_command,
    "FLAGS": ["--cores", "1", "--draws", "20", "--tune", "20"],
    "nasdaq": SimpleNamespace(load=nasdaq.load()["2017-07":].copy),
}

# The command, words from its last lines, and the sizes that it is given.
SCRIPTS = [
    ("benchmarks.convergence --windows 1 --series wti", "of 2 converged", {"FEWEST_RETURNS": 12}),
    ("benchmarks.equations gradient", "scan: ", GRADIENTS),
    ("benchmarks.equations leverage", "nutpie: ", {}),
    (
        "benchmarks.equations stocks --start 2018",
        "guess=False",
        {"STOCKS": ["sp500", "nasdaq"], "by_nutpie": by_nuts},
    ),
    ("benchmarks.equations in_the_filter", "level 5", {}),
    ("benchmarks.equations schemes", "ratio", GRADIENTS),
    ("benchmarks.equations compiling", "new equation", {}),
    ("benchmarks.filter_speed", "vector", SHORT),
    ("benchmarks.long_series", "twenty years take", {}),
    ("benchmarks.long_series --realized measured.csv", "10 years at level 1", {}),
    ("benchmarks.mechanisms --chains 1 --cases 'two peaks'", "with everything", {}),
    ("benchmarks.multilevel_speed --seeds 1 --years", "ratio", ONE_MODEL),
    (
        "benchmarks.release HEAD log-year refit bootstrap --rounds 1",
        "Geometric mean",
        {
            "package_at": nullcontext,
            "measured": lambda package, work, seed: release.WORKS[work](seed),
        },
    ),
    (
        "benchmarks.sampler_speed --particles 16 --iterations 50 --nuts-draws 0 --plot speed.png",
        "particles PMMH",
        {},
    ),
    ("benchmarks.smile", "Seconds for 50 strikes", {"PATHS": 1024, "STEPS": [4]}),
    ("benchmarks.stochvol_speed --seeds 1", "t tails", {}),
    ("benchmarks.tracking updates", "state, MB", {"DAYS": 2, "FITTED_DAYS": [30]}),
    ("benchmarks.tracking evening --series 2", "2 series: ", IN_PROCESS),
    ("benchmarks.tracking sizes", "ratio", IN_PROCESS | {"BOOK_SIZES": [2, 3]}),
    (
        "benchmarks.twist filters",
        "counts near 50",
        SHORT | {"CASES": dict(list(twist.CASES.items())[:2])},
    ),
    ("benchmarks.twist precise", "student: ", SHORT),
    ("benchmarks.twist nutpie", "level 2", SHORT | {"by_nutpie": by_nuts}),
    ("benchmarks.twist bssm", "bssm: ", SHORT),
    ("studies.agreement published returns.csv", "published", {}),
    ("studies.agreement stochvol", "gap", {}),
    ("studies.agreement variants", "log evidence", LONGER),
    (
        "studies.book prices/A.csv prices/B.csv --start 2020-06-01 --cache cache --workers 1",
        "Over all portfolios",
        {"EACH": 1, "RECIPE": book.RECIPE._replace(draws=DRAWS, tune=DRAWS)},
    ),
    ("studies.calibration ranks --series 2", "90% covers", {"RANKED_PERIODS": 20}),
    ("studies.calibration heston --series 2", "90% covers", {"RANKED_PERIODS": 20}),
    ("studies.calibration coverage --series 1", "warned", {"YEAR": 20}),
    ("studies.calibration clocks --series 1", "half_life_days", {"YEAR": 10}),
    ("studies.constants proposal", "heston", TWO_YEARS),
    ("studies.constants surrogate", "held-out loss", TWO_YEARS),
    ("studies.constants costs", "a run", {}),
    ("studies.couplings", "mixture, variance", ONE_MODEL | {"LEVELS": [1]}),
    ("studies.equations coverage --series 1", "covered", LINEAR),
    ("studies.equations levels", "Noise 0.5", LINEAR | {"LEVELS": [1, 2]}),
    ("studies.equations elnino --seeds 1", "By seed", {"EXACT_DRAWS": [20, 20]}),
    ("studies.equations thalamus counts.csv", "published", {}),
    ("studies.equations nile counts.csv", "H: ", {}),
    ("studies.league prices --windows 1", "2 windows", {}),
    ("studies.levels real --measured measured.csv", "with its measure", {}),
    ("studies.levels simulated --series 1", "90% covers", {"DAYS": 20}),
    ("studies.measures measured.csv --windows 1", "refitted daily:", {"REFITTED_DAYS": 50}),
    ("studies.ranges", "true range", {}),
    ("studies.ranges --rolling --windows 1", "gain", {}),
    ("studies.real_data --periods 20 --levels 1 2", "Leverage", {}),
    ("studies.rough_heston roughness", "The VIX is the higher", LONGER | {"MONTH": 1}),
    ("studies.rough_heston levels", "NASDAQ 2011", {}),
    (
        "studies.rough_volatility measured.csv --days 40",
        "variogram",
        {"LEVELS": [0], "MEASURE_SDS": [0.5]},
    ),
    ("studies.stale prices/A.csv --ends 2020 --shares 0.3", "Mean size of the error", {}),
    (
        "studies.synthetic",
        "log V0",
        ONE_MODEL
        | LONGER
        | {f"{__name__}.TUNE": 20}
        | {"TARGETS": [1], "LONG_CHAIN": [20, 60], "RUNS_BY_LEVEL": {2: 16}, PILOT: (20, 60)},
    ),
    (
        "studies.tracking monthly.csv --start 2008-07 --end 2008-12",
        "From 2007 to 2009",
        {},
    ),
]


@cache
def by_month(load):
    rules = {"Open": "first", "High": "max", "Low": "min"}
    days = load()
    return days.resample("BME").agg({name: rules.get(name, "last") for name in days})


def as_if_from_r(script, returns):
    columns = ["mu", "phi", "sigma", "rho", "df", "ESS", "seconds"]
    draws = pd.DataFrame(np.random.default_rng(0).random((DRAWS, len(columns))), columns=columns)
    return "1.0" if "stochvolTMB" in script else draws.to_csv(index=False)


def mock_particles(rival):
    rival._worker = SimpleNamespace(
        stdin=io.StringIO(), stdout=SimpleNamespace(readline=lambda: "-1.0")
    )


@pytest.fixture
def tiny(monkeypatch):
    sample, multilevel, medians = pm.sample, pymc_sve.sample_multilevel, common.interleaved_medians

    def short_sample(draws=DRAWS, tune=0, **options):
        quiet = {"cores": 1, "progressbar": False, "random_seed": 0}
        return sample(min(draws, DRAWS), tune=TUNE, **options | quiet)

    def one_level(build, **options):
        loose = {"levels": 1, "base_level": 1, "target_mcse": 10.0, "chains": 1}
        return multilevel(build, **options | loose | {"executor": Inline()})

    monkeypatch.setattr(pm, "sample", short_sample)
    monkeypatch.setitem(vars(pymc_sve), "sample_multilevel", one_level)
    monkeypatch.setattr(common, "interleaved_medians", lambda works, rounds: medians(works, 1))
    monkeypatch.setattr(rolling, "FITTED", 100)
    monkeypatch.setattr(rolling, "TESTED", 5)
    monkeypatch.setattr(textbook, "has_package", lambda name: True)
    monkeypatch.setattr(textbook, "run_r", as_if_from_r)
    monkeypatch.setattr(rivals.Particles, "__init__", mock_particles)
    for series in (nasdaq, sp500, wti):
        monkeypatch.setattr(series, "load", by_month(series.load).copy)
    monkeypatch.setattr("pymc_sve._multilevel.tasks.COLD_WARMUP", 0)
    monkeypatch.setattr(PILOT, (0, 3 * DRAWS))
    monkeypatch.setattr("pymc_sve._sampler.method.warn_of_faults", lambda *fit: None)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    pyplot.close("all")


@pytest.fixture
def files(tiny, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("prices").mkdir()
    for seed, name in enumerate("AB"):
        days = pymc_sve.simulate(
            125, **LOG_TRUTH, dynamics="log", realized_sd=0.3, random_seed=seed
        )
        days = days.set_axis(pd.bdate_range("2020-01-01", periods=len(days), name="date"))
        closes = np.exp(days["returns"].cumsum() / 100).rename("close")
        closes.to_csv(f"prices/{name}.csv")
    closes.to_frame().assign(realized=days["realized"] / 100**2).to_csv("measured.csv")
    days["returns"].to_csv("returns.csv")
    sp500.load()["Close"].to_csv("monthly.csv")
    pd.DataFrame({"count": [0, 2, 1, 0], "level": [1150, 1090, 1170, 1160]}).to_csv("counts.csv")


@pytest.mark.lengthy
@pytest.mark.parametrize("command, printed, sizes", SCRIPTS, ids=[x[0] for x in SCRIPTS])
def test_a_script_runs(command, printed, sizes, files, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", shlex.split(command))
    script = importlib.import_module(name := sys.argv[0])
    for size, value in sizes.items():
        monkeypatch.setattr(size if "." in size else f"{name}.{size}", value)
    one_thread = lambda *count, **context: ThreadPoolExecutor(1)  # noqa: E731
    monkeypatch.setattr(script, "ProcessPoolExecutor", one_thread, raising=False)
    script.main()
    assert printed in capsys.readouterr().out


def test_every_script_is_run_here_and_named_in_the_manual():
    manual = " ".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    scripts = {
        f"{folder}.{file.stem}"
        for folder in ("benchmarks", "studies")
        for file in (ROOT / folder).glob("*.py")
        if "def main(" in file.read_text()
    }
    assert set(re.findall(r"python -m (\w+\.\w+)", manual)) == scripts
    assert {command.split()[0] for command, *_ in SCRIPTS} == scripts
