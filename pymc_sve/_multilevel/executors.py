"""Where tasks run: local processes, a Dask cluster, or the caller's own executor."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any

import loky

from .._support.checks import warn
from .._support.processes import end_with

_SECONDS_BETWEEN_CHECKS = 3


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    # Unlike the standard pool, loky needs neither fork nor a `__main__` guard.
    pool = loky.ProcessPoolExecutor(workers, initializer=end_with, initargs=(os.getpid(),))
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def open_executor(given: Any, chains: int) -> Iterator[Executor]:
    if given is None:
        # A pilot has one task for each chain; further workers would take turns, and each compile.
        with local_pool(min(chains, loky.cpu_count())) as pool:
            yield pool
    elif hasattr(given, "get_executor"):
        with _OnDask(given) as pool:
            yield pool
    elif hasattr(given, "submit"):
        yield given
    else:
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {given!r}.")


class _OnDask(Executor):
    """Waits for each of a client's futures in a thread.

    The client's own executor mishandles a worker that dies while a result is fetched: the future
    then gets an unrelated error, or never ends.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: set[Any] = set()
        self._ended = Event()
        Thread(target=self._watch_for_workers, daemon=True).start()

    def _watch_for_workers(self) -> None:
        """Having none is no error, since a cluster may be starting or waiting in a queue."""
        had_workers = True
        while not self._ended.wait(_SECONDS_BETWEEN_CHECKS):
            with suppress(Exception):  # The tasks report a lost scheduler.
                has_workers = bool(self._client.nthreads())
                if had_workers and not has_workers:
                    warn(
                        "The Dask cluster has no workers, so the work is waiting for one. Start "
                        "some, as with cluster.scale(2), or run without the cluster."
                    )
                had_workers = has_workers

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        remote = self._client.submit(function, *arguments, pure=False, **options)
        self._running.add(remote)
        future: Future = Future()
        future.set_running_or_notify_cancel()

        def wait() -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(error)
            finally:
                self._running.discard(remote)

        Thread(target=wait, daemon=True).start()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._ended.set()
        for remote in list(self._running):
            remote.cancel()
