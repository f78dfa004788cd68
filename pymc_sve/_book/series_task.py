"""One series' work for an evening, and where that runs."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import loky
import pandas as pd

from .._support.workers import Here, Workers
from .member import Member, Recipe

_WORTH_A_POOL = 12  # updates, or any two fits. Each process first has to import PyMC.


class Task(NamedTuple):
    name: str
    closes: pd.Series  # all that are known
    recipe: Recipe
    seed: int
    paths: int  # for the outlook
    is_fit: bool  # whether it will probably need one
    if_no_state: str = ""  # why that would be
    state: bytes | None = None  # is read only when a worker is free


def finished(
    tasks: Sequence[Task], state_of: Callable[[str], bytes | None], executor: Any
) -> Iterator[tuple[Task, Future]]:
    """Each task and its outcome, as soon as it has one. `executor` may be a number of cores."""
    cores = min(executor if isinstance(executor, int) else loky.cpu_count(), len(tasks))
    if executor is None and len(tasks) < _WORTH_A_POOL and sum(x.is_fit for x in tasks) < 2:
        cores = 1
    if executor is None or isinstance(executor, int):
        executor = Here() if cores <= 1 else None
    with Workers(executor, cores) as workers:
        fits_first = sorted(tasks, key=lambda task: not task.is_fit)  # They take longest.
        yield from workers.finished(
            _follow, fits_first, lambda task: task._replace(state=state_of(task.name))
        )


def _follow(task: Task) -> tuple[Member, bytes]:
    from .follow import follow

    return follow(task)
