"""A new kernel, scheme and dynamics, written here alone, work with all the rest of the package."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import RETURNS, chain_mean, sample
from scipy.special import logsumexp

import pymc_sve as sve
from pymc_sve._model.graph.build import add_model
from pymc_sve._model.parts.domains import POSITIVE
from pymc_sve._model.parts.dynamics import Dynamics
from pymc_sve._model.parts.kernels import KernelPart
from pymc_sve._model.parts.measurements.returns import Returns
from pymc_sve._model.parts.measurements.tails import NormalTails
from pymc_sve._model.parts.priors import log_normal
from pymc_sve._numerics.filter.run import Filter
from pymc_sve._numerics.grid import Grid
from pymc_sve._numerics.kernels import Kernel, exponentials
from pymc_sve._numerics.measurements.direct import Direct
from pymc_sve._numerics.schemes.convolution import make_advance
from pymc_sve._numerics.simd.elementary import exp
from pymc_sve._numerics.simd.jit import inlined
from pymc_sve._numerics.simd.lanes import load, sqrt

pytestmark = pytest.mark.lengthy

FIXED = {"rho": -0.6, "r": 0.0, "df": np.inf}


@dataclass(frozen=True)
class TwoPowers(Kernel):
    """K(t) = t^(-0.2) + blend t^0.3."""

    parameters = ("blend",)
    is_smooth = False

    def decays(self, steps):
        return exponentials.decays(steps)

    def weights(self, p, steps, steps_per_period):
        rough, smooth = (
            exponentials.power_weights(steps, power) / steps_per_period**power
            for power in (-0.2, 0.3)
        )
        return rough + p["blend"] * smooth

    def extended(self, memory, steps, longer):
        return exponentials.extend_memory(memory, steps, longer)

    def near_zero(self, p):
        return 1.0, -0.2


class TwoPowersPart(KernelPart):
    family = "two powers"
    gain = order = None  # Only the built-in default priors ask for these.

    def numerics(self, averaged):
        return TwoPowers()


@inlined
def take_step(scheme, x, upcoming, w, number, sums, context):
    size, first, second = exp(x), load(w, 2 * number), load(w, 2 * number + 1)
    drift = -scheme.dynamics.pull * x / sqrt(1.0 + x * x)
    z = drift * (1 / scheme.steps) + 0.3 * first + 0.6 * second / (1.0 + x * x)
    return z, (sums[0] + sqrt(size) * first, sums[1] + size)


advance = make_advance(take_step)


class TwoMotions(NamedTuple):
    steps: int
    dynamics: Any
    decays: np.ndarray
    weights: np.ndarray
    kernel: np.ndarray

    @classmethod
    def of(cls, grid, dynamics, p):
        steps = grid.steps_per_period
        return cls(steps, dynamics.of(p, steps), grid.decays, *grid.weights(p))

    @staticmethod
    def motions():
        return 2

    def advance(self, period, state, increments):
        advance(self, state, increments, None)


class Saturating(NamedTuple):
    start: float
    pull: float

    @classmethod
    def of(cls, p, steps_per_period):
        return cls(0.5, p["pull"])

    @staticmethod
    def scheme():
        return TwoMotions

    def variance_at(self, x):
        return exp(x)


class SaturatingPart(Dynamics):
    numerics = Saturating
    domains = {"pull": POSITIVE}  # noqa: RUF012

    def default_prior(self, name, priors):
        return log_normal(name, 1.0)


def build(level=1, coupling=None):
    kernel = TwoPowersPart({"blend": None}, {"blend": POSITIVE})
    parts = (SaturatingPart(), Returns(NormalTails()), kernel)
    with pm.Model() as model:
        add_model(RETURNS, *parts, FIXED | {"pull": None}, level, 1.0, coupling, "wide")
    return model


@pytest.fixture(scope="module")
def brute():
    """Draws from the prior at level 1, by the direct sum, one period past the data."""
    rng, count, d, steps = np.random.default_rng(0), 400_000, 0.5, 12
    p = oracle.default_priors(rng, count, ["pull", "blend"])
    first, second = rng.normal(0, d**0.5, (2, steps, count))
    x, z = np.full((steps + 1, count), 0.5), np.empty((steps, count))
    for k in range(steps):
        z[k] = -p["pull"] * x[k] / np.hypot(1, x[k]) * d + 0.3 * first[k]
        z[k] += 0.6 * second[k] / (1 + x[k] ** 2)
        lags = d * np.arange(k + 1, 0, -1)[:, None]
        x[k + 1] = 0.5 + ((lags**-0.2 + p["blend"] * lags**0.3) * z[: k + 1]).sum(axis=0)
    x = x.clip(-200, 200)
    leverage, variance = (
        values.reshape(-1, 2, count).sum(axis=1)[:5].T
        for values in (np.exp(x[:-1] / 2) * first, np.exp(x[:-1]) * d)
    )
    logs = oracle.log_densities({"rho": -0.6, "r": 0.0}, RETURNS, None, leverage, variance).sum(1)
    weights = np.exp(logs - logsumexp(logs))

    def mean(values):
        centre = weights @ np.arctan(values)
        return centre, np.sqrt(weights**2 @ (np.arctan(values) - centre) ** 2)

    return {name: mean(values) for name, values in (p | {"V": np.exp(x[4])}).items()} | {
        "ahead": mean(np.exp(x[-1]))
    }


def test_the_posterior_and_the_forecast_match_brute_force(brute):
    model = build()
    trace = sample(model, 2000)
    ahead = sve.forecast(trace, 1, model=model, random_seed=0)["V"][..., 0]
    found = {name: trace["posterior"][name] for name in ("pull", "blend")}
    found |= {"V": trace["posterior"]["V"][..., 1], "ahead": ahead}
    for name, draws in found.items():
        oracle.assert_agree(chain_mean(np.arctan(draws)), brute[name], name)


def test_coupled_levels_match_brute_force(brute):
    traces = [sample(build(0), 2000), sample(build(1, "mixture"), 2000)]
    result = sve.combine_levels(traces)
    for name in ("pull", "blend"):
        estimate = result.expectation(lambda draws, name=name: np.arctan(draws[name]))
        oracle.assert_agree((estimate.value, estimate.mcse), brute[name], name)


def test_a_misspelt_method_is_refused():
    class Misspelt(NamedTuple):
        observations: np.ndarray
        sigma: float

        of, spans_period = classmethod(Direct.of.__func__), staticmethod(Direct.spans_period)
        is_observed, logdensity = Direct.is_observed, Direct.log_density

    flawed = Filter(RETURNS, Grid(5, 0, TwoPowers()), Saturating, Misspelt, unit=1.0)
    with pytest.raises(TypeError, match="Misspelt lacks the method log_density"):
        flawed.run({"pull": 1.0, "blend": 1.0, "sigma": 1.0}, 16, np.random.default_rng(0))
