"""The delta particle filter's two levels: one Brownian path drives both, and they share a weight.

The "max" coupling is the paper's Algorithm 2. See docs/methods.md for it and for the "mixture".
"""

import math
from typing import Literal, TypeAlias

import numpy as np

from ..cloud import COARSE_SHARE, FINE_SHARE, MAX_COUPLING
from ..simd.elementary import log_sum, maximum
from ..simd.jit import inlined
from ..simd.lanes import Lanes, load, store

Coupling: TypeAlias = Literal["max", "mixture"] | None
COUPLINGS: tuple[Coupling, ...] = (None, "max", "mixture")  # in the order of the cloud's codes


@inlined
def start_shares(block: np.ndarray) -> None:
    store(block, FINE_SHARE, math.log(0.5))
    store(block, COARSE_SHARE, math.log(0.5))


@inlined
def coupled_density(coupling: int, block: np.ndarray, fine: Lanes, coarse: Lanes) -> Lanes:
    """From the two levels' log densities of one period. A mixture's shares are updated too."""
    if coupling == MAX_COUPLING:
        return maximum(fine, coarse)
    fine_part, coarse_part = fine + load(block, FINE_SHARE), coarse + load(block, COARSE_SHARE)
    mixed = log_sum(fine_part, coarse_part)
    store(block, FINE_SHARE, fine_part - mixed)
    store(block, COARSE_SHARE, coarse_part - mixed)
    return mixed
