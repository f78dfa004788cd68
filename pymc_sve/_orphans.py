"""A worker whose parent is killed outright would wait for it, and hold its memory, for ever."""

import os
import threading
import time
from functools import cache


def end_with_parent() -> None:
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@cache
def end_forks_with_their_parents() -> None:
    """For PyMC's chains. This lasts as long as the process, so only the command may ask for it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=end_with_parent)
