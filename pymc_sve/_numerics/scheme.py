"""The Euler scheme of the Volterra equation, one period at a time.

With step d and increments w_j, the equation z_j = (kappa - lam v_j) d + nu sqrt|v_j| w_j,
v_(k+1) = V0 + sum_j K((k + 1 - j) d) z_j becomes u <- q u + z, v = V0 + c.u for the modes u.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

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
    p, step = parameters, 1 / grid.steps_per_period
    weights, kernel = _kernel_tables(grid, p.H, p.C)
    inflow, reversion = p.kappa * step, p.lam * step
    return Scheme(
        grid.steps_per_period, p.V0, inflow, reversion, p.nu, grid.decays, weights, kernel
    )


@lru_cache(maxsize=64)
def _kernel_tables(grid: Grid, H: float, C: float) -> tuple[np.ndarray, np.ndarray]:
    exponent = grid.exponent(H)
    amplitude = 1 / math.gamma(H + 0.5) if grid.rough else C
    shape = np.ones(1) if grid.constant_kernel else kernel_fit.power_weights(grid.steps, exponent)
    powers = grid.decays ** np.arange(STRIDE)[:, None]
    weights = amplitude / grid.steps_per_period**exponent * shape * powers
    return weights, weights.sum(axis=1)


@inlined
def _drive(scheme: Scheme, v: Lanes, w: Lanes, sums: Lanes) -> tuple[Lanes, Lanes]:
    size = fabs(v)
    shock = sqrt(size) * w
    z = fma(scheme.nu, shock, fma(-scheme.reversion, v, scheme.inflow))
    return z, (sums[0] + shock, sums[1] + size)


@inlined
def _advance(scheme: Scheme, state: np.ndarray, w: np.ndarray, stride: int) -> None:
    K, c = scheme.kernel, scheme.weights
    v0, v1, v2, v3 = load(state, V), load(state, V + 1), load(state, V + 2), load(state, V + 3)
    z1 = z2 = z3 = zero = broadcast(0.0)
    sums = (zero, zero)
    for step in range(0, scheme.steps, stride):
        # Within the stride, the direct sum ...
        z0, sums = _drive(scheme, v0, load(w, step), sums)
        if stride > 1:
            z1, sums = _drive(scheme, fma(K[0], z0, v1), load(w, step + 1), sums)
        if stride > 2:
            v2, v3 = fma(K[1], z0, v2), fma(K[1], z1, fma(K[2], z0, v3))
            z2, sums = _drive(scheme, fma(K[0], z1, v2), load(w, step + 2), sums)
            z3, sums = _drive(scheme, fma(K[0], z2, v3), load(w, step + 3), sums)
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
def advance(scheme: Scheme, state: np.ndarray, increments: np.ndarray) -> None:
    """Move one block of particles through a period."""
    # Constant strides let the compiler drop the branches.
    if scheme.steps == 1:
        _advance(scheme, state, increments, 1)
    elif scheme.steps == 2:
        _advance(scheme, state, increments, 2)
    else:
        _advance(scheme, state, increments, STRIDE)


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
        advance(scheme, state, rows)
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
