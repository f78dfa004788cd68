"""A header and some arrays in one file: NumPy's .npz, with nothing pickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

TRACKER_FORMAT = 1
_HEADER, _KIND = "header", "pymc_sve tracker"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, NotImplementedError)


class DamagedFile(ValueError):
    pass


class Archive(NamedTuple):
    """A tracker's. This is a stored format: see docs/formats.md."""

    header: dict[str, Any]
    arrays: Mapping[str, np.ndarray]

    def packed(self) -> bytes:
        header = json.dumps({"kind": _KIND, "format": TRACKER_FORMAT} | self.header)
        arrays: dict[str, Any] = {_HEADER: np.frombuffer(header.encode(), np.uint8)}
        arrays |= {name: np.ascontiguousarray(x) for name, x in self.arrays.items()}
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()


def read_archive(source: Path | bytes, name: str) -> Archive:
    """Messages call it `name`. Each array has a checksum, so damage cannot pass unseen."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        try:
            with zipfile.ZipFile(file) as members:
                names = [member.removesuffix(".npy") for member in members.namelist()]
                arrays = {x: _array(members.read(f"{x}.npy")) for x in names}
            header = json.loads(arrays.pop(_HEADER).tobytes())
            kind, version = header.pop("kind"), int(header.pop("format"))
        except (*_DAMAGE, OSError, RuntimeError, TypeError, AttributeError):
            kind = None
    if kind != _KIND:
        raise DamagedFile(
            f"{name} is damaged, or is not a file that Tracker.save wrote. Restore it from a copy, "
            "or make a new tracker from a fit."
        )
    if version > TRACKER_FORMAT:
        raise ValueError(
            f"{name} has format {version}, and this pymc_sve reads trackers up to format "
            f"{TRACKER_FORMAT}. Upgrade pymc_sve."
        )
    return Archive(header, arrays)


def _array(content: bytes) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
