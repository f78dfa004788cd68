"""Linear algebra on one thread.

Our matrices are small. Threads gain nothing on them, and wait for one another when other chains
hold the cores. PyMC sets no limit of its own where it forks.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  Its own copy of the library must be loaded to be found.
from threadpoolctl import ThreadpoolController

_ONE_AT_A_TIME = threading.RLock()


@cache
def _libraries() -> ThreadpoolController:
    # Not OpenMP's too: touching that in a forked process can crash it.
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _libraries().limit(limits=1):
        yield


@contextmanager
def alone() -> Iterator[None]:
    """For a worker's task. PyTensor's compiler and the warning filters are not safe in threads."""
    with _ONE_AT_A_TIME, one_thread():
        yield
