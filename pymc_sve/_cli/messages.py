"""The library's errors and warnings, reworded for someone who has flags and no Python."""

import re
import sys
import warnings
from typing import Any, Self

from .arguments import READER_OPTIONS


def one_line(problem: Any) -> str:
    text = str(problem) or type(problem).__name__
    if isinstance(problem, OSError) and problem.strerror and problem.filename:
        text = f"{problem.filename}: {problem.strerror}."
    text = text.replace('priors="wide"', "--priors wide").replace("df=None", "--tails t")
    text = re.sub(r"(?:ParticleMetropolis\()?\b(particles|draws|tune)=(\d+)\)?", r"--\1 \2", text)
    text = text.replace("name the four with columns=...", "head them Open, High, Low and Close")
    text = text.replace(", or keep less of each with var_names=sv.var_names", "")
    text = text.replace("Fit sve_rough_heston or sve_log_volatility", "Use --model heston or log")
    text = text.replace("name it in accept=", "run again with --accept and its name")
    text = text.replace("zero_mean=True", "--zero-mean")
    options = rf"\b({'|'.join(READER_OPTIONS)}|realized|periods_per_year)=\.\.\."
    return " ".join(re.sub(options, lambda m: "--" + m[1].replace("_", "-"), text).split())


class Notes:
    """While it is open, warnings are kept as `texts`, and unless it is `quiet` printed too."""

    def __init__(self, quiet: bool = False) -> None:
        self._catcher = warnings.catch_warnings()
        self.texts: list[str] = []
        self._quiet = quiet

    def __enter__(self) -> Self:
        self._catcher.__enter__()
        # Only this package's doubts concern someone who runs the command.
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", module="pytensor|arviz|numba|matplotlib|rich")
        warnings.showwarning = self._show
        return self

    def __exit__(self, *error: Any) -> None:
        self._catcher.__exit__(*error)

    def _show(self, message: Any, *details: Any, **more: Any) -> None:
        if (text := one_line(message)) not in self.texts:
            self.texts.append(text)
            if not self._quiet:
                print(f"Warning: {text}", file=sys.stderr)
