"""Running the tasks: here, on every core, or on a Dask cluster."""

from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

import loky

from ..._multilevel.executors import local_pool, open_executor
from .plan import Task
from .states import States
from .table import Row

_SECONDS_TO_CONNECT = 10


def finished(
    tasks: Mapping[int, Task], states: States, options: Namespace
) -> Iterator[tuple[int, Future]]:
    """Each task's place and outcome, as soon as it has one."""
    # Fits take longest, so they go first.
    waiting = deque(sorted(tasks, key=lambda place: not tasks[place].reason))
    lost: set[int] = set()
    while waiting:
        # A local worker that dies takes its pool with it. Its tasks get one more, each on its own.
        with _pool(options, len(tasks)) as (pool, workers):
            running: dict[Future, int] = {}
            is_broken = False
            while running or (waiting and not is_broken):
                while waiting and not is_broken and len(running) < 2 * workers():
                    if running and lost & {waiting[0], *running.values()}:
                        break
                    place = waiting.popleft()
                    running[_submitted(pool, tasks[place], states)] = place
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    place = running.pop(future)
                    is_lost = isinstance(future.exception(), BrokenExecutor)
                    is_broken |= is_lost
                    if is_lost and place not in lost:
                        lost.add(place)
                        waiting.append(place)
                    else:
                        yield place, future


def _submitted(pool: Executor | None, task: Task, states: States) -> Future:
    future: Future = Future()
    try:
        task = task if task.reason else task._replace(state=states.path(task.name).read_bytes())
        if pool is not None:
            return pool.submit(_run, task)
        future.set_result(_run(task))
    except Exception as error:
        future.set_exception(error)
    return future


def _run(task: Task) -> tuple[Row, bytes]:
    from .job import run

    return run(task)


@contextmanager
def _pool(options: Namespace, tasks: int) -> Iterator[tuple[Executor | None, Callable[[], int]]]:
    """None stands for this process. The function gives the present number of workers."""
    if options.scheduler:
        with _client(options.scheduler) as client, open_executor(client, tasks) as pool:
            yield pool, lambda: max(len(client.nthreads()), 1)
    elif (count := min(tasks, options.cores or loky.cpu_count())) > 1:
        with local_pool(count) as pool:
            yield pool, lambda: count
    else:
        yield None, lambda: 1


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. Install it: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or omit --scheduler."
        ) from None
