"""Where a particle keeps what. A cloud has shape (blocks, rows, WIDTH): particles run along the
last axis, and each block is small enough to stay in the processor's first cache for a period."""

import numpy as np

from .jit import inlined
from .lanes import WIDTH

FEATURE_COUNT = 8

(
    LOG_WEIGHT,
    PRIOR_LOG_WEIGHT,  # before the latest period, and without the look-ahead
    LOOKAHEAD,  # the part of LOG_WEIGHT that anticipates later data
    CORRECTION,  # log prior over proposal density of the latest period's increments
    TOTAL_NOISE,  # the standard normals behind the latest period's total increment ...
    TILT_NOISE,  # ... and behind its split between early and late
    FINE_DENSITY,  # log density of the latest observation at each level
    COARSE_DENSITY,
    FINE_SHARE,  # log of each level's share in a mixture coupling's likelihood
    COARSE_SHARE,
    FORECAST,  # expected V behind the next observation
    FEATURES,
) = range(12)

# The fine level's state starts here; a coarse level's follows it.
STATE = FEATURES + FEATURE_COUNT


def by_particle(cloud: np.ndarray, row: int) -> np.ndarray:
    return cloud[:, row].reshape(-1)


@inlined
def copy_particle(cloud: np.ndarray, source: int, target: int) -> None:
    origin, destination = cloud[source // WIDTH], cloud[target // WIDTH]
    origin_lane, destination_lane = np.uint64(source % WIDTH), np.uint64(target % WIDTH)
    for row in range(len(origin)):
        destination[row, destination_lane] = origin[row, origin_lane]
