"""A book's folder, and its members as plain numbers. This is a stored format: see formats.md."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from .._storage.archive import DAMAGE, Archive, DamagedFile, read_archive
from .._storage.writing import PARTIAL, write_whole
from .ledger import Ledger
from .member import MARKET, PORTFOLIO, Member, Recipe
from .outlook import HORIZONS, SCORES, Outlook

_COLUMNS = ["close", "volatility", "periods"]
_PLAIN = [x.name for x in fields(Member) if x.name not in ("history", "recipe", "outlook")]
_TRACKERS = f"*-{'[0-9a-f]' * 12}.npz"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.ledger, self.book = path, path / "ledger.csv", path / "book" / "book.npz"

    def tracker(self, name: str) -> Path:
        """Safe on any system for any name. The digest keeps apart names that look alike here."""
        if name == MARKET:
            return self.book.with_name("market.npz")
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:12]
        plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "series"
        return self.path / f"{plain}-{digest}.npz"

    def read(self, name: str) -> bytes | None:
        return self.tracker(name).read_bytes() if self.tracker(name).exists() else None

    def write(self, name: str, state: bytes) -> None:
        write_whole(self.tracker(name), state)

    def read_ledger(self) -> Ledger:
        return Ledger(self.ledger.read_bytes() if self.ledger.is_file() else b"")

    @property
    def trackers(self) -> list[Path]:
        """Without the one that version 0.3 fitted to a portfolio's own returns."""
        return sorted(set(self.path.glob(_TRACKERS)) - {self.tracker(PORTFOLIO)})

    def members_in(self, files: list[Path]) -> dict[str, Member]:
        """As their trackers' own files have them, where those are whole."""
        members: dict[str, Member] = {}
        for file in files:
            with suppress(DamagedFile, FileNotFoundError):
                name, member = member_in(read_archive(file, file.name))
                if name is not None and file == self.tracker(name):
                    members[name] = member
        return members

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One writer at a time. The system lifts the lock when a run ends, even if it is killed."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the book.")
        self.book.parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            print(f"Another run is using {self.path}. Waiting for it to end.", flush=True)
            lock.acquire()
        try:
            for ours in (_TRACKERS, self.ledger.name, "book/*.npz"):
                for cut_off in self.path.glob(f"{ours}.*{PARTIAL}"):
                    cut_off.unlink()
            yield
        finally:
            lock.release()


class Trackers:
    """Their files by name. Those that have `changed` stand in front of those in any folder."""

    def __init__(self, folder: Folder | None, writes_at_once: bool = False) -> None:
        self.folder = folder and Folder(folder.path.resolve())
        self.changed: dict[str, bytes] = {}
        self._writes_at_once = writes_at_once

    def read(self, name: str) -> bytes | None:
        return self.changed.get(name) or (self.folder.read(name) if self.folder else None)

    def write(self, name: str, state: bytes) -> None:
        if self.folder and self._writes_at_once:
            self.folder.write(name, state)
        else:
            self.changed[name] = state


def with_members(archive: Archive, key: str, members: Mapping[str, Member]) -> Archive:
    """Their arrays lie end to end, so that a thousand are read as quickly as one."""
    entries = [
        {"name": name, "rows": len(x.history), "recipe": x.recipe and x.recipe._asdict()}
        | {"has_outlook": x.outlook is not None}
        | {field: getattr(x, field) for field in _PLAIN}
        for name, x in members.items()
    ]
    histories = [x.history[_COLUMNS] for x in members.values()]
    outlooks = [np.column_stack(x.outlook) for x in members.values() if x.outlook is not None]
    arrays = {
        f"{key}_dates": np.concatenate([np.zeros(0, "M8[us]"), *(x.index for x in histories)]),
        f"{key}_history": np.concatenate([np.zeros((0, len(_COLUMNS))), *histories]),
        f"{key}_outlooks": np.reshape(outlooks, (-1, len(HORIZONS), len(SCORES) + 2)),
    }
    return Archive(archive.header | {key: entries}, {**archive.arrays, **arrays})


def members_in(archive: Archive, key: str) -> dict[str, Member]:
    """It raises one of `DAMAGE` if they are not whole."""
    dates, history, outlooks = (
        archive.arrays[f"{key}_{name}"] for name in ("dates", "history", "outlooks")
    )
    members, start = {}, 0
    tables = iter(outlooks.reshape(-1, len(HORIZONS), len(SCORES) + 2))
    for entry in archive.header[key]:
        rows = slice(start, start := start + entry["rows"])
        frame = pd.DataFrame(history[rows], pd.DatetimeIndex(dates[rows]), _COLUMNS)
        table = next(tables, None) if entry["has_outlook"] else None
        members[str(entry["name"])] = Member(
            frame,
            entry["recipe"] and Recipe(**entry["recipe"]),
            None if table is None else Outlook(table[:, :-2], *table[:, -2:].T),
            **{field: entry[field] for field in _PLAIN},
        )
        if frame.empty or not (frame.index.is_monotonic_increasing and history[rows, 0].min() > 0):
            raise ValueError("A member has no history.")
    return members


def member_in(archive: Archive) -> tuple[str | None, Member]:
    """That of a tracker's file. Failing that its returns give the closes, up to a factor."""
    with suppress(*DAMAGE):
        ((name, member),) = members_in(archive, "member").items()
        return name, member
    try:
        returns, times, is_stale = (archive.arrays[x] for x in ("data", "times", "stale"))
        closes = pd.Series(np.exp(np.nancumsum(returns[:, 0])), pd.DatetimeIndex(times))
        member = replace(Member.unfitted(closes[~is_stale]), has_true_scale=False)
    except DAMAGE:
        raise DamagedFile("A series' tracker") from None
    with suppress(*DAMAGE):  # Version 0.3 kept its flags and warnings in a `job`.
        job = archive.header["job"]
        recipe = Recipe(**{flag: value for flag, value in job["fit"].items() if flag != "seed"})
        found: dict[str, Any] = {
            "doubts": list(job["doubts"]),
            "is_converged": bool(job["converged"]),
        }
        return str(job["row"]["series"]), replace(member, recipe=recipe, **found)
    return None, member
