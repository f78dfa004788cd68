"""Independent answers: the equations as written, and brute-force importance sampling.

Nothing here uses pymc_sve. Arrays have one row for each sample.
"""

import numpy as np
from scipy.special import gamma, logsumexp


def power(H=0.4, C=0.7):
    return lambda t: np.reshape(C, (-1, 1)) * t ** np.reshape(H, (-1, 1))


def rough(H=0.1):
    return power(np.subtract(H, 0.5), 1 / gamma(np.add(H, 0.5)))


def direct_sum(p, kernel, w, level):
    """V at the end of each period, and each period's sums of sqrt|v| w and of |v| d."""
    count, steps = w.shape
    d = 2.0**-level
    K = kernel(d * np.arange(steps, 0, -1))
    v, z = np.empty((count, steps + 1)), np.empty((count, steps))
    v[:, 0] = p["V0"]
    for k in range(steps):
        z[:, k] = (p["kappa"] - p["lam"] * v[:, k]) * d + p["nu"] * np.abs(v[:, k]) ** 0.5 * w[:, k]
        v[:, k + 1] = p["V0"] + (K[:, steps - k - 1 :] * z[:, : k + 1]).sum(axis=1)
    size = np.abs(v[:, :-1])
    leverage = (size**0.5 * w).reshape(count, -1, 2**level).sum(axis=2)
    return v[:, 2**level :: 2**level], leverage, d * size.reshape(count, -1, 2**level).sum(axis=2)


def log_densities(p, y, V, leverage, variance):
    """Of each observation; zero where it is missing. `p` has rho and r, sigma, or a density."""
    if "density" in p:
        logs = p["density"](y, V)
    else:
        if "rho" in p:
            rho, r = np.reshape(p["rho"], (-1, 1)), np.reshape(p["r"], (-1, 1))
            mean, spread = r + rho * leverage, (1 - rho**2) * variance
        else:
            mean, spread = V, np.reshape(p["sigma"], (-1, 1)) ** 2
        logs = -0.5 * ((y - mean) ** 2 / spread + np.log(2 * np.pi * spread))
    return np.where(np.isnan(y), 0.0, logs)


def increments(rng, count, periods, level):
    return rng.normal(0, 2 ** (-level / 2), (count, periods * 2**level))


def coarsen(w):
    return w[:, 0::2] + w[:, 1::2]


def default_priors(rng, count, names):
    normals = dict(zip(names, rng.standard_normal((len(names), count)), strict=True))
    transforms = {"rho": lambda z: np.tanh(z / 2), "r": lambda z: z}
    return {name: transforms.get(name, np.exp)(z) for name, z in normals.items()}


class BruteForce:
    """The posterior, by weighting draws from the prior with their likelihood."""

    def __init__(self, y, p, kernel, level, rng, count):
        self.p, y = p, np.asarray(y, dtype=float)
        path = direct_sum(p, kernel, increments(rng, count, len(y), level), level)
        self.V, self.volatility = path[0], np.sqrt(path[2])
        logs = log_densities(p, y, *path).sum(axis=1)
        self.weights = np.exp(logs - logsumexp(logs))
        self.log_evidence = logsumexp(logs) - np.log(count)
        self.log_evidence_error = np.sqrt(self.weights @ self.weights - 1 / count)

    def mean(self, values):
        """The posterior mean and its standard error."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights**2 @ (values - mean) ** 2)


def assert_agree(first, second, what=""):
    """Two (value, standard error) pairs lie within four standard errors of each other."""
    z = (np.asarray(first[0]) - second[0]) / np.hypot(first[1], second[1])
    assert np.all(np.isfinite(first[1])), what
    assert np.all(np.abs(z) < 4), f"{what}: {first} against {second}, z = {z}"


def mean_and_error(samples):
    samples = np.asarray(samples)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
