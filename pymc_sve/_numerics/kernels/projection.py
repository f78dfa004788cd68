"""Any kernel as a sum of exponentials, by a least squares fit that is linear in its values.

So the weights have a gradient in whatever the kernel depends on. The rates are twice as dense as a
power's, since a kernel with a hump or a cut-off needs that.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..parameters import Parameters
from . import LAGS_WITHIN, TWICE_AVERAGED, Kernel, exponentials
from .matched import excess_over

KERNEL = "sve_kernel"  # its name among the parameters
# Up to any lag, the fit's summed error may be this share of the kernel's own summed size.
TOLERANCE = 0.01

_DENSITY = 2
_LAGS_PER_E_FOLD, _EXTRA_LAGS = 12, 40
_NEGLIGIBLE = 1e-10  # of singular values; smaller ones would give huge weights that cancel
_NODES, _FIRST_STEP_NODES = 4, 24
_NEAREST = 1e-10  # in steps
_CROWDING = 8  # The first step's nodes are raised to this power, which smooths a peak at zero.


class Projection(NamedTuple):
    """Its methods take arrays or graphs, with the kernel's values at `times` on the last axis."""

    lags: np.ndarray  # in steps, of the fit
    times: np.ndarray  # in steps
    first_shares: np.ndarray  # the quadrature's weights in the first step ...
    later_shares: np.ndarray  # ... and in any other
    # A product of these two would be too ill-conditioned to hold the fit's digits.
    to_components: np.ndarray
    to_weights: np.ndarray
    basis: np.ndarray  # (modes, lags)

    def by_lag(self, values: Any, library: Any = np) -> Any:
        count = len(self.first_shares)
        leading = [values.shape[axis] for axis in range(values.ndim - 1)]
        later = values[..., count:].reshape((*leading, len(self.lags) - 1, len(self.later_shares)))
        first = (values[..., :count] * self.first_shares).sum(axis=-1, keepdims=True)
        return library.concatenate([first, (later * self.later_shares).sum(axis=-1)], axis=-1)

    def fit(self, values: Any, library: Any = np) -> tuple[Any, Any]:
        """The weights, and their error as `TOLERANCE` measures it."""
        wanted = self.by_lag(values, library)
        weights = library.dot(library.dot(wanted, self.to_components), self.to_weights)
        widths = np.diff(self.lags, prepend=0)
        errors = (abs(library.dot(weights, self.basis) - wanted) * widths).cumsum(axis=-1)
        sizes = (abs(wanted) * widths).cumsum(axis=-1)
        # A kernel that starts from zero is at first judged by its largest value.
        floor = abs(wanted).max(axis=-1, keepdims=True) + 1e-300
        return weights, (errors / (sizes + floor)).max(axis=-1)


def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


def first_step_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), for a function that may be infinite at zero."""
    nodes, shares = _gauss_legendre(_FIRST_STEP_NODES)
    return nodes**_CROWDING, shares * _CROWDING * nodes ** (_CROWDING - 1)


def _quadrature_within() -> tuple[np.ndarray, np.ndarray]:
    """Times in steps, and the weights that integrate a function over the first `LAGS_WITHIN`.

    The first two times have no weight. They show the function's slope in logs near zero.
    """
    nodes, shares = _gauss_legendre(2 * _FIRST_STEP_NODES)
    first = _NEAREST ** (1 - nodes)
    later, later_shares = _gauss_legendre(_NODES)
    times = np.r_[
        _NEAREST / 10, _NEAREST, first, np.add.outer(np.arange(1, LAGS_WITHIN), later).ravel()
    ]
    widths = np.r_[
        0, 0, -math.log(_NEAREST) * first * shares, np.tile(later_shares, LAGS_WITHIN - 1)
    ]
    return times, widths


TIMES_WITHIN, _WIDTHS = _quadrature_within()
# By (time, lag): the weights that average a function once, and twice.
_PAST_LAG = TIMES_WITHIN[:, None] - np.arange(LAGS_WITHIN)
_ONCE = _WIDTHS[:, None] * (np.floor(_PAST_LAG) == 0)
_TWICE = _WIDTHS[:, None] * (1 - np.abs(_PAST_LAG)).clip(min=0)


def _means_and_squares(values: Any, shares: np.ndarray, library: Any) -> tuple[Any, Any]:
    """From K at `TIMES_WITHIN` (last axis): its means by lag, and the sum of those of K^2."""
    squares = values**2 + np.float64(1e-300)
    # Nearer to zero than any node, K^2 is taken to be a power of the lag.
    exponent = library.log10(squares[..., 1:2] / squares[..., :1])
    nearest = squares[..., 1:2] * TIMES_WITHIN[1] / (exponent + 1)
    return values @ shares, squares @ shares.sum(axis=1, keepdims=True) + nearest


def excess_of_values(values: Any, library: Any = np) -> Any:
    """`first_excess`, from an array or a graph of K at `TIMES_WITHIN`."""
    return excess_over(*_means_and_squares(values, _ONCE, library))


@lru_cache(maxsize=64)
def projection(steps: int, averaged: int, detail: int = 1) -> Projection:
    """With more `detail` it looks at more lags, so that no narrow feature escapes it."""
    longest = max(steps, exponentials.FEWEST_STEPS)
    count = detail * (round(_LAGS_PER_E_FOLD * math.log(longest)) + _EXTRA_LAGS)
    lags = np.unique(np.round(np.geomspace(1, longest, count)))
    first = first_shares = later = later_shares = np.ones(1)
    if averaged:
        first, first_shares = first_step_quadrature()
        later, later_shares = _gauss_legendre(_NODES)
    if averaged == TWICE_AVERAGED:
        # A lag then spans two steps, with weights that rise in the first and fall in the second.
        falling = (later + 1, later_shares * (1 - later))
        first, first_shares = np.hstack([(first, first_shares * first), falling])
        later, later_shares = np.hstack([(later, later_shares * later), falling])
    times = np.append(first, lags[1:, None] - 1 + later)
    basis = exponentials.decays(steps, True, _DENSITY)[:, None] ** (lags - 1)
    # Each lag stands for a number of others in proportion to itself.
    design = (basis * np.sqrt(lags)).T
    scales = np.linalg.norm(design, axis=0)
    left, singular, right = np.linalg.svd(design / scales, full_matrices=False)
    kept = singular > _NEGLIGIBLE * singular[0]
    to_components = left[:, kept] * np.sqrt(lags)[:, None]
    to_weights = right[kept] / singular[kept, None] / scales
    return Projection(lags, times, first_shares, later_shares, to_components, to_weights, basis)


@dataclass(frozen=True)
class Projected(Kernel):
    """The user's K(t), which comes among the parameters as a function of times and a row."""

    name = "own"
    parameters: ClassVar[tuple[str, ...]] = (KERNEL,)
    averaged: int

    def decays(self, steps: int) -> np.ndarray:
        return exponentials.decays(steps, True, _DENSITY)

    def fit(self, p: Parameters, steps: int, steps_per_period: int) -> tuple[np.ndarray, float]:
        onto = projection(steps, self.averaged)
        with np.errstate(all="ignore"):
            return onto.fit(_values(p, onto.times / steps_per_period))

    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        """NaN if they do not match it, which gives these parameters a likelihood of zero."""
        weights, error = self.fit(p, steps, steps_per_period)
        return weights if error <= TOLERANCE else np.full_like(weights, np.nan)

    def within_step(self, p: Parameters, steps_per_period: int) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            values = _values(p, TIMES_WITHIN / steps_per_period)
            means, squares = _means_and_squares(values, _TWICE, np)
        return float(means[0]), float(squares[0] - means @ means) / steps_per_period

    def first_excess(self, p: Parameters, steps_per_period: int) -> float:
        return excess_of_values(_values(p, TIMES_WITHIN / steps_per_period)).item()

    def mismatch(self, p: Parameters, steps: int, steps_per_period: int) -> float:
        return float(np.nan_to_num(self.fit(p, steps, steps_per_period)[1] / TOLERANCE, nan=np.inf))

    def extended(self, memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
        return exponentials.extend_memory(memory, steps, longer, True, _DENSITY)

    def near_zero(self, p: Parameters) -> tuple[float, float]:
        times = np.array([1e-4, 1e-3])
        with np.errstate(all="ignore"):
            first, second = _values(p, times)
            exponent = float(np.nan_to_num(np.log10(second / first), posinf=0.0, neginf=0.0))
        return first / times[0] ** exponent, exponent

    @property
    def is_power(self) -> bool:
        return False

    @property
    def is_smooth(self) -> bool:
        """Taking it as rough costs some time if it is not. The reverse would cost much noise."""
        return False


def _values(p: Parameters, times: np.ndarray) -> np.ndarray:
    return p[KERNEL].function.evaluate(times, p[KERNEL].rows[0])
