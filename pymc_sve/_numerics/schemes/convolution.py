"""The Volterra sum that every scheme shares, at a fixed cost for each step.

A scheme gives each step's forcing z, and x_(k+1) = start + the sum over j <= k of K_(k+1-j) z_j.
With K a sum of exponentials, that is u <- q u + z and x = start + c.u, for the modes u.
"""

from typing import Any

import numpy as np

from ..dynamics import variance_at
from ..simd.jit import inlined
from ..simd.lanes import broadcast, fma, load, store
from ..state import LEVERAGE, MODES, STRIDE, VARIANCE, V, X


@inlined
def _through_modes(scheme: Any, state: np.ndarray, z: Any, stride: int) -> Any:
    """Take in the last `stride` of four forcings. It gives the next four x, had they no others."""
    c = scheme.weights
    x0 = x1 = x2 = x3 = broadcast(scheme.dynamics.start)
    for mode in range(len(scheme.decays)):
        q, u = scheme.decays[mode], load(state, MODES + mode)
        if stride > 2:
            u = fma(q, fma(q, u, z[0]), z[1])
        if stride > 1:
            u = fma(q, u, z[2])
        u = fma(q, u, z[3])
        x0 = fma(c[0, mode], u, x0)
        if stride > 1:
            x1 = fma(c[1, mode], u, x1)
        store(state, MODES + mode, u)
    # Four sums at once would not fit into the registers of a machine without AVX-512.
    for mode in range(len(scheme.decays) if stride > 2 else 0):
        u = load(state, MODES + mode)
        x2, x3 = fma(c[2, mode], u, x2), fma(c[3, mode], u, x3)
    return x0, x1, x2, x3


def make_advance(take_step: Any) -> Any:
    """Compile `advance(scheme, state, w, context)`, which moves a state through one period.

    `take_step(scheme, x, upcoming, w, number, sums, context)` gives a step's z, and the period's
    sums of sqrt|v| w and of |v| with that step added. `upcoming` is as in `euler.Step`.
    """

    @inlined
    def advance(scheme: Any, state: np.ndarray, w: np.ndarray, context: Any) -> None:
        K, stride, zero = scheme.kernel, min(scheme.steps, STRIDE), broadcast(0.0)
        x0, x1, x2, x3 = load(state, X), load(state, X + 1), load(state, X + 2), load(state, X + 3)
        sums, latest = (zero, zero), (zero, zero, zero, zero)
        for first in range(0, scheme.steps, stride):
            # Within a stride, the direct sum. A guided step is long, so it is written out once.
            for step in range(first, first + stride):
                upcoming = x1 if step + 1 < first + stride else x0
                z, sums = take_step(scheme, x0, upcoming, w, step, sums, context)
                x0, x1, x2 = fma(K[0], z, x1), fma(K[1], z, x2), fma(K[2], z, x3)
                latest = (latest[1], latest[2], latest[3], z)
            # Constant strides let the compiler drop the branches.
            if stride == STRIDE:
                x0, x1, x2, x3 = _through_modes(scheme, state, latest, STRIDE)
            elif stride == 2:
                x0, x1, x2, x3 = _through_modes(scheme, state, latest, 2)
            else:
                x0, x1, x2, x3 = _through_modes(scheme, state, latest, 1)
        store(state, X, x0)
        store(state, X + 1, x1)
        store(state, X + 2, x2)
        store(state, X + 3, x3)
        store(state, V, variance_at(scheme.dynamics, x0))
        store(state, LEVERAGE, sums[0])
        store(state, VARIANCE, sums[1] * (1 / scheme.steps))

    return advance
