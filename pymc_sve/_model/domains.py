"""The values each parameter may take."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from .._numerics.scheme import Parameters


class _Domain(NamedTuple):
    wording: str
    contains: Callable[[float], bool]


_POSITIVE = _Domain("positive and finite", lambda x: 0 < x < math.inf)
_NOT_NEGATIVE = _Domain("finite and at least 0", lambda x: 0 <= x < math.inf)
_POWER = {
    "V0": _POSITIVE,
    "kappa": _NOT_NEGATIVE,
    "lam": _NOT_NEGATIVE,
    "nu": _NOT_NEGATIVE,
    "H": _Domain("at least 0 and below 0.5 for PowerKernel", lambda x: 0 <= x < 0.5),
    "C": _POSITIVE,
    "rho": _Domain("strictly between -1 and 1", lambda x: -1 < x < 1),
    "r": _Domain("finite", math.isfinite),
    "sigma": _POSITIVE,
}
_ROUGH = _POWER | {"H": _Domain("above 0 and at most 0.5 for RoughKernel", lambda x: 0 < x <= 0.5)}

# Anything larger explodes at once, and would overflow on the way.
_LARGEST = 1e60


def in_domain(parameters: Parameters, rough: bool) -> bool:
    domains = (_ROUGH if rough else _POWER).values()
    pairs = zip(domains, parameters, strict=True)
    return all(domain.contains(value) and abs(value) < _LARGEST for domain, value in pairs)


def fixed_value(name: str, value: Any, rough: bool = False) -> float:
    """`value` as a float, if it is one number inside the parameter's domain."""
    if isinstance(value, Variable) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a single number here, not {value!r}.")
    domain = (_ROUGH if rough else _POWER)[name]
    if not domain.contains(float(value)):
        raise ValueError(f"{name} must be {domain.wording}, not {value}.")
    return float(value)


def is_fixed(value: Any) -> bool:
    """Whether an argument is a plain value, rather than a prior or a request for the default."""
    return value is not None and not isinstance(value, Variable)
