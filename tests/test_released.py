"""A program written against a release keeps working. Lines are added to these lists, never cut."""

import ast
import inspect
from functools import reduce
from pathlib import Path

import pytest

import pymc_sve
from pymc_sve._cli.fit_command import _RECIPES
from pymc_sve._cli.flags import parse

SIGNATURES = (Path(__file__).parent / "stored/released.txt").read_text().splitlines()
# The defaults that changed. Each has its upgrade step in CHANGELOG.md.
CHANGED = {
    ("sve_stochastic_volatility", "priors", "'paper'"): "'wide'",
    ("sve_state_space", "priors", "'paper'"): "'wide'",
    ("sve_state_space", "level", "2"): "None",
    ("sve_log_volatility", "level", "1"): "None",
    ("VolterraEquation.prior", "level", "0"): "2",
    ("MultilevelPosterior.path_summary", "name", "'volatility'"): "None",
    ("plot_forecast", "name", "'volatility'"): "None",
}
FILES = ["prices.csv", "--out", "results"]
STATE = ["--state", "fits"]
NEEDED = {"fit": FILES, "report": FILES, "track": FILES + STATE}
NEEDED |= {"risk": [*STATE, "--weights", "KO=1"], "ledger": STATE}
# A flag's text, and the value that it gives.
SHARED = {
    "--overwrite": True,
    "--column Close": "Close",
    "--start 2018-01-02": "2018-01-02",
    "--end 2018-12-31": "2018-12-31",
    "--date-format %d/%m/%Y": "%d/%m/%Y",
    "--decimal ,": ",",
    "--decimal .": ".",
    "--encoding cp1256": "cp1256",
    "--sheet Prices": "Prices",
    "--horizon 1": 1,
    "--seed 0": 0,
    "--chains 2": 2,
    "--draws 10": 10,
    "--tune 0": 0,
    "--symbol KO": ["KO"],
    **{f"--repeated {x}": x for x in ("first", "last", "volume")},
    **{f"--zeros {x}": x for x in ("auto", "stale", "keep", "drop")},
    "--periods-per-year 365": 365,
    "--realized rv5": "rv5",
    "--particles 64": 64,
    "--cores 1": 1,
}
RISK = {"--probability 0.025": 0.025, "--zero-mean": True}
TAILS = {"--probability 0.025": (0.025,), "--probability 0.01,0.05": (0.01, 0.05)}
TAILS |= {"--horizon 5 20": (5, 20), "--weights AAPL=0.6,KO=0.4": "AAPL=0.6,KO=0.4"}
QUESTIONS = {"--state kept": Path("kept"), "--plot chart.png": Path("chart.png")}
NOT_FOR_TRACK = ("--overwrite", "--start", "--horizon", "--symbol", "--realized")
FLAGS = {
    "fit": SHARED
    | {
        "--kernel power": "power",
        "--kernel classical": "classical",
        "--kernel rough": "rough",
        "--level 0": 0,
        "--levels 0 3": [0, 3],
        **{f"--model {x}": x for x in ("square-root", "log", "heston")},
        **{f"--priors {x}": x for x in ("paper", "wide")},
        **{f"--tails {x}": x for x in ("normal", "t")},
        **{f"--scheme {x}": x for x in ("means", "euler")},
        "--ranges": True,
    },
    "report": SHARED | RISK | {"--no-ranges": True},
    "track": {text: x for text, x in SHARED.items() if not text.startswith(NOT_FOR_TRACK)}
    | RISK
    | TAILS
    | {
        "--state kept": Path("kept"),
        "--market SPY": "SPY",
        "--accept KO": ["KO"],
        "--scheduler tcp://localhost:8786": "tcp://localhost:8786",
        "--window 500": 500,
    },
    "risk": QUESTIONS | TAILS | {"--out risk.csv": Path("risk.csv")},
    "ledger": QUESTIONS | {"--series KO": "KO"},
}


def released(line):
    name, _, arguments = line.partition("(")
    parsed = ast.parse(f"def released({arguments}: ...").body[0].args
    padding = [None] * (len(parsed.args) - len(parsed.defaults))
    pairs = zip(
        parsed.args + parsed.kwonlyargs, padding + parsed.defaults + parsed.kw_defaults, strict=True
    )
    defaults = {argument.arg: value and ast.unparse(value) for argument, value in pairs}
    return name, [argument.arg for argument in parsed.args], defaults


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_released_call_means_what_it_did(line):
    name, positional, defaults = released(line)
    now = dict(inspect.signature(reduce(getattr, name.split("."), pymc_sve)).parameters)
    now.pop("self", None)
    by_position = [p.name for p in now.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    for argument, default in defaults.items():
        today = repr(now.pop(argument).default)
        assert default is None or today == CHANGED.get((name, argument, default), default), argument
    assert all(x.default is not x.empty or x.kind is x.VAR_POSITIONAL for x in now.values())


def test_every_public_name_is_held():
    assert {line.partition("(")[0].partition(".")[0] for line in SIGNATURES} >= {
        name for name in pymc_sve.__all__ if callable(getattr(pymc_sve, name))
    }


@pytest.mark.parametrize("command, text", [(c, text) for c in FLAGS for text in FLAGS[c]])
def test_a_released_flag_is_read_as_it_was(command, text):
    flag, *values = text.split()
    options = parse([command, *NEEDED[command], flag, *values])
    assert getattr(options, flag[2:].replace("-", "_")) == FLAGS[command][text]


def test_the_commands_released_defaults_stay():
    for command in ("fit", "report"):
        options = parse([command, *FILES])
        assert (options.horizon, options.chains) == (10, 2)
    assert parse(["report", *FILES]).probability == 0.01
    options = parse(["track", *NEEDED["track"]])
    assert (options.probability, options.window, options.seed, options.chains) == (
        (0.01,),
        1000,
        0,
        2,
    )
    options = parse(["risk", *NEEDED["risk"]])
    assert (options.probability, options.horizon) == ((0.01,), (1, 10))
    assert parse(["ledger", *STATE]).series == "portfolio"
    options = parse(["fit", *FILES])
    assert (options.model, options.zeros) == ("log", "auto")
    assert parse(["fit", *FILES, "--priors", "paper"]).model == "square-root"
    assert (_RECIPES["square-root"].kernel, _RECIPES["log"].kernel) == ("power", "rough")
