"""The Euler scheme of the Volterra equation, one period at a time.

With step d and increments w_j, the equation z_j = (kappa - lam v_j) d + nu sqrt|v_j| w_j,
v_(k+1) = V0 + sum_j K((k + 1 - j) d) z_j becomes u <- q u + z, v = V0 + c.u for the modes u.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import kernel_fit
from .jit import compiled, inlined
from .lanes import WIDTH, Lanes, aligned_zeros, broadcast, fabs, fma, load, sqrt, store

# Steps taken between passes over the modes, which would otherwise wait on memory.
STRIDE = 4

# Rows of one level's state. LEVERAGE and VARIANCE are the latest period's sums of sqrt|v| w and
# |v| d. Row V + k is what v would be k steps on if every z were zero. The modes come last.
LEVERAGE, VARIANCE, V = range(3)
MODES = V + STRIDE

# Past this size a path has exploded. Its squares still fit in a float.
EXPLODED = 1e100


class Parameters(NamedTuple):
    """Natural-scale values. A model leaves those it does not use at their defaults."""

    V0: float
    kappa: float
    lam: float
    nu: float
    H: float
    C: float = 1.0
    rho: float = 0.0
    r: float = 0.0
    sigma: float = 1.0


@dataclass(frozen=True)
class Grid:
    """The time grid and the kernel's family: all of the scheme that parameters do not change."""

    periods: int
    level: int
    rough: bool
    constant_kernel: bool

    @property
    def steps_per_period(self) -> int:
        return 1 << self.level

    @property
    def steps(self) -> int:
        return self.periods << self.level

    @property
    def decays(self) -> np.ndarray:
        return kernel_fit.decays(self.steps, self.constant_kernel)

    def coarser(self) -> "Grid":
        return replace(self, level=self.level - 1)

    def exponent(self, H: float) -> float:
        return H - 0.5 if self.rough else H


class Scheme(NamedTuple):
    steps: int  # in one period
    V0: float
    inflow: float  # kappa d
    reversion: float  # lam d
    nu: float
    decays: np.ndarray
    weights: np.ndarray  # c q^k for k < STRIDE
    kernel: np.ndarray  # K((k + 1) d) for k < STRIDE


def discretise(grid: Grid, parameters: Parameters) -> Scheme:
    V0, kappa, lam, nu, H, C = map(_rounded, parameters[:6])
    steps = grid.steps_per_period
    return Scheme(
        steps, V0, kappa / steps, lam / steps, nu, grid.decays, *_kernel_tables(grid, H, C)
    )


def _rounded(x: float) -> float:
    """To 33 bits. A path that often crosses zero amplifies any difference, and the filter and the
    model get their parameters from separately compiled graphs, which may differ in the last bit.
    """
    scaled = x * (2**20 + 1)
    return scaled - (scaled - x)


@lru_cache(maxsize=64)
def _kernel_tables(grid: Grid, H: float, C: float) -> tuple[np.ndarray, np.ndarray]:
    exponent = grid.exponent(H)
    amplitude = 1 / math.gamma(H + 0.5) if grid.rough else C
    shape = np.ones(1) if grid.constant_kernel else kernel_fit.power_weights(grid.steps, exponent)
    powers = grid.decays ** np.arange(STRIDE)[:, None]
    weights = amplitude / grid.steps_per_period**exponent * shape * powers
    return weights, weights.sum(axis=1)


def make_advance(increment: Any) -> Any:
    """Compile the function that moves one block of particles through a period.

    `increment(w, step, size, sums, context)` gives each step's increment, from the rows `w`, the
    size |v|, and the period's sums so far of sqrt|v| w and |v|.
    """

    @inlined
    def drive(scheme: Scheme, v: Lanes, w: np.ndarray, step: int, sums: Any, context: Any) -> Any:
        size = fabs(v)
        shock = sqrt(size) * increment(w, step, size, sums, context)
        z = fma(scheme.nu, shock, fma(-scheme.reversion, v, scheme.inflow))
        return z, (sums[0] + shock, sums[1] + size)

    @inlined
    def in_strides(
        scheme: Scheme, state: np.ndarray, w: np.ndarray, context: Any, stride: int
    ) -> None:
        K, c = scheme.kernel, scheme.weights
        v0, v1, v2, v3 = load(state, V), load(state, V + 1), load(state, V + 2), load(state, V + 3)
        z1 = z2 = z3 = zero = broadcast(0.0)
        sums = (zero, zero)
        for step in range(0, scheme.steps, stride):
            # Within the stride, the direct sum ...
            z0, sums = drive(scheme, v0, w, step, sums, context)
            if stride > 1:
                z1, sums = drive(scheme, fma(K[0], z0, v1), w, step + 1, sums, context)
            if stride > 2:
                v2, v3 = fma(K[1], z0, v2), fma(K[1], z1, fma(K[2], z0, v3))
                z2, sums = drive(scheme, fma(K[0], z1, v2), w, step + 2, sums, context)
                z3, sums = drive(scheme, fma(K[0], z2, v3), w, step + 3, sums, context)
            # ... and beyond it, the modes.
            v0 = v1 = v2 = v3 = broadcast(scheme.V0)
            for mode in range(len(scheme.decays)):
                q = scheme.decays[mode]
                u = fma(q, load(state, MODES + mode), z0)
                if stride > 1:
                    u = fma(q, u, z1)
                    if stride > 2:
                        u = fma(q, fma(q, u, z2), z3)
                        v2, v3 = fma(c[2, mode], u, v2), fma(c[3, mode], u, v3)
                    v1 = fma(c[1, mode], u, v1)
                v0 = fma(c[0, mode], u, v0)
                store(state, MODES + mode, u)
        store(state, V, v0)
        store(state, V + 1, v1)
        store(state, V + 2, v2)
        store(state, V + 3, v3)
        store(state, LEVERAGE, sums[0])
        store(state, VARIANCE, sums[1] * (1 / scheme.steps))

    @inlined
    def advance(scheme: Scheme, state: np.ndarray, w: np.ndarray, context: Any) -> None:
        # Constant strides let the compiler drop the branches.
        if scheme.steps == 1:
            in_strides(scheme, state, w, context, 1)
        elif scheme.steps == 2:
            in_strides(scheme, state, w, context, 2)
        else:
            in_strides(scheme, state, w, context, STRIDE)

    return advance


@inlined
def _as_given(w: np.ndarray, step: int, size: Lanes, sums: Any, context: None) -> Lanes:
    return load(w, step)


advance = make_advance(_as_given)


@inlined
def is_alive(state: np.ndarray) -> Lanes:
    return fabs(load(state, V)) + load(state, VARIANCE) < EXPLODED


@inlined
def coarsen(increments: np.ndarray, coarse_steps: int) -> None:
    """Sum neighbouring increments in place, to drive the level below by the same Brownian path."""
    for step in range(coarse_steps):
        store(increments, step, load(increments, 2 * step) + load(increments, 2 * step + 1))


class Path(NamedTuple):
    """One value per period, all infinite once the path has exploded, and the modes at the end."""

    V: np.ndarray
    leverage: np.ndarray
    variance: np.ndarray
    memory: np.ndarray


def solve(scheme: Scheme, increments: np.ndarray, memory: np.ndarray | None = None) -> Path:
    """The path that `increments` drive, from time zero or onwards from the modes `memory`."""
    state = aligned_zeros(MODES + len(scheme.decays))
    state[V:MODES] = scheme.V0
    if memory is not None:
        state[MODES:] = memory[:, None]
        state[V:MODES] += (scheme.weights @ memory)[:, None]
    by_period = np.array(increments, dtype=np.float64).reshape(-1, scheme.steps)
    sums = np.full((V + 1, len(by_period)), np.inf)
    _solve(scheme, by_period, state, np.empty((scheme.steps, WIDTH)), sums)
    return Path(sums[V], sums[LEVERAGE], sums[VARIANCE], state[MODES:, 0].copy())


@compiled
def _solve(
    scheme: Scheme, increments: np.ndarray, state: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    # One path fills every lane, so that it rounds exactly as it does in the filter.
    for period in range(len(increments)):
        for step in range(scheme.steps):
            store(rows, step, increments[period, step])
        advance(scheme, state, rows, None)
        if not abs(state[V, 0]) + state[VARIANCE, 0] < EXPLODED:
            return
        for row in range(V + 1):
            sums[row, period] = state[row, 0]


@compiled
def expected_average(scheme: Scheme, profile: np.ndarray, form: np.ndarray) -> None:
    """Write the affine form in the modes that gives E[sum_k profile[k] v_k], k steps ahead.

    The drift is linear in v, so the form is exact. `form` gets the modes' weights, then the offset.
    """
    modes = len(scheme.decays)
    form[:] = 0.0
    total = 0.0
    for ahead in range(len(profile) - 1, -1, -1):
        through_v = profile[ahead] - scheme.reversion * total
        form[modes] += through_v * scheme.V0 + total * scheme.inflow
        total = 0.0
        for mode in range(modes):
            form[mode] = scheme.decays[mode] * form[mode] + through_v * scheme.weights[0, mode]
            total += form[mode]
