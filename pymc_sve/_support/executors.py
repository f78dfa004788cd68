"""Where tasks run: local processes, a Dask cluster, or the caller's own executor."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any

import loky

from .. import __version__
from .checks import warn
from .processes import end_with
from .remedies import Wording, worded_by, wording

_SECONDS_BETWEEN_CHECKS = 3


class OtherVersion(RuntimeError):
    """Its arguments are the worker's version, and the caller's."""

    def __str__(self) -> str:
        return "A worker has pymc_sve {}, and the caller has {}. Install the same on all.".format(
            *self.args
        )


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    # Unlike the standard pool, loky needs neither fork nor a `__main__` guard.
    pool = loky.ProcessPoolExecutor(workers, initializer=end_with, initargs=(os.getpid(),))
    try:
        yield _AsHere(pool)
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def open_executor(given: Any, most: int) -> Iterator[Executor]:
    """By default, local processes up to so many. Further ones would only compile and wait."""
    if given is None:
        with local_pool(min(most, loky.cpu_count())) as pool:
            yield pool
    elif hasattr(given, "get_executor"):
        # An earlier release could not even read a task, so its workers are asked first.
        for version in given.run(lambda: __import__("pymc_sve").__version__).values():
            if version != __version__:
                raise OtherVersion(version, __version__)
        with _OnDask(given) as pool:
            yield _AsHere(pool)
    elif hasattr(given, "submit"):
        yield _AsHere(given)
    else:
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {given!r}.")


def workers_of(given: Any, otherwise: int) -> int:
    """At present."""
    if hasattr(given, "nthreads"):
        return max(len(given.nthreads()), 1)
    return getattr(given, "_max_workers", otherwise)


class _AsHere(Executor):
    """A task has the caller's wording, and checks its worker, since one may join at any time."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        return self._executor.submit(
            _run_as, (__version__, wording()), function, *arguments, **options
        )


def _run_as(
    caller: tuple[str, Wording], function: Callable[..., Any], /, *arguments: Any, **options: Any
) -> Any:
    version, words = caller
    if version != __version__:
        raise OtherVersion(__version__, version)
    with worded_by(words):
        return function(*arguments, **options)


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
