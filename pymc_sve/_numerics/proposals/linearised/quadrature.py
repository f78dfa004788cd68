"""Nodes for integrating an observation's density under its cavity.

The density may be far narrower than the cavity, or lie far out in it. So the nodes of a trapezoid
rule crowd round a focus and thin out as sinh does, and they move until they show its peak.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...measurements import log_density
from ...simd.elementary import exp, maximum
from ...simd.jit import inlined
from ...simd.lanes import WIDTH, fma, load, store, where
from ...simd.pointers import stack_rows
from ...state import V

ROWS = 2  # of lanes
NODES = ROWS * WIDTH
IMPOSSIBLE = -1e200  # stands for the log of zero
REACH = 5.0  # of the first nodes, in the cavity's standard deviations

_NUMBERS = np.arange(float(NODES))
_STATE_ROWS = V + 1
_MOST_MOVES = 7
_NEGLIGIBLE = 6.0  # a fall in log density
# From a peak to its neighbours, the nodes are too far apart beyond this many squared deviations.
_UNRESOLVED = 6.0
_CLIFF = 1.0  # the fall that is taken for one to zero density; one alone makes no peak


class Nodes(NamedTuple):
    x: np.ndarray
    widths: np.ndarray
    logs: np.ndarray  # of the density
    tilted: np.ndarray  # the same, times the cavity's, up to a constant


@inlined
def evaluate(
    measurement: Any, period: int, cavity: Any, low: float, high: float, at: Nodes
) -> None:
    first = math.asinh((low - cavity.focus) / cavity.scale)
    step = (math.asinh((high - cavity.focus) / cavity.scale) - first) / (NODES - 1)
    state = stack_rows(_STATE_ROWS)
    for row in range(ROWS):
        grown = exp(fma(step, load(_NUMBERS, row), first))
        shrunk = 1.0 / grown
        x = fma(0.5 * cavity.scale, grown - shrunk, cavity.focus)
        store(state, V, x)
        logs, distance = log_density(measurement, period, state), x - cavity.mean
        logs = where(logs < np.inf, maximum(logs, IMPOSSIBLE), IMPOSSIBLE)
        store(at.x, row, x)
        store(at.widths, row, (0.5 * cavity.scale * step) * (grown + shrunk))
        store(at.logs, row, logs)
        store(at.tilted, row, fma(-0.5 / cavity.variance * distance, distance, logs))


@inlined
def refine(measurement: Any, period: int, cavity: Any, low: float, high: float, at: Nodes) -> None:
    """Move the nodes until they span the posterior, and show its peak and the density's."""
    for _ in range(_MOST_MOVES):
        best, span = highest(at.tilted), high - low
        floor = at.tilted[best] - _NEGLIGIBLE
        is_cut_below, is_cut_above = at.tilted[0] > floor, at.tilted[NODES - 1] > floor
        if not at.logs[best] > IMPOSSIBLE:
            # A density of narrow support is likeliest to have it round the datum itself.
            cavity.focus, cavity.scale = measurement.observations[period], cavity.scale / 8
            low, high = min(low, cavity.focus - span), max(high, cavity.focus + span)
        elif is_cut_below or is_cut_above:
            low, high = low - 2 * span * is_cut_below, high + 2 * span * is_cut_above
        elif not (_zoom(at.x, at.tilted, cavity) or _zoom(at.x, at.logs, cavity)):
            return
        evaluate(measurement, period, cavity, low, high, at)


@inlined
def highest(values: np.ndarray) -> int:
    best = 0
    for node in range(1, NODES):
        if values[node] > values[best]:
            best = node
    return best


@inlined
def parabola(x: Any, logs: Any, low: int, middle: int, high: int) -> tuple[float, float]:
    """Through three nodes: its slope at the middle one, and minus its second derivative."""
    top = logs[middle]
    left = (top - logs[low] if logs[low] > IMPOSSIBLE else _CLIFF) / (x[middle] - x[low])
    right = (logs[high] - top if logs[high] > IMPOSSIBLE else -_CLIFF) / (x[high] - x[middle])
    precision = 2 * (left - right) / (x[high] - x[low])
    return left - 0.5 * precision * (x[middle] - x[low]), precision


@inlined
def _zoom(x: Any, logs: Any, cavity: Any) -> bool:
    """Put the focus on the peak, if the nodes there are too far apart to show it."""
    peak = highest(logs)
    if not 0 < peak < NODES - 1:
        return False
    slope, precision = parabola(x, logs, peak - 1, peak, peak + 1)
    if not precision * (x[peak + 1] - x[peak - 1]) ** 2 > _UNRESOLVED:
        return False
    cavity.focus, cavity.scale = x[peak] + slope / precision, precision**-0.5
    return True
