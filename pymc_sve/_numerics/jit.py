"""How the numerics are compiled, and how compiled code calls back into Python."""

import ctypes
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

# Compiled code allocates nothing, so it needs no reference counts. There is no fastmath: NaN must
# stay NaN, and a replayed path must round exactly as it did in the filter.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _digest(folder: Path) -> str:
    sources = b"".join(file.read_bytes() for file in sorted(folder.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


_SOURCES = _digest(Path(__file__).parent)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only other compiled code calls."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and cache it on disk if any cache folder is writable.

    Numba watches only the entry point's own file, not the helpers that it inlines. It names its
    cache files after the function, so the name carries a digest of all the numerics.
    """
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_OPTIONS)(function)


class Callback:
    """A Python function of the period, which compiled code reaches through `call_back`.

    An address keeps the compiled caller cacheable. Exceptions cannot cross it, so they are held
    until `raise_failure`.
    """

    def __init__(self, function: Callable[[int], None] | None) -> None:
        self.address = 0
        failures: list[BaseException] = []
        self._failures = failures
        if function is None:
            return

        def guarded(period: int) -> int:
            try:
                function(period)
            except BaseException as error:
                failures.append(error)
                return 0
            return 1

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(guarded)
        # ctypes.cast would make a reference cycle, and keep the function's arrays alive.
        self.address = ctypes.c_void_p.from_buffer(self._pointer).value or 0

    def raise_failure(self) -> None:
        if self._failures:
            raise self._failures.pop()


@intrinsic
def call_back(_: Any, address: Any, period: Any) -> Any:
    """Call a `Callback`; true if it succeeded."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word]).as_pointer())
        return builder.icmp_signed("==", builder.call(function, [arguments[1]]), word(1))

    return numba.boolean(numba.int64, numba.int64), generate
