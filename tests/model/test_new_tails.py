"""A new tail law and a new measurement, written here alone, work with all the rest."""

import math
from typing import NamedTuple

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import RETURNS, TRUTH, chain_mean, sample
from scipy import stats
from scipy.special import softmax

import pymc_sve as sve
from pymc_sve._equations.square_root import SquareRoot
from pymc_sve._model.graph.build import add_model
from pymc_sve._model.parts.domains import POSITIVE
from pymc_sve._model.parts.measurements import Measurement
from pymc_sve._model.parts.measurements.returns import Returns
from pymc_sve._model.parts.measurements.tails import Tails
from pymc_sve._model.parts.priors import log_normal
from pymc_sve._numerics.simd.elementary import log
from pymc_sve._numerics.simd.lanes import fabs, load, sqrt
from pymc_sve._numerics.state import VARIANCE

pytestmark = pytest.mark.lengthy

COUNT = 400_000
EQUATION = {name: TRUTH[name] for name in ("V0", "lam", "nu")}
VOLUMES = np.array([1.4, 0.6, np.nan, 2.5, 1.1])


class LaplaceDensity(NamedTuple):
    unused: bool = True

    @classmethod
    def of(cls, p):
        return cls()

    def log_noise(self, residual, variance):
        return -1.0 * fabs(residual) * sqrt(2.0 / variance) - 0.5 * log(2.0 * variance)

    def degrees_of_freedom(self):
        return 6.0


class LaplaceTails(Tails):
    name, numerics = "Laplace", LaplaceDensity

    def distribution(self, mean, deviation, p):
        return pm.Laplace.dist(mean, deviation / 2**0.5)

    def variances(self, shape, p, rng):
        return rng.standard_exponential(shape)

    def below(self, x, p):
        return stats.laplace.cdf(x, scale=0.5**0.5)


class VolumeDensity(NamedTuple):
    volumes: np.ndarray
    spread: float

    @classmethod
    def of(cls, observations, p):
        return cls(observations, p["spread"])

    @staticmethod
    def spans_period():
        return True

    def is_observed(self, period):
        return not math.isnan(self.volumes[period])

    def log_density(self, period, state):
        residual = (self.volumes[period] - load(state, VARIANCE)) * (1 / self.spread)
        return -0.5 * (residual * residual + math.log(2 * math.pi * self.spread**2))


class Volume(Measurement):
    """Normal about the period's variance."""

    numerics, domains = VolumeDensity, {"spread": POSITIVE}

    def default_prior(self, name, priors):
        return log_normal(name, 1.0)

    def moments(self, path, p):
        return path.variance, p["spread"]


def fitted(data, measurement, **arguments):
    arguments |= EQUATION | {"kappa": None}
    with pm.Model() as model:
        parts = SquareRoot(), measurement, sve.PowerKernel()
        add_model(data, *parts, arguments, 1, 1.0, None, "paper")
    return model, sample(model, 1500)


def prior_paths(names, periods):
    """With each period's leverage and variance, by the direct sum."""
    rng = np.random.default_rng(0)
    p = EQUATION | oracle.default_priors(rng, COUNT, names)
    increments = rng.normal(0, 0.5**0.5, (COUNT, 2 * periods))
    return p, *oracle.direct_sum(p, oracle.power(), increments, 1)[1:]


def posterior_mean(log_densities, values):
    weights = softmax(np.nansum(log_densities, axis=1))
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def test_a_tail_law_is_fitted_forecast_and_tracked(tmp_path):
    model, trace = fitted(RETURNS, Returns(LaplaceTails()), rho=-0.6, r=0.0)
    p, leverage, variance = prior_paths(["kappa"], 6)
    law = stats.laplace(-0.6 * leverage, np.sqrt(0.64 * variance / 2))
    logs = law.logpdf(np.append(RETURNS, np.nan))
    kappa = chain_mean(np.log(trace["posterior"]["kappa"]))
    oracle.assert_agree(kappa, posterior_mean(logs, np.log(p["kappa"])))

    ahead = sve.forecast(trace, 1, paths=100_000, model=model, random_seed=0)["returns"][..., 0]
    for limit in (-0.3, -5.0):
        oracle.assert_agree(chain_mean(ahead < limit), posterior_mean(logs, law.cdf(limit)[:, -1]))

    tracker = sve.Tracker(trace, model=model, random_seed=0)
    tracker.save(tmp_path / "state.npz")
    again = sve.Tracker.load(tmp_path / "state.npz")
    for one in (tracker, again):
        one.update([0.3, -0.8])
    assert sve.forecast(again, 2, random_seed=0).equals(sve.forecast(tracker, 2, random_seed=0))


def test_a_measurement_is_fitted_and_forecast():
    model, trace = fitted(VOLUMES, Volume(), spread=None)
    p, _, variance = prior_paths(["kappa", "spread"], 6)
    law = stats.norm(variance, p["spread"][:, None])
    logs = law.logpdf(np.append(VOLUMES, np.nan))
    for name in ("kappa", "spread"):
        found = chain_mean(np.log(trace["posterior"][name]))
        oracle.assert_agree(found, posterior_mean(logs, np.log(p[name])), name)
    ahead = sve.forecast(trace, 1, model=model, random_seed=0)["observations"][..., 0]
    oracle.assert_agree(chain_mean(ahead < 0.5), posterior_mean(logs, law.cdf(0.5)[:, -1]))
