"""Argument checks and warnings shared by every entry point."""

import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# A warning can reach the user through these.
_MIDDLEMEN = ("pymc_sve", "pymc", "pytensor", "multiprocessing", "functools", "contextlib")
_MOST_NAMED = 12
_DOUBTS: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class DoubtfulData(ValueError):
    """New data that are more likely a mistake than news."""


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value:,}.")
    return int(value)


def whole_numbers(name: str, values: Any, most: int, limit: str) -> np.ndarray:
    """One or several, from 1 to `most`, which is called `limit`. Sorted, and once each."""
    found = set()
    for value in values if np.iterable(values) else [values]:
        if whole_number(name, value, 1) > most:
            raise ValueError(f"{name} must be at most {limit}.")
        found.add(int(value))
    if not found:
        raise TypeError(f"{name} is empty. Give some numbers of periods.")
    return np.array(sorted(found))


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        *others, last = (f'"{choice}"' for choice in choices)
        listed = f"{', '.join(others)} or {last}" if others else last
        raise ValueError(f"{name} must be {listed}, not {value!r}.")
    return value


def probabilities(name: str, values: Any) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if array.ndim > 1 or not array.size or not np.all((array > 0) & (array < 1)):
        raise ValueError(f"{name} must lie between 0 and 1 (0.05 for 5%), not {values!r}.")
    return array


def some(names: Collection[str]) -> str:
    """For a message."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, list(names)[:_MOST_NAMED])) + more


@contextmanager
def doubts() -> Iterator[list[str]]:
    """Collects what `warn` would say, for a caller that must refuse where others may warn."""
    found: list[str] = []
    token = _DOUBTS.set(found)
    try:
        yield found
    finally:
        _DOUBTS.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (found := _DOUBTS.get()) is not None:
        return found.append(message)
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _MIDDLEMEN:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
