"""The state of one discretised path, and the record of a whole path by period.

A state has shape (rows, WIDTH): it holds WIDTH particles side by side. A scheme writes it, and a
measurement reads its first three rows. Returns keep the next two themselves.
"""

from typing import Any, NamedTuple

import numpy as np

from .simd.jit import inlined
from .simd.lanes import Lanes, fabs, load

# So many steps are taken between two passes over the modes, which would otherwise wait on memory.
STRIDE = 4

# LEVERAGE and VARIANCE are the latest period's sums of sqrt|v| w and of |v| d, and V is v at its
# end. The UNSEEN rows give the law of the price's move since it was last seen, and are zero unless
# it is stale. Row X + k is what x would be k steps on if nothing more were added. Modes come last.
LEVERAGE, VARIANCE, V, UNSEEN_MEAN, UNSEEN_VARIANCE, X = range(6)
UNSEEN = slice(UNSEEN_MEAN, UNSEEN_VARIANCE + 1)
MODES = X + STRIDE

# Past this size a path has exploded. Its squares still fit in a float.
EXPLODED = 1e100


@inlined
def is_alive(state: np.ndarray) -> Lanes:
    return fabs(load(state, V)) + load(state, VARIANCE) < EXPLODED


def by_particle(blocks: np.ndarray, row: int) -> np.ndarray:
    """One row of an array of shape (blocks, rows, WIDTH), as a vector."""
    return blocks[:, row].reshape(-1)


class Path(NamedTuple):
    """One value per period, all infinite once the path has exploded, and the modes at the end."""

    V: np.ndarray
    leverage: np.ndarray
    variance: np.ndarray
    memory: np.ndarray
    coherence: Any = 1.0  # the scheme's factor on rho
    # Where prices are stale: by period, the UNSEEN rows before it, on a last axis of their own.
    unseen: Any = None

    def part(self, periods: Any) -> "Path":
        unseen = None if self.unseen is None else self.unseen[periods]
        sums = self.leverage[periods], self.variance[periods]
        return Path(self.V[periods], *sums, self.memory, self.coherence, unseen)

    def alive(self) -> "Path":
        """The entries that have not exploded."""
        return self.part(np.abs(self.V) + self.variance < EXPLODED)


def path_of(states: np.ndarray) -> Path:
    """The latest period of blocks of states, with a value for each particle."""
    v, leverage, variance = (by_particle(states, row) for row in (V, LEVERAGE, VARIANCE))
    return Path(v, leverage, variance, np.empty(0))
