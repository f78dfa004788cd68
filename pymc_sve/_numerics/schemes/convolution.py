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


def make_advance(take_step: Any) -> Any:
    """Compile `advance(scheme, state, w, context)`, which moves a state through one period.

    `take_step(scheme, x, upcoming, w, number, sums, context)` gives a step's z, and the period's
    sums of sqrt|v| w and of |v| with that step added. `upcoming` is as in `euler.Step`.
    """

    @inlined
    def in_strides(
        scheme: Any, state: np.ndarray, w: np.ndarray, context: Any, stride: int
    ) -> None:
        K, c = scheme.kernel, scheme.weights
        x0, x1, x2, x3 = load(state, X), load(state, X + 1), load(state, X + 2), load(state, X + 3)
        z1 = z2 = z3 = zero = broadcast(0.0)
        sums = (zero, zero)
        for step in range(0, scheme.steps, stride):
            # Within the stride, the direct sum ...
            z0, sums = take_step(scheme, x0, x1, w, step, sums, context)
            if stride > 1:
                x1, x2 = fma(K[0], z0, x1), fma(K[1], z0, x2)
                z1, sums = take_step(scheme, x1, x2, w, step + 1, sums, context)
            if stride > 2:
                x2, x3 = fma(K[0], z1, x2), fma(K[1], z1, fma(K[2], z0, x3))
                z2, sums = take_step(scheme, x2, x3, w, step + 2, sums, context)
                x3 = fma(K[0], z2, x3)
                z3, sums = take_step(scheme, x3, x3, w, step + 3, sums, context)
            # ... and beyond it, the modes.
            x0 = x1 = x2 = x3 = broadcast(scheme.dynamics.start)
            for mode in range(len(scheme.decays)):
                q = scheme.decays[mode]
                u = fma(q, load(state, MODES + mode), z0)
                if stride > 1:
                    u = fma(q, u, z1)
                    if stride > 2:
                        u = fma(q, fma(q, u, z2), z3)
                    x1 = fma(c[1, mode], u, x1)
                x0 = fma(c[0, mode], u, x0)
                store(state, MODES + mode, u)
            # Four sums at once would not fit into the registers of a machine without AVX-512.
            for mode in range(len(scheme.decays) if stride > 2 else 0):
                u = load(state, MODES + mode)
                x2, x3 = fma(c[2, mode], u, x2), fma(c[3, mode], u, x3)
        store(state, X, x0)
        store(state, X + 1, x1)
        store(state, X + 2, x2)
        store(state, X + 3, x3)
        store(state, V, variance_at(scheme.dynamics, x0))
        store(state, LEVERAGE, sums[0])
        store(state, VARIANCE, sums[1] * (1 / scheme.steps))

    @inlined
    def advance(scheme: Any, state: np.ndarray, w: np.ndarray, context: Any) -> None:
        # Constant strides let the compiler drop the branches.
        if scheme.steps == 1:
            in_strides(scheme, state, w, context, 1)
        elif scheme.steps == 2:
            in_strides(scheme, state, w, context, 2)
        else:
            in_strides(scheme, state, w, context, STRIDE)

    return advance
