"""The library's errors and warnings, for someone who has flags and no Python."""

import sys
import warnings
from typing import Any, Self

from .._support.remedies import Setting
from .flags import READER_OPTIONS

_FLAGS = (
    *READER_OPTIONS,
    "accept",
    "draws",
    "model",
    "particles",
    "periods_per_year",
    "priors",
    "realized",
    "tune",
    "zero_mean",
)


def as_flag(setting: Setting) -> str:
    if setting == Setting("df", None):
        return "--tails t"
    if setting.name not in _FLAGS:
        return ""
    flag = "--" + setting.name.replace("_", "-")
    return flag if setting.value is ... or setting.value is True else f"{flag} {setting.value}"


def one_line(problem: Any) -> str:
    text = str(problem) or type(problem).__name__
    if isinstance(problem, OSError) and problem.strerror and problem.filename:
        text = f"{problem.filename}: {problem.strerror}."
    return " ".join(text.split())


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
