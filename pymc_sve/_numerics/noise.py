"""Random numbers addressed by a key and a position, so that any of them can be drawn again.

The filter therefore stores no increments: it redraws those of the one path it keeps. The bits are
the SplitMix64 sequence (Steele, Lea and Flood, 2014).

A step's normals may be stratified: of N particles, one falls in each Nth of the distribution, by a
lattice with a random stride and a random shift. The shift makes each particle's own noise exactly
normal and independent over time, which is all that an unbiased estimate needs.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from .simd.elementary import bits_of, interpolant, log
from .simd.jit import inlined
from .simd.lanes import (
    Lanes,
    as_bits,
    as_reals,
    count_from,
    fabs,
    fma,
    in_any,
    polynomial,
    sqrt,
    store,
    where,
)

INDEPENDENT = np.zeros(0, dtype=np.uint64)

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_HALF_CIRCLE = np.uint64(2**63)
_ONE, _TWO = bits_of(1.0), bits_of(2.0)
_SPARE_BITS = 12  # those that a float's mantissa leaves; they choose the stride
_SPARE_MASK = np.uint64(2**_SPARE_BITS - 1)


def _quantile_ratio(depth: np.ndarray) -> np.ndarray:
    """z / x, where z is the normal quantile of (1 + x) / 2, and depth = -log(1 - x^2)."""
    x = np.sqrt(-np.expm1(-depth))
    return -ndtri(np.exp(-depth) / (2 * (1 + x))) / x


# Both are polynomials on [-1, 1], good to 1e-10: in the depth, and beyond that in its root.
_DEEP, _TAIL_MIDDLE, _TAIL_REACH = 6.25, 4.3, 1.8
_CENTRE = interpolant(lambda t: _quantile_ratio((t + 1) * _DEEP / 2), -1, 1, 15)
_TAIL = interpolant(lambda t: _quantile_ratio((_TAIL_MIDDLE + _TAIL_REACH * t) ** 2), -1, 1, 22)
# In the square of an angle, which is in right angles and at most a half.
_SINE = interpolant(lambda s: np.sin(np.pi / 2 * s**0.5) / s**0.5, 0, 0.25, 5)
_COSINE = interpolant(lambda s: np.cos(np.pi / 2 * s**0.5), 0, 0.25, 5)


def draw_keys(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=count, dtype=np.uint64)


@lru_cache(maxsize=512)
def lattice_strides(particles: int) -> np.ndarray:
    """The steps around the circle of 64-bit integers that visit each particle's share of it."""
    coprime = [k for k in range(particles) if math.gcd(k, particles) == 1]
    spread = coprime[:: math.ceil(len(coprime) / 2**_SPARE_BITS)]  # as many as the bits can choose
    return np.array([(k << 64) // particles for k in spread], dtype=np.uint64)


@inlined
def _scramble(state: Any) -> Any:
    state = (state ^ (state >> np.uint64(30))) * _FIRST_MULTIPLIER
    state = (state ^ (state >> np.uint64(27))) * _SECOND_MULTIPLIER
    return state ^ (state >> np.uint64(31))


@inlined
def _bits(key: np.uint64, position: int) -> np.uint64:
    return _scramble(np.uint64(position) * _STRIDE + key)


@inlined
def uniform(key: np.uint64, position: int) -> float:
    """On [0, 1)."""
    return (_bits(key, position) >> np.uint64(_SPARE_BITS)) * 2.0**-52


@inlined
def uniform_beside(normal: Lanes, number: int) -> Lanes:
    """On [0, 1), and as good as independent of the normal whose bits it is scrambled from."""
    bits = _scramble(as_bits(normal) + np.uint64(number + 1) * _STRIDE)
    return as_reals((bits >> _SPARE_BITS) | _ONE) - 1.0


@inlined
def normal_quantile(bits: Lanes) -> Lanes:
    """Of the bits, read as a fraction of 2^64."""
    # Under the exponent of 2.0 the bits are a float in [2, 4), so this is uniform on (-1, 1).
    return two_sided_quantile(as_reals((bits >> _SPARE_BITS) | _TWO) - 3.0 + 2.0**-52)


@inlined
def two_sided_quantile(x: Lanes) -> Lanes:
    """The normal quantile of (1 + x) / 2. A normal's size is below it with the chance x."""
    depth = 0.0 - log((1.0 - x) * (1.0 + x))
    ratio = polynomial(fma(depth, 2 / _DEEP, -1.0), _CENTRE)
    if in_any(depth > _DEEP):
        tail = polynomial((sqrt(depth) - _TAIL_MIDDLE) * (1 / _TAIL_REACH), _TAIL)
        ratio = where(depth > _DEEP, tail, ratio)
    return x * ratio


@inlined
def _store_pair(rows: np.ndarray, row: int, streams: Lanes, deviation: float) -> None:
    """By Box and Muller's method, which is twice as fast as quantiles but cannot be stratified."""
    size, turn = _scramble(streams), _scramble(streams + _HALF_CIRCLE)
    depth = log(as_reals((size >> _SPARE_BITS) | _ONE) - (1.0 - 2.0**-53))
    radius = sqrt(fabs(deviation * deviation * depth))
    # The angle lies in the first quadrant, about its diagonal, and two spare bits give the signs.
    angle = as_reals((turn >> _SPARE_BITS) | _ONE) - 1.5
    sine, cosine = angle * polynomial(angle * angle, _SINE), polynomial(angle * angle, _COSINE)
    store(rows, row, as_reals(as_bits(radius * (cosine + sine)) ^ (turn << 63)))
    store(rows, row + 1, as_reals(as_bits(radius * (cosine - sine)) ^ (size << 63)))


@inlined
def fill_normals(
    rows: np.ndarray,
    steps: int,
    key: np.uint64,
    period: int,
    first: int,
    strides: np.ndarray,
    spacing: int = 1,
) -> None:
    """The Brownian increments of a period of so many steps, for the particles from `first` on.

    With a `spacing`, the `strides` are those of so many times more particles.
    """
    deviation, particles = 1 / math.sqrt(steps), count_from(first)
    if not len(strides) and len(rows) % 2 == 0:
        for row in range(0, len(rows), 2):
            streams = particles * _STRIDE + _bits(key, period * len(rows) + row)
            _store_pair(rows, row, streams, deviation)
        return
    for row in range(len(rows)):
        shift = _bits(key, period * len(rows) + row)
        if len(strides):
            # The spare bits, read as a fraction, choose one of the strides.
            choice = (shift & _SPARE_MASK) * np.uint64(len(strides)) >> np.uint64(_SPARE_BITS)
            bits = particles * (strides[choice] * np.uint64(spacing)) + shift
        else:
            bits = _scramble(particles * _STRIDE + shift)
        store(rows, row, deviation * normal_quantile(bits))
