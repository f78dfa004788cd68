"""Where results go. Earlier ones stay whole until the new ones are, and no whole file is lost."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .._storage.writing import write_whole

_RESULT = re.compile(
    r"trace(-level\d+)?\.nc|(summary|volatility|forecast|levels)\.csv"
    r"|(volatility|forecast|checks|filter|trace|levels)\.png"
)
_UNFINISHED = ".unfinished-"


def check_folder(folder: Path, overwrite: bool, source: Path) -> None:
    """Make sure that the results of `fit` can be written."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --out.")
    prepare_folder(folder, "Give another folder as --out.")
    earlier = _results_in(folder)
    if any(file.exists() and (file.is_dir() or file.samefile(source)) for file in earlier):
        raise ValueError(
            f"Results would replace the prices or a folder in {folder}. Give another --out."
        )
    _check_replaceable(earlier, overwrite)


def check_page(page: Path, overwrite: bool, source: Path) -> None:
    remedy = "Give another --out, such as report.html."
    if page.exists() and (not page.is_file() or page.samefile(source)):
        raise ValueError(f"{page} is a folder, a device or the prices themselves. {remedy}")
    _check_replaceable(_existing([page]), overwrite)
    prepare_folder(page.parent, remedy)


@contextmanager
def new_results(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch folder to `write_whole` files in. At the end they replace the earlier results.

    After a failure they replace nothing, but are kept.
    """
    scratch = _scratch_in(folder)
    try:
        yield scratch
    except BaseException:
        if not any(scratch.iterdir()):
            scratch.rmdir()
        elif _results_in(folder):
            kept = _made_visible(scratch)
            print(f"The earlier results are unchanged. The new ones so far are in {kept}.")
        else:
            _publish(scratch, [], overwrite)
        raise
    _publish(scratch, _results_in(folder), overwrite)


def write_page(page: Path, text: str, overwrite: bool) -> None:
    scratch = _scratch_in(page.parent)
    try:
        # The page quotes a file's name, which need not be valid text.
        write_whole(scratch / page.name, text.encode(errors="replace"))
    except BaseException:
        scratch.rmdir()
        raise
    _publish(scratch, _existing([page]), overwrite)


def _results_in(folder: Path) -> list[Path]:
    # Only the disk knows whether Volatility.csv is volatility.csv, so it is asked for our name.
    names = {entry.name.lower() for entry in folder.iterdir()}
    return _existing([folder / name for name in sorted(names) if _RESULT.fullmatch(name)])


def _existing(files: list[Path]) -> list[Path]:
    return [file for file in files if os.path.lexists(file)]


def _check_replaceable(earlier: list[Path], overwrite: bool) -> None:
    if earlier and not overwrite:
        raise ValueError(f"{earlier[0]} already exists. Give another --out, or add --overwrite.")


def prepare_folder(folder: Path, remedy: str) -> None:
    """Make the folder, and remove what killed runs left in it."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"{folder} is not writable. {remedy}")
    for scratch in folder.glob(f"{_UNFINISHED}*"):
        if name := re.fullmatch(rf"{_UNFINISHED}(?:(\d+)-)?\w{{8}}", scratch.name):
            owner = int(name[1] or os.getpid())
            if owner == os.getpid() or not psutil.pid_exists(owner):
                shutil.rmtree(scratch, ignore_errors=True)


def _scratch_in(folder: Path) -> Path:
    """Its name has the number of its process, which tells later runs whether it is in use."""
    return Path(tempfile.mkdtemp(dir=folder, prefix=f"{_UNFINISHED}{os.getpid()}-"))


def _made_visible(scratch: Path) -> Path:
    """Under this name no later run removes it."""
    return scratch.rename(scratch.with_name(f"new-results-{scratch.name[-8:]}"))


def _publish(scratch: Path, earlier: list[Path], overwrite: bool) -> None:
    """Exchange the earlier files for the scratch folder's: all of them, or none.

    Nothing is deleted until every file is in place, so even a kill leaves both sets on the disk.
    """
    folder, new = scratch.parent, _made_visible(scratch)
    written, aside = sorted(new.iterdir()), new / "replaced"
    # A link is written through, last of all, since its target may be on another disk.
    links = [file for file in earlier if file.is_symlink() and (new / file.name).exists()]
    moves = [(file, aside / file.name) for file in earlier if file not in links]
    moves += [(file, folder / file.name) for file in written if folder / file.name not in links]
    try:
        _check_replaceable(earlier, overwrite)  # Another run may have finished meanwhile.
        for file in written:
            if (folder / file.name).exists():
                shutil.copymode(folder / file.name, file)
        aside.mkdir()
        _move_all(moves)
    except BaseException:
        with suppress(OSError):
            aside.rmdir()
        print(f"Nothing was replaced. The new results are in {new}.")
        raise
    for link in links:
        write_whole(link, (new / link.name).read_bytes())
    shutil.rmtree(new, ignore_errors=True)
    names = ", ".join(file.name for file in written)
    print(f"Wrote {names} to {folder}." if len(written) > 1 else f"Wrote {folder / names}.")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    try:
        for moving, target in moves:
            moving.replace(target)
    except BaseException as error:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.replace(source)
        if isinstance(error, OSError):
            raise OSError(
                f"{moving.name} cannot be replaced: {error.strerror or error}. Close any program "
                "that has it open, and move the new results into place."
            ) from error
        raise
