"""The linear Gaussian model that stands in for one level of an equation and its data."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...schemes.uneven import Uneven
from ...simd.lanes import WIDTH


def _record(*names: str) -> np.dtype:
    return np.dtype([(name, np.float64) for name in names])


# The normal law of an observed x, given all the other observations. The nodes of its quadrature
# crowd round the focus, on this scale.
CAVITY = _record("mean", "variance", "focus", "scale")
# A step's z is N(mean + slope (x - at), variance). If the modes were zero, the later data would
# give z the factor exp(pull z - curvature z^2 / 2).
STEP = _record("at", "mean", "slope", "variance", "pull", "curvature")
# exp(value + slope (x - at) - precision (x - at)^2 / 2), and its share of any mixture.
SITE = _record("at", "value", "slope", "precision", "share")
MOST_COMPONENTS = 4
# Its mixture has one component if that is the site alone, and none without data. The evidence is
# its log likelihood. The constant is what all particles share of the look-ahead's change over it.
PERIOD = np.dtype([("components", np.int64), ("evidence", np.float64), ("constant", np.float64)])


class StandIn(NamedTuple):
    """Vectors over the modes are padded with zeros to whole lanes."""

    start: float
    length: float  # of a step
    counts: np.ndarray  # of each period's steps, which differ if the rows are uneven
    modes: int
    decays: np.ndarray
    weights: np.ndarray
    ones: np.ndarray
    gain: float  # the kernel at a lag of one step
    periods: np.ndarray
    steps: np.ndarray  # (periods, steps)
    sites: np.ndarray  # (periods, components); the first is the Gaussian one
    drags: np.ndarray  # (periods, steps, modes): how much each faded mode lowers a step's pull
    # Each of these is a matrix over the modes, with a vector in one more row.
    origin: np.ndarray  # the modes' covariance and mean, at the start
    moments: np.ndarray  # the same, wherever a forward pass has got to
    look_ahead: np.ndarray  # A and b in exp(b'u - u'Au / 2), at the start
    scratch: np.ndarray


def stand_in(scheme: Any, periods: int, first_modes: np.ndarray | None) -> StandIn:
    """It is still to be fitted. `first_modes` has a column for each of a sample of particles."""
    counts = scheme.counts if isinstance(scheme, Uneven) else np.full(periods, scheme.steps)
    modes, shape = len(scheme.decays), (periods, counts.max())
    width = WIDTH * math.ceil(modes / WIDTH)
    vectors, (origin, moments, look_ahead) = np.zeros((7, width)), np.zeros((3, modes + 1, width))
    decays, weights, ones = vectors[:3]
    decays[:modes], weights[:modes], ones[:modes] = scheme.decays, scheme.weights[0], 1.0
    if first_modes is not None:
        origin[-1, :modes] = mean = first_modes.mean(axis=1)
        centred = first_modes - mean[:, None]
        origin[:-1, :modes] = centred @ centred.T / centred.shape[1]
    return StandIn(
        start=float(scheme.dynamics.start),
        length=1 / scheme.steps,
        counts=counts,
        modes=modes,
        decays=decays,
        weights=weights,
        ones=ones,
        gain=float(scheme.kernel[0]),
        periods=np.zeros(periods, PERIOD),
        steps=np.empty(shape, STEP),
        sites=np.empty((periods, MOST_COMPONENTS), SITE),
        drags=np.empty((*shape, modes)),
        origin=origin,
        moments=moments,
        look_ahead=look_ahead,
        scratch=vectors[3:],
    )
