"""Random numbers addressed by a key and a position, so that any of them can be drawn again.

The filter therefore stores no increments: it redraws those of the one path it keeps. The bits are
the SplitMix64 sequence (Steele, Lea and Flood, 2014) and the normals are Box-Muller pairs.
"""

import math

import numpy as np

from .elementary import bits_of, interpolant, log
from .jit import inlined
from .lanes import Lanes, as_bits, as_reals, count_from, fabs, polynomial, sqrt, store

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_ONE = bits_of(1.0)
_SIGN = bits_of(-0.0)
_QUARTER_TURN = math.pi / 2
_SINE = interpolant(lambda s: np.sin(_QUARTER_TURN * s**0.5) / s**0.5, 0, 0.25, 5)
_COSINE = interpolant(lambda s: np.cos(_QUARTER_TURN * s**0.5), 0, 0.25, 5)


def draw_key(rng: np.random.Generator) -> np.uint64:
    return rng.integers(2**64, dtype=np.uint64)


@inlined
def _scramble(state: Lanes) -> Lanes:
    state = (state ^ (state >> 30)) * _FIRST_MULTIPLIER
    state = (state ^ (state >> 27)) * _SECOND_MULTIPLIER
    return state ^ (state >> 31)


@inlined
def _between_one_and_two(bits: Lanes) -> Lanes:
    return as_reals((bits >> 12) | _ONE)


@inlined
def uniforms(key: np.uint64, position: int) -> Lanes:
    """Uniforms on [0, 1) at `position` and the positions after it."""
    return _between_one_and_two(_scramble(count_from(position) * _STRIDE + key)) - 1.0


@inlined
def fill_normals(rows: np.ndarray, key: np.uint64, stream: int, variance: float) -> None:
    """Fill an even number of rows with centred normals; lane i gets stream `stream + i`."""
    state = count_from(stream) * (np.uint64(len(rows)) * _STRIDE) + key
    for row in range(0, len(rows), 2):
        uniform = _between_one_and_two(_scramble(state)) - (1.0 - 2.0**-53)
        radius = sqrt(fabs(variance * log(uniform)))
        bits = _scramble(state + _STRIDE)
        state = state + _STRIDE + _STRIDE
        # An angle within 45 degrees of the diagonal, sent to any quadrant by two spare bits.
        angle = _between_one_and_two(bits) - 1.5
        square = angle * angle
        sine, cosine = angle * polynomial(square, _SINE), polynomial(square, _COSINE)
        store(rows, row, as_reals(as_bits(radius * (cosine + sine)) ^ (bits << 63)))
        store(rows, row + 1, as_reals(as_bits(radius * (cosine - sine)) ^ ((bits << 62) & _SIGN)))
