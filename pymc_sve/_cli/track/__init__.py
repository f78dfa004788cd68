"""`pymc-sve track`. This process alone reads and writes files, and it does not import PyMC."""

import sys
from argparse import Namespace

from ..._support.checks import DoubtfulData
from ..messages import Notes, one_line
from . import book, table
from .plan import Task, plan
from .states import States, locked
from .table import DOUBTED, FAILED, Row
from .workers import finished


def track(options: Namespace) -> int:
    """Gives the exit status."""
    table.check_writable(options.out, options.prices)
    entries = book.read(options)
    if unknown := sorted(set(options.accept) - {entry.name for entry in entries}):
        raise ValueError(f"--accept names {unknown}, which no series is called. Use its name.")
    with locked(options.state) as states:
        rows, tasks = _planned(entries, states, options)
        fits = sum(bool(task.reason) for task in tasks.values())
        print(
            f"Read {len(entries)} series: {fits} to fit, {len(tasks) - fits} to update.", flush=True
        )
        for count, (place, outcome) in enumerate(finished(tasks, states, options), start=1):
            name = tasks[place].name
            try:
                row, state = outcome.result()
                states.write(name, state)
            except Exception as error:
                status = DOUBTED if isinstance(error, DoubtfulData) else FAILED
                row = Row(name, status=status, note=one_line(error))
            rows[place] = row
            print(f"[{count}/{len(tasks)}] {_printable(name)}: {row.status}", flush=True)
        ordered = [rows[place].noting(entry.notes) for place, entry in enumerate(entries)]
        table.write(options.out, ordered)
    failed = [row for row in ordered if row.status in (FAILED, DOUBTED)]
    for row in failed:
        print(f"pymc-sve: error: {_printable(f'{row.series}: {row.note}')}", file=sys.stderr)
    print(
        f"Wrote {options.out}: {len(ordered) - len(failed)} of {len(ordered)} series have figures."
    )
    return int(bool(failed))


def _planned(
    entries: list[book.Entry], states: States, options: Namespace
) -> tuple[dict[int, Row], dict[int, Task]]:
    """By place in the table: the rows that need no work, and the others' tasks."""
    rows, tasks = {}, {}
    for place, entry in enumerate(entries):
        try:
            with Notes(quiet=True) as notes:
                found = plan(entry, states, options)
            entry.notes.extend(notes.texts)
        except (ValueError, OSError) as error:
            found = Row(entry.name, status=FAILED, note=one_line(error))
        if isinstance(found, Task):
            tasks[place] = found
        else:
            rows[place] = found
    return rows, tasks


def _printable(text: str) -> str:
    return "".join(x if x.isprintable() else "?" for x in text)
