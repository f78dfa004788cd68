"""The settings that a message recommends. Python and the command each have their words for them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

_FUNCTIONS = {"heston": "sve_rough_heston", "log": "sve_log_volatility"}


@dataclass(frozen=True)
class Setting:
    """In a message it stands in the reader's words. With no `value`, that is theirs to choose."""

    name: str
    value: Any = ...

    def __str__(self) -> str:
        return wording()(self) or in_python(self)

    def if_offered(self, phrase: str) -> str:
        """The phrase with this in its braces, or nothing for a reader who has no such setting."""
        return phrase.format(self) if wording()(self) else ""


# It gives an empty text for a setting that its reader does not have.
Wording: TypeAlias = Callable[[Setting], str]


def in_python(setting: Setting) -> str:
    name, value = setting.name, setting.value
    if name == "model":
        return _FUNCTIONS[value]
    written = "..." if value is ... else f'"{value}"' if isinstance(value, str) else value
    return f"ParticleMetropolis({name}={written})" if name == "particles" else f"{name}={written}"


_WORDING: ContextVar[Wording] = ContextVar("wording", default=in_python)


def wording() -> Wording:
    """The present reader's. Work that is sent to another process must take it along."""
    return _WORDING.get()


@contextmanager
def worded_by(words: Wording) -> Iterator[None]:
    token = _WORDING.set(words)
    try:
        yield
    finally:
        _WORDING.reset(token)


def renamed(name: str, instead: str) -> AbstractContextManager[None]:
    """For a function that passes one of its arguments on under another `name`."""
    outer = wording()

    def words(setting: Setting) -> str:
        own = replace(setting, name=instead)
        return outer(setting) if setting.name != name else outer(own) or in_python(own)

    return worded_by(words)
