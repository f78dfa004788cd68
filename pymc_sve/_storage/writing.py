"""Writing a file so that its name never stands for part of it."""

import errno
import os
import shutil
import uuid
from pathlib import Path

PARTIAL = ".partial"
_REMEDIES = {
    **dict.fromkeys([errno.ENOSPC, errno.EFBIG], "Make room on that disk, or write elsewhere."),
    errno.ENOENT: "Make its folder first, or write elsewhere.",
}


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """If this fails or is interrupted, whatever was at `path` is still there.

    A symbolic link stays one, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Write elsewhere.")
        raise OSError(f"Cannot write {path.name}: {error.strerror or error}. {remedy}") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()
