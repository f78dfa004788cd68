"""Running the series' tasks: here, on every core, or on the caller's executor."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import nullcontext
from typing import Any, NamedTuple

import loky
import pandas as pd

from .._support.executors import open_executor, workers_of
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
    is_asked = isinstance(executor, int)
    cores = min(executor if is_asked else loky.cpu_count(), len(tasks))
    executor = None if is_asked else executor
    is_small = len(tasks) < _WORTH_A_POOL and sum(task.is_fit for task in tasks) < 2
    is_here = executor is None and (cores == 1 or (is_small and not is_asked))
    # Fits take longest, so they go first.
    waiting, lost = deque(sorted(tasks, key=lambda task: not task.is_fit)), set[str]()
    while waiting:
        # A local worker that dies takes its pool with it. Its tasks get one more, each on its own.
        with nullcontext() if is_here else open_executor(executor, cores) as pool:
            running: dict[Future, Task] = {}
            is_broken = False
            while running or (waiting and not is_broken):
                room = 1 if is_here else 2 * workers_of(executor, cores)
                while waiting and not is_broken and len(running) < room:
                    if running and lost & {x.name for x in (waiting[0], *running.values())}:
                        break
                    task = waiting.popleft()
                    running[_submitted(pool, task, state_of)] = task
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    task = running.pop(future)
                    is_lost = isinstance(future.exception(), BrokenExecutor)
                    is_broken |= is_lost
                    if is_lost and task.name not in lost:
                        lost.add(task.name)
                        waiting.append(task)
                    else:
                        yield task, future


def _submitted(
    pool: Executor | None, task: Task, state_of: Callable[[str], bytes | None]
) -> Future:
    future: Future = Future()
    try:
        task = task._replace(state=state_of(task.name))
        if pool is not None:
            return pool.submit(_follow, task)
        future.set_result(_follow(task))
    except Exception as error:
        future.set_exception(error)
    return future


def _follow(task: Task) -> tuple[Member, bytes]:
    from .follow import follow

    return follow(task)
