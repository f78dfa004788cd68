"""A header and some arrays in one file: NumPy's .npz, with nothing pickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

TRACKER, BOOK = "pymc_sve tracker", "pymc_sve book"
_FORMATS = {TRACKER: 2, BOOK: 1}
_LARGEST = 2**28  # bytes, unpacked, unless a book's file is larger; a tracker has ten million
_HEADER = "header"
# What reading raises, from bytes or entries that are not those that were written.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError),
)


class DamagedFile(ValueError):
    """Its argument is the file's name."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is damaged, or is not a file that Tracker.save wrote. Restore it from "
            "a copy, or make a new tracker from a fit."
        )


class Archive(NamedTuple):
    """A tracker's or a book's. This is a stored format: see docs/formats.md."""

    header: dict[str, Any]
    arrays: Mapping[str, np.ndarray]

    def packed(self, kind: str = TRACKER) -> bytes:
        header = json.dumps({"kind": kind, "format": _FORMATS[kind]} | self.header)
        arrays: dict[str, Any] = {_HEADER: np.frombuffer(header.encode(), np.uint8)}
        arrays |= {name: np.ascontiguousarray(x) for name, x in self.arrays.items()}
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()


def read_archive(source: Path | bytes, name: str, wanted: str = TRACKER) -> Archive:
    """Messages call it `name`. Each array has a checksum, so damage cannot pass unseen."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        try:
            arrays = _arrays_in(file, wanted)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            kind, version = header.pop("kind"), int(header.pop("format"))
            archive = Archive(header, arrays)
            archive = _from_format_1(archive) if (kind, version) == (TRACKER, 1) else archive
        except (*DAMAGE, OSError):
            kind = None
    if kind != wanted:
        raise DamagedFile(name)
    if version > _FORMATS[wanted]:
        raise ValueError(
            f"{name} has format {version}, and this pymc_sve reads such files up to format "
            f"{_FORMATS[wanted]}. Upgrade pymc_sve."
        )
    return archive


def _arrays_in(file: BinaryIO, kind: str) -> dict[str, np.ndarray]:
    arrays, most = {}, max(_LARGEST, file.seek(0, io.SEEK_END) if kind == BOOK else 0)
    with zipfile.ZipFile(file) as members:
        if sum(member.file_size for member in members.infolist()) > most:
            raise ValueError("It unpacks to more than any tracker holds.")
        for member in members.infolist():
            with members.open(member) as packed:
                content = io.BytesIO(packed.read(member.file_size))
            name = member.filename.removesuffix(".npy")
            arrays[name] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def _from_format_1(archive: Archive) -> Archive:
    """It knew no stale prices, so its states lack the two rows for the unseen move."""
    header, arrays = archive
    states = {x: np.insert(arrays[x], [3, 3], 0, axis=2) for x in arrays if x.endswith("_states")}
    return Archive(
        header | {"zeros": "auto", "distorted": [], "length": header["periods"][0]},
        {**arrays, **states, "stale": np.zeros(len(arrays["data"]), bool)},
    )
