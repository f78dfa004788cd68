"""Where tasks run: here, in local processes, on a Dask cluster, or on the caller's executor."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

import loky

from .. import __version__
from .checks import warn
from .processes import end_with
from .remedies import Wording, worded_by, wording

_Task = TypeVar("_Task")
_SECONDS_BETWEEN_CHECKS = 3


class OtherVersion(RuntimeError):
    """Its arguments are the worker's version, and the caller's."""

    def __str__(self) -> str:
        return "A worker has pymc_sve {}, and the caller has {}. Install the same on all.".format(
            *self.args
        )


class Here(Executor):
    """Runs each call as it is submitted."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments, **options))
        return future


class Workers:
    """`executor` may be a Dask client. With None there are so many local `processes`."""

    def __init__(self, executor: Any, processes: int) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        self._executor, self._processes = executor, processes
        self._is_local, self._is_dask = executor is None, hasattr(executor, "nthreads")

    def __enter__(self) -> Self:
        if self._is_local:
            # Unlike the standard pool, loky needs neither fork nor a `__main__` guard.
            self._executor = loky.ProcessPoolExecutor(
                self._processes, initializer=end_with, initargs=(os.getpid(),)
            )
        elif self._is_dask:
            # An earlier release could not even read a task, so its workers are asked first.
            for version in self._executor.run(lambda: __import__("pymc_sve").__version__).values():
                if version != __version__:
                    raise OtherVersion(version, __version__)
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_local:
            self._executor.shutdown(kill_workers=True)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """The call has the caller's wording, and checks its worker: one may join at any time."""
        caller, options = (__version__, wording()), {"pure": False} if self._is_dask else {}
        return self._executor.submit(_run_for, caller, function, *arguments, **options)

    def finished(
        self,
        function: Callable[[_Task], Any],
        tasks: Iterable[_Task],
        load: Callable[[_Task], _Task] | None = None,
    ) -> Iterator[tuple[_Task, Future]]:
        """Each task and its outcome, as soon as it has one. A failure is an outcome too.

        `load` gives a task its bulky data, once a worker is nearly free.
        """
        waiting, lost = deque(tasks), []
        while waiting:
            for task, future in self._while_sound(function, waiting, load):
                if self._is_lost(future):
                    lost.append(task)
                else:
                    yield task, future
        for task in lost:  # One of them may be the cause, so each runs on its own.
            yield from self._while_sound(function, deque([task]), load)

    def _while_sound(
        self,
        function: Callable[[_Task], Any],
        waiting: deque[_Task],
        load: Callable[[_Task], _Task] | None,
    ) -> Iterator[tuple[_Task, Future]]:
        """A local process that dies takes its pool with it, and a new one is then started."""
        running: dict[Future, _Task] = {}
        done: SimpleQueue[Future] = SimpleQueue()
        is_broken = False
        try:
            while running or (waiting and not is_broken):
                room = 2 * self._count() - 1 if load else math.inf
                while waiting and not is_broken and len(running) < room:
                    task = waiting.popleft()
                    try:
                        future = self.submit(function, load(task) if load else task)
                    except Exception as error:
                        (future := Future()).set_exception(error)
                    running[future] = task
                    future.add_done_callback(done.put)
                future = self._next_of(done)
                is_broken |= self._is_lost(future)
                yield running.pop(future), future
        finally:
            for future in running:
                future.cancel()
        if is_broken:
            self.__exit__()
            self.__enter__()

    def _is_lost(self, future: Future) -> bool:
        return self._is_local and isinstance(future.exception(), BrokenExecutor)

    def _count(self) -> int:
        if self._is_dask:
            return max(len(self._executor.nthreads()), 1)
        return getattr(self._executor, "_max_workers", self._processes)

    def _next_of(self, done: SimpleQueue[Future]) -> Future:
        """A cluster with no workers is no error, since it may be starting or waiting in a queue."""
        had_workers = True
        while True:
            with suppress(Empty):
                return done.get(timeout=_SECONDS_BETWEEN_CHECKS)
            with suppress(Exception):  # The tasks report a lost scheduler.
                has_workers = not self._is_dask or bool(self._executor.nthreads())
                if had_workers and not has_workers:
                    warn(
                        "The Dask cluster has no workers, so the work is waiting for one. Start "
                        "some, as with cluster.scale(2), or run without the cluster."
                    )
                had_workers = has_workers


def _run_for(caller: tuple[str, Wording], function: Callable[..., Any], /, *arguments: Any) -> Any:
    version, words = caller
    if version != __version__:
        raise OtherVersion(__version__, version)
    with worded_by(words):
        return function(*arguments)
