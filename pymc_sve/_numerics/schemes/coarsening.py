"""The increments that drive a level, given those of the level above. See docs/methods.md.

Any map serves that leaves them Brownian, and sums over pairs of steps are the plain one. But a
rough kernel tells the two steps of a pair apart, and the levels' states then differ by the step to
the power H. A matched kernel gives both levels the same variance. So a reflection of the period's
increments can first turn the fine level's weights into the coarse one's.
"""

import numpy as np

from ..grid import Grid
from ..kernels.matched import Matched
from ..parameters import Parameters, rounded
from ..simd.jit import inlined
from ..simd.lanes import broadcast, fma, load, store

NO_MIRROR = np.zeros(0)
_FLAT = 1e-6  # of the weights' variation within a period, beside their size


def mirror_of(grid: Grid, p: Parameters) -> np.ndarray:
    """The unit vector along which a period's increments are reflected. Their total stays."""
    if not isinstance(grid.kernel, Matched) or grid.edges:
        return NO_MIRROR
    directions, p = [], rounded(p)
    for span, level in enumerate((grid, grid.coarser()), 1):
        lags = np.arange(level.steps_per_period)[::-1, None]
        weights = (level.decays**lags @ level.weights(p)[0][0]).repeat(span)
        varying = weights - weights.mean()
        if not np.linalg.norm(varying) > _FLAT * np.linalg.norm(weights):
            return NO_MIRROR
        directions.append(varying / np.linalg.norm(varying))
    between = directions[0] - directions[1]
    return between / np.linalg.norm(between)


def coarsened(increments: np.ndarray, grid: Grid, p: Parameters, motions: int) -> np.ndarray:
    """From those on the `grid`, with a row for each period."""
    rows = np.reshape(increments, (-1, grid.width * motions))
    if len(mirror := mirror_of(grid, p)):
        rows = rows - 2 * np.outer(rows @ mirror, mirror)
    return rows.reshape(len(rows), -1, 2, motions).sum(axis=2).reshape(len(rows), -1)


@inlined
def reflect(increments: np.ndarray, mirror: np.ndarray) -> None:
    """A period's, in place. Doing it twice restores them."""
    along = broadcast(0.0)
    for step in range(len(mirror)):
        along = fma(mirror[step], load(increments, step), along)
    for step in range(len(mirror)):
        store(increments, step, fma(-2 * mirror[step], along, load(increments, step)))


@inlined
def coarsen(increments: np.ndarray, mirror: np.ndarray, motions: int) -> None:
    """As `coarsened`, for one period and in place."""
    reflect(increments, mirror)
    for step in range(len(increments) // (2 * motions)):
        for motion in range(motions):
            first = 2 * step * motions + motion
            total = load(increments, first) + load(increments, first + motions)
            store(increments, step * motions + motion, total)
