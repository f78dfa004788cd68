"""Adaptive importance sampling, alone and as warm-up."""

from types import SimpleNamespace

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import TRUTH, build, sample, simulated_returns
from scipy import stats
from scipy.special import softmax

import pymc_sve as sve
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target
from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.chain import Chain
from pymc_sve._sampler.importance import AdaptiveImportanceSampler
from pymc_sve._sampler.particles import AUTOMATIC
from pymc_sve._sampler.surrogate import Surrogate
from pymc_sve._sampler.warmup import Warmup, about, initial_tuning

# A posterior in five dimensions, with a twentieth of its mass in a narrow peak far out.
MAIN = Approximation(np.zeros(5), np.eye(5))
PEAK, SHARE = np.array([3.5, -3.5, 2.0, 0.0, 0.0]), 0.05
PARTS = stats.multivariate_normal(MAIN.mean), stats.multivariate_normal(PEAK, 0.4)


def log_posterior(x):
    return np.logaddexp(np.log(1 - SHARE) + PARTS[0].logpdf(x), np.log(SHARE) + PARTS[1].logpdf(x))


class NoisyChain:
    target, run = SimpleNamespace(size=5), SimpleNamespace(variance=lambda: 0.5, particles=16)
    tuning = SimpleNamespace(particles_at=lambda positions: np.full(len(positions), 16))

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def trials(self, positions, particles):
        logs = log_posterior(positions) + self.rng.normal(-0.25, 0.5**0.5, len(positions))
        return [SimpleNamespace(log_posterior=log, run=self.run) for log in logs]


@pytest.mark.parametrize("seed", range(3))
def test_a_far_peak_is_found_and_proposed_about_as_often_as_it_deserves(seed):
    chain, proposal = NoisyChain(seed), MAIN.student
    sampler = AdaptiveImportanceSampler(chain, MAIN)
    for _ in range(8):
        sampler.draw_round(proposal, 300)
        sampler.explore(SimpleNamespace(of=lambda runs: runs.particles))
        parts = sampler.approximation, sampler.envelope(), sampler.evaluations
        proposal = Surrogate.fitted(*parts, chain.rng)
    positions = proposal.draws(20_000, chain.rng)
    there = PARTS[1].logpdf(positions) > PARTS[0].logpdf(positions)
    assert there.mean() > SHARE / 5
    weights = softmax(log_posterior(positions) - proposal.log_density(positions))
    share = weights @ there
    oracle.assert_agree((share, np.sqrt(weights**2 @ (there - share) ** 2)), (SHARE, 0))
    oracle.assert_agree((sampler.log_mass, sampler.effective_size**-0.5), (0, 0))


def test_the_search_has_no_twist_until_it_is_near():
    textbook = {
        "kernel": sve.RoughKernel(0.5),
        "level": 0,
        "scheme": "euler",
        "df": np.inf,
        "r": 0.0,
    }
    truth = {"V0": 1.0, "theta": 1.0, "lam": 0.03, "nu": 0.25, "rho": -0.7}
    returns = sve.simulate(1000, **truth, **textbook, dynamics="log", random_seed=0)["returns"]
    with pm.Model() as model:
        theta = pm.LogNormal("theta", 0, 100, initval=1.0)
        sve.sve_log_volatility(returns, V0=theta, theta=theta, **textbook)
    target = Target(Structure(model))
    start, rng = target.position(model.initial_point()), np.random.default_rng(0)
    chain = Chain(target, start, initial_tuning(target, about(target, start), AUTOMATIC), True, rng)
    warmup, heights = Warmup(chain, AUTOMATIC, warm=False), []
    while not chain.tuning.surrogate:
        warmup.draw()
        if len(chain.tuning.twist):
            heights.append(warmup.sampler.heights[-1])
    warmup.finish()
    at_truth = next(chain.runs([chain.present.setting | truth], np.array([64])))
    assert heights[0] > at_truth.log_likelihood - 100
    assert chain.present.run.log_likelihood > at_truth.log_likelihood - 10


def test_a_shock_gets_many_more_particles_than_other_periods():
    returns = simulated_returns(60)
    returns[40] = -9.0
    target = Target(Structure(build(returns, **TRUTH)[0]))
    start = np.empty(0)
    tuning = initial_tuning(target, about(target, start), AUTOMATIC)
    chain = Chain(target, start, tuning, False, np.random.default_rng(0))
    Warmup(chain, AUTOMATIC, warm=False).draw()
    multiples = chain.tuning.multiples
    assert multiples[40] == multiples.max() >= 8 and np.median(multiples) == 1


def test_a_prior_that_other_steps_keep_changing_does_not_spoil_the_proposals():
    model, _ = build(simulated_returns(), scale="auto")
    with model:
        pm.Normal("unrelated", shape=200)  # Its log density has a standard deviation of ten.
    stats = sample(model, 20, tune=150, chains=1)["sample_stats"]
    assert stats["sve_updates"].max() < 15 and stats["sve_acceptance"].mean() > 0.2
