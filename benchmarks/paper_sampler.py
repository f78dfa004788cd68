"""The paper's Algorithms 1 and 3 in vectorised NumPy, and a compiled filter with the same law."""

from collections.abc import Callable

import numba
import numpy as np

from pymc_sve._numerics.dynamics.square_root import SquareRoot
from pymc_sve._numerics.grid import Grid
from pymc_sve._numerics.kernels.power import Power
from pymc_sve._numerics.noise import INDEPENDENT, draw_keys, fill_normals
from pymc_sve._numerics.parameters import Parameters
from pymc_sve._numerics.schemes import Scheme, advance, discretise
from pymc_sve._numerics.simd.lanes import WIDTH, aligned_zeros
from pymc_sve._numerics.state import LEVERAGE, MODES, VARIANCE, X

NAMES = ["V0", "kappa", "lam", "nu", "rho", "r"]


def natural(position: np.ndarray) -> Parameters:
    """From the scale on which the priors are standard normal, for returns of unit variance."""
    values = np.r_[np.exp(position[:4]), np.tanh(position[4] / 2), position[5]]
    return dict(zip(NAMES, values.tolist(), strict=True)) | {"H": 0.4, "C": 0.7}


def scheme_of(periods: int, level: int, p: Parameters) -> Scheme:
    return discretise(Grid(periods, level, Power()), SquareRoot, p)


def numpy_filter(
    y: np.ndarray, p: Parameters, level: int, count: int, rng: np.random.Generator
) -> float:
    """Algorithm 1: the direct sum, and multinomial resampling of whole histories."""
    steps, d = 2**level, 2.0**-level
    kernel = p["C"] * (d * np.arange(len(y) * steps, 0, -1)) ** p["H"]
    z, v, estimate = np.empty((count, len(kernel))), np.full(count, p["V0"]), 0.0
    for period, observation in enumerate(y):
        leverage = variance = 0.0
        for k, w in enumerate(rng.normal(0, d**0.5, (steps, count)), period * steps):
            size = np.abs(v)
            shock = np.sqrt(size) * w
            leverage, variance = leverage + shock, variance + size
            z[:, k] = (p["kappa"] - p["lam"] * v) * d + p["nu"] * shock
            v = p["V0"] + z[:, : k + 1] @ kernel[-k - 1 :]
        variance = (1 - p["rho"] ** 2) * d * variance
        logs = -0.5 * (
            (observation - p["r"] - p["rho"] * leverage) ** 2 / variance
            + np.log(2 * np.pi * variance)
        )
        weights = np.exp(logs - logs.max())
        estimate += logs.max() + np.log(weights.mean())
        parents = rng.choice(count, count, p=weights / weights.sum())
        z[:, : k + 1], v = z[parents, : k + 1], v[parents]
    return estimate


def compiled_filter(
    y: np.ndarray,
    p: Parameters,
    level: int,
    count: int,
    rng: np.random.Generator,
    multinomial: bool,
) -> float:
    """A bootstrap filter that resamples as the paper does, or else as `particles` does by default:
    systematically, when half the particles are effective. `count` is a multiple of 16.
    """
    scheme = scheme_of(len(y), level, p)
    cloud = aligned_zeros(count // WIDTH, MODES + len(scheme.decays))
    cloud[:, X:MODES] = p["V0"]
    noise = aligned_zeros(scheme.steps)
    return _compiled_filter(
        y, scheme, p["rho"], p["r"], cloud, noise, draw_keys(1, rng)[0], rng, multinomial
    )


@numba.njit(error_model="numpy")
def _compiled_filter(
    y: np.ndarray,
    scheme: Scheme,
    rho: float,
    r: float,
    cloud: np.ndarray,
    noise: np.ndarray,
    key: np.uint64,
    rng: np.random.Generator,
    multinomial: bool,
) -> float:
    count = len(cloud) * WIDTH
    weights, spots, spare, estimate = np.ones(count), np.empty(count), cloud.copy(), 0.0
    for period in range(len(y)):
        for index in range(len(cloud)):
            block = cloud[index]
            fill_normals(noise, scheme.steps, key, period, index * WIDTH, INDEPENDENT)
            advance(scheme, 0, block, noise)
            for lane in range(WIDTH):
                variance = (1 - rho**2) * block[VARIANCE, lane]
                residual = y[period] - r - rho * block[LEVERAGE, lane]
                weights[index * WIDTH + lane] *= np.exp(-0.5 * residual**2 / variance) / np.sqrt(
                    2 * np.pi * variance
                )
        mean = weights.mean()
        if not mean > 0:
            return -np.inf
        estimate += np.log(mean)
        weights /= mean
        if multinomial:
            # Sorted uniforms, from the partial sums of exponentials.
            spots[:] = np.cumsum(rng.standard_exponential(count))
            spots *= count / (spots[-1] + rng.standard_exponential())
        elif np.sum(weights**2) > 2 * count:
            spots[:] = np.arange(count) + rng.random()
        else:
            continue
        parent, reached = 0, weights[0]
        for child in range(count):
            while reached < spots[child] and parent < count - 1:
                parent += 1
                reached += weights[parent]
            source, target = (
                cloud[parent // WIDTH, :, parent % WIDTH],
                spare[child // WIDTH, :, child % WIDTH],
            )
            for row in range(X, len(source)):
                target[np.uint64(row)] = source[np.uint64(row)]
        cloud, spare = spare, cloud
        weights[:] = 1.0
    return estimate


def random_walk(
    log_likelihood: Callable[[Parameters], float],
    posterior: np.ndarray,
    iterations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Algorithm 3, tuned for free: it gets the covariance of `posterior` and starts at its mean."""

    root = 2.38 / 6**0.5 * np.linalg.cholesky(np.cov(posterior.T))
    position, height, chain = posterior.mean(axis=0), -np.inf, []
    for _ in range(iterations):
        proposed = position + root @ rng.standard_normal(6)
        proposed_height = log_likelihood(natural(proposed)) - proposed @ proposed / 2
        if np.log(rng.random()) < proposed_height - height:
            position, height = proposed, proposed_height
        chain.append(position)
    return np.array(chain)
