"""One nonlinear equation with its own kernel and a covariate, and its answers by the direct sum."""

from functools import cache

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gamma, gammainc, logsumexp

import pymc_sve as sve

COUNTS = np.array([2, 6, np.nan, 0, 1])
# For two periods more than the data.
COVARIATE = np.array([0.5, 1.5, -0.3, -1.0, 0.2, 2.0, -2.0])
NAMES = ["H", "lam", "b"]
SPAN = 3.0


def equation(H, lam, b, covariate):
    return sve.VolterraEquation(
        start=0.6,
        drift=lambda x: -lam * pt.tanh(x) + 0.4 * b * covariate,
        diffusion=lambda x: 0.3 + 0.5 * pm.math.sigmoid(x),
        kernel=lambda t: t ** (H - 0.5) * pt.exp(-t / SPAN),
    )


def priors():
    return pm.Uniform("H", 0.1, 0.5), pm.LogNormal("lam", -0.5, 0.5), pm.Normal("b", 0, 0.5)


def for_particles(level, coupling=None):
    with pm.Model() as model:
        H, lam, b = priors()
        covariate = pm.Data("covariate", COVARIATE[:5])
        sve.sve_state_space(
            COUNTS,
            equation=equation(H, lam, b, covariate),
            observation=lambda V: pm.Poisson.dist(pt.exp(V + b * covariate)),
            level=level,
            coupling=coupling,
        )
    return model


def direct_sum(H, lam, b, w, level):
    """x at the start and after each period. The kernel's integral is an incomplete gamma."""
    count, steps = w.shape
    d, a = 2.0**-level, np.reshape(H, (-1, 1)) + 0.5
    K = oracle.matched(
        lambda t: SPAN**a * gamma(a) * gammainc(a, t / SPAN),
        lambda t: (SPAN / 2) ** (2 * a - 1) * gamma(2 * a - 1) * gammainc(2 * a - 1, 2 * t / SPAN),
        steps,
        d,
    )
    x, z = np.full((count, steps + 1), 0.6), np.empty((count, steps))
    for k in range(steps):
        drift = -lam * np.tanh(x[:, k]) + 0.4 * b * COVARIATE[k >> level]
        z[:, k] = drift * d + (0.3 + 0.5 / (1 + np.exp(-x[:, k]))) * w[:, k]
        x[:, k + 1] += (K[:, k::-1] * z[:, : k + 1]).sum(axis=1)
    return x[:, :: 2**level]


class BruteForce:
    def __init__(self, level, count=200_000):
        rng = np.random.default_rng(level)
        p = rng.uniform(0.1, 0.5, count), rng.lognormal(-0.5, 0.5, count), rng.normal(0, 0.5, count)
        self.p = dict(zip(NAMES, p, strict=True))
        self.V = direct_sum(*p, rng.normal(0, 2 ** (-level / 2), (count, 7 << level)), level)[:, 1:]
        self.rates = np.exp(self.V + p[2][:, None] * COVARIATE)
        logs = np.nansum(stats.poisson.logpmf(COUNTS, self.rates[:, :5]), axis=1)
        self.weights = np.exp(logs - logsumexp(logs))
        self.evidence = logsumexp(logs) - np.log(count), np.sqrt(self.weights @ self.weights)

    def mean(self, values):
        mean = self.weights @ values
        return mean, np.sqrt(self.weights**2 @ (values - mean) ** 2)


brute_force = cache(BruteForce)
