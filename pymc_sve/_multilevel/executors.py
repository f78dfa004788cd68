"""Where tasks run: local processes, a Dask cluster, or the caller's own executor."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from threading import Thread
from typing import Any

import loky

from .._orphans import end_with_parent


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    # Unlike the standard pool, loky needs neither fork nor a `__main__` guard.
    pool = loky.ProcessPoolExecutor(max_workers=workers, initializer=end_with_parent)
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
        for remote in list(self._running):
            remote.cancel()
