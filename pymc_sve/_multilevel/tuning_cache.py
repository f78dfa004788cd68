"""A chain's position and tuning as arrays. This is a cache, and no part of the stored format.

Whatever cannot be read is dropped, and the chain warms up again. So when the tuning changes its
fields or their meaning, raise `_LAYOUT`, and nothing else needs to be kept.
"""

from collections.abc import Iterator
from typing import Any, get_args, get_type_hints

import numpy as np
import xarray as xr

from .._sampler.chain import State, Tuning

_LAYOUT = 5  # Formats 1 and 2 have the first, without saying so.


def as_arrays(state: State) -> xr.Dataset:
    named = [("position", state[0]), *_leaves("tuning", state[1])]
    arrays = {name: ([f"{name}.{axis}" for axis in range(np.ndim(x))], x) for name, x in named}
    return xr.Dataset(arrays, attrs={"layout": _LAYOUT})


def from_arrays(arrays: xr.Dataset) -> State | None:
    if arrays.attrs.get("layout") != _LAYOUT:
        return None
    try:
        return arrays["position"].values, _rebuilt("tuning", Tuning, arrays)
    except KeyError:
        return None


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numbers and arrays within records, named by their paths."""
    if isinstance(value, np.ndarray | int | float):
        yield name, value
    elif value is not None:
        for field in get_type_hints(type(value)):
            yield from _leaves(f"{name}.{field}", getattr(value, field))


def _rebuilt(name: str, kind: Any, arrays: xr.Dataset) -> Any:
    if kind in (np.ndarray, int, float):
        return arrays[name].values if kind is np.ndarray else kind(arrays[name])
    if type(None) in get_args(kind):
        is_there = any(f"{key}.".startswith(f"{name}.") for key in arrays)
        return _rebuilt(name, get_args(kind)[0], arrays) if is_there else None
    fields = get_type_hints(kind).items()
    return kind(*(_rebuilt(f"{name}.{field}", hint, arrays) for field, hint in fields))
