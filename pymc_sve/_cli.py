"""The `pymc-sve` command. Heavy imports wait until the arguments and the data are known good."""

import argparse
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NoReturn

from . import __version__

OUTPUTS = (
    "trace.nc",
    "summary.csv",
    "volatility.csv",
    "forecast.csv",
    "levels.csv",
    "trace-level*.nc",
)
PLOTS = ("volatility.png", "forecast.png", "checks.png", "filter.png", "trace.png", "levels.png")
_READER_OPTIONS = ("column", "date_format", "decimal", "encoding", "sheet", "symbol", "repeated")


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pymc-sve", description="Bayesian volatility models with memory.")
    parser.add_argument("--version", action="version", version=f"pymc-sve {__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a file of prices",
        description="Fit a Volterra volatility model to a file of prices.",
        allow_abbrev=False,
    )
    fit.add_argument("prices", type=Path, help="a CSV file or workbook of dates and prices")
    fit.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for results"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")

    data = fit.add_argument_group("data")
    data.add_argument("--column", help="the prices' heading, or their position from 0")
    data.add_argument("--start", type=_date, metavar="DATE", help="the first return's date")
    data.add_argument("--end", type=_date, metavar="DATE", help="the last return's date")
    data.add_argument("--date-format", help="for ambiguous dates, such as %%d/%%m/%%Y")
    data.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    data.add_argument("--encoding", help="the file's code page")
    data.add_argument("--sheet", help="the name of a workbook's sheet, or of a file in a zip")
    data.add_argument("--symbol", help="the security to read from a file that stacks several")
    data.add_argument(
        "--repeated",
        choices=["first", "last", "volume"],
        help="which row of a repeated date to keep",
    )

    measure = data.add_mutually_exclusive_group()
    measure.add_argument(
        "--realized",
        metavar="COLUMN",
        help="also fit this column: each period's variance of decimal log returns",
    )
    measure.add_argument(
        "--ranges", action="store_true", help="also fit the variance that highs and lows show"
    )

    model = fit.add_argument_group("model")
    model.add_argument(
        "--model",
        choices=["square-root", "log"],
        help="how the variance moves; log suits any asset (default: square-root, the paper's; "
        "with --realized or --ranges, log)",
    )
    model.add_argument(
        "--kernel",
        choices=["power", "classical", "rough"],
        help="default: power; for --model log, rough with H estimated",
    )
    model.add_argument(
        "--priors",
        choices=["paper", "wide"],
        help="wide suits daily market data (default: paper; --model log has only wide ones)",
    )
    model.add_argument(
        "--tails",
        choices=["normal", "t"],
        help="of the returns' noise (default: normal; for --model log, t)",
    )
    grid = model.add_mutually_exclusive_group()
    grid.add_argument(
        "--level",
        type=_at_least(0),
        help="2**LEVEL steps a period (default: 2; for --model log, 1)",
    )
    grid.add_argument(
        "--levels",
        type=_at_least(0),
        nargs=2,
        metavar=("FROM", "TO"),
        help="sample by the multilevel method",
    )
    model.add_argument(
        "--horizon", type=_at_least(1), default=10, help="periods to forecast (default: 10)"
    )

    sampling = fit.add_argument_group("sampling")
    sampling.add_argument("--seed", type=_at_least(0), help="makes the results repeatable")
    sampling.add_argument("--chains", type=_at_least(2), default=2, help="default: 2")
    sampling.add_argument(
        "--draws", type=_at_least(10), help="for each chain, without --levels (default: 1000)"
    )
    sampling.add_argument(
        "--tune", type=_at_least(0), help="warm-up draws, without --levels (default: 1000)"
    )
    sampling.add_argument(
        "--particles", type=_at_least(1), help="without --levels (default: chosen in warm-up)"
    )
    sampling.add_argument(
        "--cores", type=_at_least(1), help="chains run at once (default: one on every core)"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.levels and {options.draws, options.tune, options.particles} != {None}:
        parser.error("--levels chooses its own --draws, --tune and --particles")
    is_measured = options.ranges or options.realized is not None
    options.model = options.model or ("log" if is_measured else "square-root")
    if is_measured and options.model != "log":
        parser.error("--realized and --ranges need --model log")
    if options.ranges and options.column is not None:
        parser.error("--ranges finds its own four columns; leave --column out")
    if options.model == "log" and options.priors == "paper":
        parser.error("the paper has no priors for --model log; leave --priors out")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A heading may be in any script.
    with warnings.catch_warnings():
        # Only this package's doubts concern someone who runs the command.
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", module="pytensor|arviz|numba|matplotlib|rich")
        warnings.showwarning = _show_warning
        try:
            _fit(options)
        except KeyboardInterrupt:
            print("pymc-sve: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            print(f"pymc-sve: error: {_one_line(error)}", file=sys.stderr)
            return 1
    return 0


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"Warning: {_one_line(message)}", file=sys.stderr)


def _one_line(problem: Any) -> str:
    text = str(problem) or type(problem).__name__
    if isinstance(problem, OSError) and problem.strerror and problem.filename:
        text = f"{problem.filename}: {problem.strerror}."
    text = text.replace('priors="wide"', "--priors wide").replace("df=None", "--tails t")
    text = re.sub(r"(?:ParticleMetropolis\()?\b(particles|draws|tune)=(\d+)\)?", r"--\1 \2", text)
    text = text.replace("name the four with columns=...", "head them Open, High, Low and Close")
    options = rf"\b({'|'.join(_READER_OPTIONS)}|realized)=\.\.\."
    return " ".join(re.sub(options, lambda m: "--" + m[1].replace("_", "-"), text).split())


def _read(options: argparse.Namespace) -> tuple[Any, Any]:
    """The prices, and any measure of each period's variance."""
    from ._prices.cells import Hints
    from ._prices.ohlc import read_ohlc
    from ._prices.ranges import range_variance
    from ._prices.reader import read_table

    given = {name: getattr(options, name) for name in _READER_OPTIONS if name != "column"}
    if options.ranges:
        bars = read_ohlc(options.prices, **given)
        # Only the fitted periods' faults are worth a warning. The first needs the close before it.
        first = max(len(bars) - len(bars.loc[options.start :]) - 1, 0)
        used = bars.iloc[first:].loc[: options.end]
        return bars["close"], range_variance(used) if len(used) > 1 else None
    hints = Hints(*(given[name] for name in Hints._fields))
    arguments = (options.column, options.decimal, options.repeated)
    table, name = read_table(options.prices, hints, *arguments, measure=options.realized)
    return table["price"].rename(name), table.get("measure")


def _fit(options: argparse.Namespace) -> None:
    from ._prices.reader import log_returns

    prices, measure = _read(options)
    print(f"Read {len(prices)} prices from {prices.name!r}, {_span(prices)}.")
    returns = log_returns(prices).loc[options.start : options.end]
    if len(returns) < 10:
        raise ValueError(
            f"{len(returns)} returns are too few to fit; at least 10 are needed. The prices run "
            f"from {_span(prices)}; check --start and --end."
        )
    earlier = _check_folder(options.out, options.overwrite, options.prices)
    beside = "" if measure is None else " and their ranges" if options.ranges else " and measures"
    print(f"Fitting {len(returns)} log returns{beside}, {_span(returns)}.", flush=True)

    from ._report import fit_and_report

    # Earlier results stay whole until the new ones are.
    with tempfile.TemporaryDirectory(dir=options.out, prefix=".unfinished-") as scratch:
        try:
            fit_and_report(returns, measure, options, Path(scratch))
        finally:
            if written := sorted(Path(scratch).iterdir()):
                for file in earlier:
                    file.unlink()
                for file in written:
                    file.replace(options.out / file.name)
                print(f"Wrote {', '.join(file.name for file in written)} to {options.out}.")


def _span(series: Any) -> str:
    return f"{series.index[0]:%Y-%m-%d} to {series.index[-1]:%Y-%m-%d}"


def _check_folder(folder: Path, overwrite: bool, source: Path) -> list[Path]:
    """Make sure that results can be written, and give the earlier results that they replace."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --out.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"{folder} is not writable. Give another folder as --out.")
    earlier = [file for pattern in (*OUTPUTS, *PLOTS) for file in folder.glob(pattern)]
    if any(file.is_dir() or file.samefile(source) for file in earlier):
        raise ValueError(
            f"Results would replace the prices or a folder in {folder}. Give another --out."
        )
    if earlier and not overwrite:
        raise ValueError(f"{earlier[0]} already exists. Give another --out, or add --overwrite.")
    return earlier
