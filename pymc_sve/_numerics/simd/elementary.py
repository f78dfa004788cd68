"""Elementary functions of lanes. The C library has only scalar ones, which would dominate a run."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .jit import inlined
from .lanes import Lanes, as_bits, as_reals, fma, polynomial, where


def interpolant(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int
) -> tuple[float, ...]:
    """Coefficients of a near-minimax polynomial for `function` on [low, high]."""
    fit = Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float(c) for c in fit.convert(kind=Polynomial).coef)


def bits_of(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


_LOG_2 = math.log(2)
_ROOT_HALF = bits_of(math.sqrt(0.5))
_RECENTRE = bits_of(1.0) - _ROOT_HALF
_MANTISSA = np.uint64(2**52 - 1)
_INTEGER_IN_MANTISSA = bits_of(2.0**52)
_ROUNDER = 1.5 * 2.0**52 + 1023
_ATANH = interpolant(lambda s: 2 * np.arctanh(s**0.5) / s**0.5, 0, (3 - 8**0.5) ** 2, 6)
_EXP = interpolant(np.exp, -_LOG_2 / 2, _LOG_2 / 2, 10)
# A number's bits are roughly its logarithm. Taken from these, they give its inverse to within 5%.
_INVERSE, _INVERSE_ROOT = bits_of(1.0) + bits_of(0.9495), np.uint64(0x5FE6EB50C7B537A9)


@inlined
def maximum(x: Lanes, floor: Lanes) -> Lanes:
    """The larger of the two; `floor` where x is NaN."""
    return where(x > floor, x, floor)


@inlined
def clip(x: Lanes, low: float, high: float) -> Lanes:
    """x within the bounds; `low` where x is NaN."""
    raised = maximum(x, low)
    return where(raised < high, raised, high)


@inlined
def rough_inverse(x: Lanes) -> Lanes:
    """Of a positive x, and up to 0.3% too low. A proposal needs no more, and a division is slow."""
    guess = as_reals(_INVERSE - as_bits(x))
    return guess * fma(-1.0 * x, guess, 2.0)


@inlined
def inverse_root(x: Lanes) -> Lanes:
    """Of a positive x, to about 1e-5, by two of Newton's steps."""
    guess, half = as_reals(_INVERSE_ROOT - (as_bits(x) >> 1)), -0.5 * x
    for _ in range(2):
        guess = guess * fma(half * guess, guess, 1.5)
    return guess


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm of positive, finite x, to about 1e-14."""
    # x = 2^exponent mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = as_bits(x) + _RECENTRE
    exponent = as_reals((bits >> 52) | _INTEGER_IN_MANTISSA) - (2.0**52 + 1023)
    mantissa = as_reals((bits & _MANTISSA) + _ROOT_HALF)
    # log m = 2 artanh((m - 1) / (m + 1))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(exponent, _LOG_2, ratio * polynomial(ratio * ratio, _ATANH))


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential of x < 700, to about 1e-13; zero for NaN and below -300.

    The cut keeps the squares of weights clear of slow subnormal numbers.
    """
    # x = n log 2 + remainder. Adding _ROUNDER leaves n, with an exponent's bias, in the low bits,
    # and shifting those into the exponent's place gives 2^n.
    rounded = fma(x, 1 / _LOG_2, _ROUNDER)
    remainder = fma(rounded - _ROUNDER, -_LOG_2, x)
    return where(x > -300.0, polynomial(remainder, _EXP) * as_reals(as_bits(rounded) << 52), 0.0)


@inlined
def log_sum(first: Lanes, second: Lanes) -> Lanes:
    """The log of the sum of their exponentials."""
    larger = maximum(first, second)
    return larger + log(1.0 + exp(where(first < larger, first, second) - larger))
