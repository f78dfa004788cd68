"""The `pymc-sve` command. Heavy imports wait until the arguments and the data are known good."""

import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._support.processes import end_forks_with_this_process
from .._support.remedies import worded_by
from . import files, flags
from .messages import Notes, as_flag, one_line


def main(argv: Sequence[str] | None = None) -> int:
    options = flags.parse(sys.argv[1:] if argv is None else argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A heading may be in any script.
    for library in ("OPENBLAS", "MKL", "OMP"):  # The chains use the cores, and matrices are small.
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    end_forks_with_this_process()
    with worded_by(as_flag), Notes() as notes, _ending_cleanly():
        try:
            if options.command in ("track", "risk", "ledger"):
                from . import book_commands

                return int(getattr(book_commands, options.command)(options))
            if options.command == "fit":
                _fit(options)
            else:
                _report(options, notes)
        except (KeyboardInterrupt, _Interrupted):
            print("pymc-sve: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            print(f"pymc-sve: error: {one_line(error)}", file=sys.stderr)
            return 1
    return 0


class _Interrupted(BaseException):
    """Not a KeyboardInterrupt, which PyMC would take as a request to go on to the next chain."""


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """At Ctrl-C or `kill`, end the chains' processes and remove unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    command = os.getpid()

    def interrupt(*_: Any) -> None:
        if os.getpid() != command:  # A forked chain, which is being told to end.
            os._exit(1)
        raise _Interrupted

    # A shell makes its background jobs ignore Ctrl-C.
    heeded = [x for x in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(x) != signal.SIG_IGN]
    before = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _fit(options: Namespace) -> None:
    from .inputs import read

    data = read(options, options.ranges)
    files.check_folder(options.out, options.overwrite, options.prices)
    print(
        *filter(None, [f"Fitting {data.summary}.", data.stale_note, data.period_note]), flush=True
    )

    from .fit_command import fit_and_save

    with files.new_results(options.out, options.overwrite) as scratch:
        fit_and_save(data, options, scratch)


def _report(options: Namespace, notes: Notes) -> None:
    from .inputs import read_with_any_ranges

    data = read_with_any_ranges(options)
    clock = data.clock(options.periods_per_year)
    files.check_page(options.out, options.overwrite, options.prices)

    from .report.analysis import analyse
    from .report.page import page_of

    page = page_of(analyse(data, clock, options, notes), options, notes.texts)
    files.write_page(options.out, page, options.overwrite)
