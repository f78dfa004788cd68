"""Classes that a stored file can name."""

from typing import Any, ClassVar, Self

_CLASSES: dict[str, list[Any]] = {}


class Named:
    """A subclass that sets a `name` is found by it. Released names must never change."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _CLASSES.setdefault(cls.name, []).append(cls)

    @classmethod
    def called(cls, name: str) -> type[Self]:
        """A KeyError if none of its subclasses is."""
        return {x.name: x for x in _CLASSES[name] if issubclass(x, cls)}[name]
