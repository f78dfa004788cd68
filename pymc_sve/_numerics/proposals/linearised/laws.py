"""A step's linear Gaussian law, by regression under a normal law for its x."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...dynamics import drift_and_diffusion
from ...simd.jit import inlined
from ...simd.lanes import WIDTH, Lanes, fabs, fma, in_any, load, total, where
from ...state import EXPLODED
from .stand_in import StandIn

_NODES, _WEIGHTS = hermegauss(WIDTH)
_RULE = np.array([_NODES, _WEIGHTS / _WEIGHTS.sum()])
_NARROWEST = 1e-6  # of the nodes' spread, beside x's size; nearer nodes would lose a slope's digits
_TINY = 1e-100
_MOST_HALVINGS = 6


@inlined
def _mended(values: Lanes) -> Lanes:
    """Where a function is undefined, it takes its mean over the other nodes."""
    is_defined, weights = fabs(values) < EXPLODED, load(_RULE, 1)
    if not in_any(where(is_defined, 0.0, 1.0) > 0.0):
        return values
    mass = total(where(is_defined, weights, 0.0))
    return where(is_defined, values, total(where(is_defined, weights * values, 0.0)) / mass)


@inlined
def linearise(
    model: StandIn, dynamics: Any, period: int, mean: float, variance: float, law: Any
) -> None:
    """Fill in the `law`, by Gauss-Hermite quadrature.

    A look-ahead that is too sure of itself leaves rare, large weights. So the law's variance takes
    in what the line misses of the drift, and leans towards the larger diffusions.
    """
    nodes, weights, length = load(_RULE, 0), load(_RULE, 1), model.length
    spread = max(math.sqrt(variance), _NARROWEST * abs(mean), _TINY)
    for _ in range(_MOST_HALVINGS):
        drifts, diffusions = drift_and_diffusion(dynamics, period, fma(spread, nodes, mean))
        drifts, variances = _mended(drifts), _mended(length * diffusions * diffusions)
        law.at, law.mean = mean, total(weights * drifts)
        rise = total(weights * nodes * drifts)
        misfit = fma(-rise, nodes, drifts - law.mean)
        leaning = total(weights * variances * variances) / (total(weights * variances) + _TINY)
        law.slope, law.variance = rise / spread, leaning + total(weights * misfit * misfit)
        # Far out, a steep drift overshoots. Paths there explode, and the stand-in must not follow.
        if not abs(model.gain * rise) > spread:
            break
        spread /= 2
