"""The folder with a tracker for each series."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from ..._storage.writing import PARTIAL, write_whole
from ..files import prepare_folder


class States:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, name: str) -> Path:
        """Safe on any system for any name. The digest keeps apart names that look alike here."""
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:12]
        plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "series"
        return self._folder / f"{plain}-{digest}.npz"

    def write(self, name: str, state: bytes) -> None:
        write_whole(self.path(name), state)


@contextmanager
def locked(folder: Path) -> Iterator[States]:
    """One run at a time. The system lifts the lock when a run ends, even if it is killed."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --state.")
    prepare_folder(folder, "Give another folder as --state.")
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        print(f"Another run is using {folder}. Waiting for it to end.", flush=True)
        lock.acquire()
    try:
        for cut_off in folder.glob(f"*-{'[0-9a-f]' * 12}.npz.*{PARTIAL}"):
            cut_off.unlink()
        yield States(folder)
    finally:
        lock.release()
