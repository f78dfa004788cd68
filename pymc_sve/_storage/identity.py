"""Telling whether two traces, or a trace and a model, have the same posterior.

Rounding must not count as a difference: PyMC 5 computes some constants in single precision, and
processors differ in a logarithm's last bit. So format 2 stores digests that change smoothly with
the numbers behind them. Format 1 stored only hashes.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._support.checks import warn

PROBES = 3
STORED_FIELDS = ("data", "kernel", "priors", "digests", "pymc")
_PRIORS_TOLERANCE = 1e-4
_DATA_TOLERANCE = 1e-6
_MOST_VARIANTS = 1_000_000

# The hash has nine fixed places, with what stands there in a model that has no such parameter.
_PLACES = {"V0": 0, "kappa": 0, "lam": 0, "nu": 0, "H": 0, "C": 1, "rho": 0, "r": 0, "sigma": 1}


def fingerprint(*parts: Any) -> int:
    """A hash of text and of numbers rounded to nine digits, which fits a float exactly."""
    return _hash("".join((part if isinstance(part, str) else _text(part)) + "|" for part in parts))


def _text(numbers: Any) -> str:
    # Adding zero merges -0.0 with 0.0.
    return " ".join(f"{x:.8e}" for x in np.ravel(np.asarray(numbers, dtype=float) + 0.0))


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")


def _digest(values: Any) -> float:
    """A sum with unequal weights, in which large values count by their relative change."""
    terms = np.nan_to_num(np.arcsinh(values), nan=777.0, posinf=888.0, neginf=-888.0)
    return float(terms @ (1.5 + np.sin(np.arange(len(terms)) ** 2) / 2))


def data_digest(*columns: np.ndarray) -> float:
    sizes = [np.sqrt(np.nanmean(values**2)) or 1.0 for values in columns]
    parts = [np.append(x / size, np.log(size)) for x, size in zip(columns, sizes, strict=True)]
    return _digest(np.concatenate(parts))


def same_data(digest: float, other: float) -> bool:
    return abs(digest - other) <= _DATA_TOLERANCE


class Probe(NamedTuple):
    """What a model gives at one fixed point."""

    log_prior: float
    terms: tuple[float, ...]  # of the log prior
    parameters: tuple[float, ...]
    densities: tuple[tuple[float, ...], ...]  # of a few observations, if they are the user's own
    tables: float = 0.0  # a digest of whatever else the user's functions and vectors give

    @classmethod
    def of(
        cls,
        log_prior: float,
        terms: Any,
        parameters: Mapping[str, float],
        densities: Any,
        tables: Sequence[np.ndarray] = (),
    ) -> "Probe":
        placed = tuple({**_PLACES, **parameters}.values())
        # Rounding errors add up, so a long table counts for less in each entry.
        digests = [_digest(1e6 * np.ravel(table)) / math.sqrt(table.size) for table in tables]
        return cls(log_prior, tuple(terms), placed, tuple(map(tuple, densities)), sum(digests))

    @property
    def digest(self) -> float:
        # A parameter counts by its relative change, however small its unit is.
        with np.errstate(over="ignore"):
            parameters = 1e15 * np.array(self.parameters)
        return (
            _digest(np.concatenate([self.terms, parameters, np.ravel(self.densities)]))
            + self.tables
        )


@dataclass(frozen=True)
class Identity:
    """What the posterior depends on, apart from the level. Format 1 has only the three hashes."""

    data: int
    kernel: int
    priors: int
    digests: tuple[float, ...] = ()  # the data's, then the priors' at each probe
    pymc: int = 0  # the major version behind it, if that is known
    probes: tuple[Probe, ...] = field(default=(), repr=False)  # only a model has them

    @classmethod
    def of(
        cls, data: int, kernel: int, digest: float, pymc: int, probes: Sequence[Probe]
    ) -> "Identity":
        rows = [row for p in probes for row in ([p.log_prior, *p.parameters], *p.densities)]
        digests = (digest, *(probe.digest for probe in probes))
        return cls(data, kernel, fingerprint(*rows), digests, pymc, tuple(probes))

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in STORED_FIELDS}

    def difference(self, other: "Identity", is_strict: bool = False) -> str | None:
        """What differs, in words. Unless it `is_strict`, priors that cannot be checked pass."""
        both = bool(self.digests and other.digests)
        gaps = np.abs(np.subtract(self.digests, other.digests)) if both else np.array([np.inf])
        if self.data != other.data and gaps[0] > _DATA_TOLERANCE:
            return "data"
        if self.kernel != other.kernel:
            return "kernels or dynamics"
        same = gaps[1:].max() < _PRIORS_TOLERANCE if both else self._same_hash(other, is_strict)
        return None if same else "priors, fixed values or scales, or functions of your own"

    def _same_hash(self, other: "Identity", is_strict: bool) -> bool:
        if self.priors == other.priors:
            return True
        for ours, theirs in ((self, other), (other, self)):
            if ours.probes and _could_hash_to(theirs.priors, ours.probes):
                return True
        other_generation = 0 != self.pymc != other.pymc != 0 and not is_strict
        if other_generation:
            warn(
                "A trace of format 1 was made under another major version of PyMC, so its priors "
                "and fixed values could not be checked. Make sure that they are the same."
            )
        return other_generation


@lru_cache(maxsize=16)
def _could_hash_to(wanted: int, probes: tuple[Probe, ...]) -> bool:
    """Whether these numbers, with another PyMC's rounding errors, give the hash."""
    return any(_hash(text) == wanted for text in _variants(probes))


def _variants(probes: tuple[Probe, ...]) -> Iterator[str]:
    """The hashed text under each likely rounding error, the likeliest first."""
    priors = [probe.log_prior for probe in probes]
    densities = np.array([probe.densities for probe in probes])
    rests = [f" {_text(probe.parameters)}|" for probe in probes]

    def tails(offset: float) -> list[str]:
        rows = zip(rests, densities + offset, strict=True)
        return [rest + "".join(_text(row) + "|" for row in own) for rest, own in rows]

    # A normalising constant shifts every log prior alike, and another every density.
    for reach in (1e-8, 1e-6, 3e-5):
        shifts = _offsets(priors, reach), _offsets(densities, min(reach, 1e-6))
        heads = [[_text(x + shift) for x in priors] for shift in shifts[0]]
        if len(heads) * len(shifts[1]) <= _MOST_VARIANTS:
            for tail, head in product(map(tails, shifts[1]), heads):
                yield "".join(map(str.__add__, head, tail))
    # A rate, such as a Gamma's, shifts each in proportion to its size.
    for reach in (1e-8, 3e-8, 6e-8):
        choices = [
            [_text(x + shift) + tail for shift in _offsets([x], reach * (_size(x) + 8))]
            for x, tail in zip(priors, tails(0.0), strict=True)
        ]
        if math.prod(map(len, choices)) <= _MOST_VARIANTS:
            yield from map("".join, product(*choices))


def _size(x: float) -> float:
    return abs(x) if math.isfinite(x) else 0.0


def _offsets(numbers: Any, reach: float) -> np.ndarray:
    """One shift within `reach` for each way in which the shifted numbers round to nine digits."""
    edges = [np.array([-reach, reach])]
    for x in np.ravel(numbers):
        if np.isfinite(x):
            unit = 10.0 ** (math.floor(math.log10(max(abs(x), 0.01))) - 8)
            steps = np.arange(math.ceil((x - reach) / unit - 0.5), (x + reach) / unit - 0.5)
            edges.append((steps + 0.5) * unit - x)
    ordered = np.unique(np.concatenate(edges))
    return (ordered[1:] + ordered[:-1]) / 2
