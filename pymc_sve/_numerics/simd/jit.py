"""How the numerics are compiled."""

import ast
import hashlib
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial, singledispatch
from pathlib import Path
from types import FunctionType
from typing import Any

import filelock
import numba
from numba.core.caching import FunctionCache
from numba.extending import overload

# Compiled code allocates nothing, so it needs no reference counts. There is no fastmath: NaN must
# stay NaN, and a replayed path must round exactly as it did in the filter.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
_LONGEST_WAIT = 180  # seconds

# Under PyMC's logger, so that it is shown and silenced with PyMC's own news.
LOG = logging.getLogger("pymc.sve")


# They are read now, so that a file that is edited later cannot name code that is older.
_SOURCES = {file: file.read_bytes() for file in Path(__file__).parents[1].rglob("*.py")}


@cache
def _imported_by(file: Path) -> set[Path]:
    modules = []
    for node in ast.parse(_SOURCES[file]).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            modules += [module, *(module / alias.name for alias in node.names)]
    return {x for m in modules for x in (m.with_suffix(".py"), m / "__init__.py")} & {*_SOURCES}


def _digest(files: set[Path]) -> str:
    """Of these files, and of all in the numerics that they import."""
    while more := set().union(*map(_imported_by, files)) - files:
        files = files | more
    return hashlib.sha256(b"".join(_SOURCES[file] for file in sorted(files))).hexdigest()[:12]


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only other compiled code calls."""
    return numba.njit(**_INLINED)(function)


def method(declaration: Callable[..., Any]) -> Any:
    """Let compiled code call a part's method of this name, as `name(part, ...)`.

    A part is a NamedTuple, so its class, and with it the method, is known when compiling. The
    decorated function only declares the method. There is no default to hide a misspelt name.
    """

    def choose(*types: Any) -> Callable[..., Any]:
        part, name = types[0].instance_class, declaration.__name__
        if not hasattr(part, name):
            raise TypeError(
                f"{part.__name__} lacks the method {name}. See {declaration.__module__}."
            )
        return getattr(part, name)

    overload(declaration, jit_options=_INLINED, strict=False)(choose)
    return declaration


def specialised(default: Callable[..., Any]) -> Any:
    """`functools.singledispatch` for compiled code.

    With it, a proposal keeps what it knows of each part in its own files.
    """
    generic = singledispatch(default)

    def choose(*types: Any) -> Callable[..., Any]:
        return generic.dispatch(types[0].instance_class)

    overload(generic, jit_options=_INLINED, strict=False)(choose)
    return generic


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, where Numba's own cache would raise."""

    def __init__(self, function: Any, is_slow: bool) -> None:
        super().__init__(function)
        self._is_slow = is_slow

    def load_overload(self, *key: Any) -> Any:
        try:
            found = super().load_overload(*key)
        except Exception:  # Unpickling damaged bytes can raise anything.
            found = None
            with suppress(OSError):
                self.flush()
        if found is None and self._is_slow:
            LOG.info("Compiling the filter for this kind of model. That is needed only once.")
        return found

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


@cache
def compiled(function: Any, *parts: Any, is_slow: bool = False) -> Any:
    """Compile an entry point for these parts, and cache it on disk if any folder is writable.

    Numba names its cache files after the function, and watches only that function's own source.
    So the name carries a digest of the sources behind it and its parts. It names the parts too,
    since processes that compile different parts into one index at once could swap their code.
    """
    files = {Path(inspect.getfile(x)) for x in (function, *parts)}
    named = FunctionType(function.__code__, function.__globals__)
    names = [x.__name__ for x in (function, *parts)]
    named.__qualname__ = "_".join([*names, _digest(files & {*_SOURCES})])
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(named)
    # The digest does not cover a part from elsewhere, as a test's is.
    if files <= {*_SOURCES}:
        with suppress(RuntimeError):  # No folder is writable.
            dispatcher._cache = _ForgivingCache(named, is_slow)
            lock = Path(dispatcher._cache.cache_path, f"{named.__qualname__}.lock")
            dispatcher.compile = partial(_compile_in_turn, dispatcher, lock)
    return dispatcher


def _compile_in_turn(dispatcher: Any, lock: Path, types: tuple[Any, ...]) -> Any:
    """Of processes that start together, one compiles, and the others wait and load its result."""
    with ExitStack() as turn:
        if types not in dispatcher.overloads:
            # Where there are no locks, or another process is stuck, this one compiles too.
            with suppress(OSError, NotImplementedError):
                turn.enter_context(filelock.FileLock(lock, timeout=_LONGEST_WAIT))
        return type(dispatcher).compile(dispatcher, types)


def for_each(dispatcher: Any, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """A `compiled` function's results, for arguments that all have the types of the first.

    Only the first are checked, since a deep tuple takes as long as moving a hundred particles.
    """
    function = dispatcher
    for arguments in calls:
        yield function(*arguments)
        if function is dispatcher and len(versions := [*dispatcher.overloads.values()]) == 1:
            function = versions[0].entry_point
