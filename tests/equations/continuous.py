"""The linear equation in continuous time, by its series solution."""

import numpy as np
import pytensor
from numpy.polynomial.legendre import leggauss
from scipy import stats
from scipy.special import gammaln

_NODES, _WEIGHTS = (leggauss(80) + np.array([[1], [0]])) / 2


def response(t, H, lam):
    """To a unit of noise: t^(a - 1) E_(a, a)(-lam t^a), with Mittag-Leffler's function."""
    a, k = H + 0.5, np.arange(90)
    series = np.polynomial.polynomial.polyval(-lam * t**a, np.exp(-gammaln(a * k + a)))
    return t ** (a - 1) * series


def covariance(times, H, lam, nu=1.0):
    earlier = np.minimum.outer(times, times)[..., None]
    apart = np.abs(np.subtract.outer(times, times))[..., None]
    # This power of the nodes smooths the response's peak at zero.
    power = max(1 / H, 4)
    lags, widths = earlier * _NODES**power, earlier * power * _NODES ** (power - 1) * _WEIGHTS
    return nu**2 * (widths * response(lags, H, lam) * response(lags + apart, H, lam)).sum(axis=-1)


def log_likelihood(y, times, sigma, H, lam, nu=1.0):
    noise = np.diag(np.broadcast_to(np.asarray(sigma), len(y)) ** 2)
    return stats.multivariate_normal(cov=covariance(times, H, lam, nu) + noise).logpdf(y)


def loadings(noise, path):
    """Of each period's state on each step's noise, in which it is linear."""
    solve = pytensor.function([noise], path, mode="FAST_COMPILE")
    return np.array([solve(unit) for unit in np.eye(noise.type.shape[0])]).T
