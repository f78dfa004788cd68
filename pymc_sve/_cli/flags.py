"""The command's flags, and their checks against each other."""

import argparse
import re
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

READER_OPTIONS = ("column", "date_format", "decimal", "encoding", "sheet", "symbol", "repeated")
_TWO_ATTEMPTS = "a short run, then if need be a long one"
_LONGEST_WINDOW, _LONGEST_HORIZON = 5000, 250  # A book keeps no more.
_LISTS = {"--probability": (0.01,), "--horizon": (1, 10)}  # of a book's commands, with defaults


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pymc-sve: error: {message} (see --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of at least {least}, not {text!r}"
            )
        return int(text)

    return convert


def _date(text: str) -> str:
    try:
        return date.fromisoformat(text).isoformat()
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be a date such as 2018-12-31, not {text!r}"
        ) from None


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _tail(text: str) -> float:
    with suppress(ValueError):
        if 0.001 <= float(text) <= 0.25:
            return float(text)
    raise argparse.ArgumentTypeError(
        f"must be a tail's chance from 0.001 to 0.25, such as 0.01 for 99% VaR, not {text!r}"
    )


def _horizon(text: str) -> int:
    if _at_least(1)(text) > _LONGEST_HORIZON:
        raise argparse.ArgumentTypeError(f"must be at most {_LONGEST_HORIZON}, not {text}")
    return int(text)


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"must end in .png, .svg or .pdf, not {text!r}")
    return Path(text)


def _several(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [convert(part) for part in text.split(",")]


def parser() -> argparse.ArgumentParser:
    whole = _Parser(prog="pymc-sve", description="Bayesian volatility models with memory.")
    whole.add_argument("--version", action="version", version=f"pymc-sve {__version__}")
    commands = whole.add_subparsers(dest="command", required=True)

    report = commands.add_parser(
        "report",
        help="write one page of answers from a file of prices",
        description="Fit the recommended model to a file of prices, with its highs and lows if it "
        "has them, and write one page: volatility, forecast, risk, and checks.",
        allow_abbrev=False,
    )
    report.add_argument("--out", type=Path, required=True, metavar="FILE", help="the HTML page")
    report.add_argument("--overwrite", action="store_true", help="replace FILE")
    _add_data(report).add_argument(
        "--no-ranges", action="store_true", help="fit the closes alone, whatever else the file has"
    )
    risk = report.add_argument_group("risk")
    risk.add_argument(
        "--probability",
        type=_tail,
        default=0.01,
        metavar="P",
        help="the chance of a loss beyond the charted limit, and in the table (default: 0.01)",
    )
    _add_zero_mean(risk)
    _add_sampling(report, "", _TWO_ATTEMPTS)
    _add_track(commands)
    _add_questions(commands)

    fit = commands.add_parser(
        "fit",
        help="fit a model of your choice, and save its trace and tables",
        description="Fit a Volterra volatility model to a file of prices.",
        allow_abbrev=False,
    )
    fit.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for results"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    _add_data(fit).add_argument(
        "--ranges", action="store_true", help="also fit the variance that highs and lows show"
    )
    _add_model(fit)
    _add_sampling(fit, ", without --levels", "1000")
    return whole


def _add_track(commands: Any) -> None:
    track = commands.add_parser(
        "track",
        help="take in the latest closes of many series, and write a table of their risk",
        description="Fit each series the first time, take in its new rows after that, and refit it "
        "when that is due. Write one row for each: volatility, value at risk, expected shortfall, "
        "and whether the last loss broke its limit.",
        allow_abbrev=False,
    )
    track.add_argument(
        "prices",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="dates and prices of one series, or of one for each column or symbol",
    )
    track.add_argument(
        "--state", type=Path, required=True, metavar="DIR", help="the folder that keeps the fits"
    )
    track.add_argument("--out", type=Path, required=True, metavar="FILE", help="the CSV table")
    track.add_argument(
        "--weights",
        help="the portfolio held from tonight: shares such as AAPL=0.6,KO=0.4, or a file of them",
    )
    track.add_argument(
        "--market", metavar="NAME", help="the series that is the market (default: the mean of all)"
    )
    track.add_argument(
        "--accept",
        action="append",
        default=[],
        metavar="NAME",
        help="take in this series' new prices although they look wrong, as after a real crash",
    )
    track.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_zero_mean(_add_tails(track, "besides 1 and 10"))
    _add_reader(track).add_argument(
        "--window",
        type=_at_least(20),
        default=1000,
        metavar="N",
        help="the most returns that a fit uses (default: 1000)",
    )
    _add_sampling(track, "", _TWO_ATTEMPTS, seed=0, at_once="series")


def _add_questions(commands: Any) -> None:
    risk = commands.add_parser(
        "risk",
        help="give the risk of any weights in a tracked book, and each position's part in it",
        description="Answer a what-if from the state that `track` keeps, without changing it.",
        allow_abbrev=False,
    )
    ledger = commands.add_parser(
        "ledger",
        help="test how a tracked book's limits have held",
        description="Count each series' breaches, test them, and give Basel's traffic light.",
        allow_abbrev=False,
    )
    for command in (risk, ledger):
        command.add_argument(
            "--state", type=Path, required=True, metavar="DIR", help="the folder of `track`"
        )
        command.add_argument("--plot", type=_picture, metavar="FILE", help="also draw a chart")
    risk.add_argument(
        "--weights", required=True, help="shares such as AAPL=0.6,KO=0.4, or a file of them"
    )
    risk.add_argument("--out", type=Path, metavar="FILE", help="also write a CSV table")
    _add_tails(risk, "default: 1 and 10")
    ledger.add_argument(
        "--series", default="portfolio", metavar="NAME", help="to chart (default: portfolio)"
    )


def _add_tails(command: argparse.ArgumentParser, horizons: str) -> Any:
    risk = command.add_argument_group("risk")
    risk.add_argument(
        "--probability",
        type=_several(_tail),
        action="extend",
        metavar="P[,P]",
        help="the chances of a loss beyond the value at risk (default: 0.01)",
    )
    risk.add_argument(
        "--horizon",
        type=_several(_horizon),
        action="extend",
        metavar="N[,N]",
        help=f"periods ahead ({horizons})",
    )
    return risk


def _add_zero_mean(risk: Any) -> None:
    risk.add_argument(
        "--zero-mean", action="store_true", help="fix the mean return at zero, and not estimate it"
    )


def _add_data(command: argparse.ArgumentParser) -> Any:
    """Gives the group of flags that choose a measure."""
    command.add_argument("prices", type=Path, help="a CSV file or workbook of dates and prices")
    command.add_argument(
        "--horizon", type=_at_least(1), default=10, help="periods to forecast (default: 10)"
    )
    data = _add_reader(command)
    data.add_argument("--start", type=_date, metavar="DATE", help="the first return's date")
    data.add_argument(
        "--symbol",
        action="append",
        help="the security to read from a file of several; give each name of a renamed one",
    )
    measure = data.add_mutually_exclusive_group()
    measure.add_argument(
        "--realized",
        metavar="COLUMN",
        help="also fit this column: each period's variance of decimal log returns",
    )
    return measure


def _add_reader(command: argparse.ArgumentParser) -> Any:
    data = command.add_argument_group("data")
    data.add_argument("--column", help="the prices' heading, or their position from 0")
    data.add_argument("--end", type=_date, metavar="DATE", help="the last return's date")
    data.add_argument("--date-format", help="for ambiguous dates, such as %%d/%%m/%%Y")
    data.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    data.add_argument("--encoding", help="the file's code page")
    data.add_argument("--sheet", help="the name of a workbook's sheet, or of a file in a zip")
    data.add_argument(
        "--repeated",
        choices=["first", "last", "volume"],
        help="which row of a repeated date to keep",
    )
    data.add_argument(
        "--zeros",
        choices=["auto", "stale", "keep", "drop"],
        default="auto",
        help="periods in which the price did not change: stale has the next return span them, keep "
        "fits them as returns of zero, and drop takes the market as shut (default: auto, which "
        "takes them as stale if they come in runs or are common)",
    )
    data.add_argument(
        "--periods-per-year",
        type=_positive,
        metavar="N",
        help="for annual figures (default: found from the dates)",
    )
    return data


def _add_model(fit: argparse.ArgumentParser) -> None:
    model = fit.add_argument_group("model")
    model.add_argument(
        "--model",
        choices=["log", "square-root", "heston"],
        help="how the variance moves: log suits any asset, square-root is the paper's, and heston "
        "is rough Heston (default: log; with --priors, square-root)",
    )
    model.add_argument(
        "--kernel",
        choices=["power", "classical", "rough"],
        help="default: rough with H estimated; for --model square-root, power",
    )
    model.add_argument(
        "--priors",
        choices=["wide", "paper"],
        help="of the square-root model; the paper's expect reversion within days (default: wide)",
    )
    model.add_argument(
        "--tails",
        choices=["normal", "t"],
        help="of the returns' noise (default: t for the log model, and otherwise normal)",
    )
    model.add_argument(
        "--scheme",
        choices=["means", "euler"],
        help="of the log model; under euler, the parameters belong to the level (default: means)",
    )
    grid = model.add_mutually_exclusive_group()
    grid.add_argument(
        "--level",
        type=_at_least(0),
        help="2**LEVEL steps a period (default: 0 for the log model, or 1 with a measure or "
        "--scheme euler; 2 for the other models)",
    )
    grid.add_argument(
        "--levels",
        type=_at_least(0),
        nargs=2,
        metavar=("FROM", "TO"),
        help="sample by the multilevel method",
    )


def _add_sampling(
    command: argparse.ArgumentParser,
    unless: str,
    length: str,
    seed: int | None = None,
    at_once: str = "chains",
) -> None:
    sampling = command.add_argument_group("sampling")
    sampling.add_argument(
        "--seed",
        type=_at_least(0),
        default=seed,
        help=f"default: {'a new one, which is shown' if seed is None else seed}",
    )
    sampling.add_argument("--chains", type=_at_least(2), default=2, help="default: 2")
    sampling.add_argument(
        "--draws", type=_at_least(10), help=f"for each chain{unless} (default: {length})"
    )
    sampling.add_argument(
        "--tune", type=_at_least(0), help=f"warm-up draws{unless} (default: {length})"
    )
    sampling.add_argument(
        "--particles", type=_at_least(1), help=f"in the filter{unless} (default: chosen in warm-up)"
    )
    sampling.add_argument(
        "--cores", type=_at_least(1), help=f"{at_once} run at once (default: one on every core)"
    )


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`argv` of the result repeats the run."""
    whole = parser()
    is_of_a_book = list(argv[:1]) in (["track"], ["risk"])
    options = whole.parse_args(_with_lists_joined(argv) if is_of_a_book else argv)
    options.argv = list(argv)
    for flag, default in _LISTS.items() if is_of_a_book else ():
        setattr(options, flag[2:], tuple(dict.fromkeys(getattr(options, flag[2:]) or default)))
    if getattr(options, "seed", 0) is None:
        options.seed = secrets.randbelow(10**9)
        options.argv += ["--seed", str(options.seed)]
    if options.command == "fit":
        _settle_model(options, whole)
    if options.command == "track" and options.window > _LONGEST_WINDOW:
        whole.error(f"--window must be at most {_LONGEST_WINDOW}")
    if options.command == "track" and options.scheduler and options.cores:
        whole.error("the cluster decides how many series run at once; leave --cores out")
    return options


def _with_lists_joined(argv: Sequence[str]) -> list[str]:
    """Spaces may part a list's numbers too. argparse would take the files after it for more."""
    joined = list(argv[:2])
    for text in argv[2:]:
        if joined[-2] in _LISTS and re.fullmatch(r"[\d.,]+", text):
            joined[-1] = f"{joined[-1].rstrip(',')},{text}"
        else:
            joined.append(text)
    return joined


def _settle_model(options: argparse.Namespace, whole: argparse.ArgumentParser) -> None:
    if options.levels and {options.draws, options.tune, options.particles} != {None}:
        whole.error("--levels chooses its own --draws, --tune and --particles")
    is_measured = options.ranges or options.realized is not None
    options.model = options.model or (
        "square-root" if options.priors and not is_measured else "log"
    )
    if is_measured and options.model != "log":
        whole.error("--realized and --ranges need --model log")
    if options.scheme and options.model != "log":
        whole.error("only --model log has a choice of scheme; leave --scheme out")
    if options.ranges and options.column is not None:
        whole.error("--ranges finds its own four columns; leave --column out")
    if options.model != "square-root" and options.priors == "paper":
        whole.error(f"the paper has no priors for --model {options.model}; leave --priors out")
    if options.model == "heston" and options.kernel == "power":
        whole.error("a rising kernel would let Heston's variance turn negative; use --kernel rough")
    if options.model == "heston" and options.levels:
        whole.error("--model heston needs no multilevel run, as its levels agree; use --level")
