"""The peak just below the lam at which the scheme explodes."""

import warnings
from dataclasses import replace

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import build, sample
from scipy import stats
from scipy.special import logit, logsumexp

from pymc_sve import (
    ParticleFilter,
    PowerKernel,
    RoughKernel,
    diagnose,
    simulate,
    sve_log_volatility,
)
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target
from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.chain import Chain
from pymc_sve._sampler.edge import Edge
from pymc_sve._sampler.filter_tuning import Limits
from pymc_sve._sampler.warmup import Warmup, find_edge, initial_tuning

CLASSICAL, EDGE = PowerKernel(H=0, C=1), 4.0  # at level 1, where lam d = 2
FIXED = {"V0": 0.3, "kappa": 0.05, "nu": 0.35, "rho": 0.0, "r": 0.0}


@pytest.fixture(scope="module")
def crisis():
    """A calm year with one long storm, which reverts far more slowly than the paper's priors."""
    volatility = 1 + 4 * np.exp(-(((np.arange(200) - 130) / 30) ** 2))
    returns = volatility * np.random.default_rng(0).standard_normal(200)
    return returns / returns.std()


@pytest.mark.parametrize(
    "kernel, formula", [(RoughKernel(), oracle.rough()), (PowerKernel(), oracle.power())]
)
def test_the_direct_sum_grows_where_the_overshoot_passes_one(kernel, formula):
    values = {"V0": 1.0, "kappa": 0.0, "lam": 1.0, "nu": 0.0}
    problem = Structure(build(np.resize([1.0, -1.0], 300), kernel=kernel, level=0)[0]).problem
    edge = 1 / problem.overshoot(values | vars(kernel))
    calm, wild = (
        oracle.direct_sum(values | {"lam": share * edge}, formula, np.zeros((1, 300)), 0)[0][0]
        for share in (0.99, 1.01)
    )
    assert abs(calm[-1]) < 1 < abs(wild[-1])


@pytest.mark.lengthy
def test_its_share_is_that_by_quadrature(crisis):
    model, _ = build(crisis, kernel=CLASSICAL, **FIXED)
    filter_, rng = ParticleFilter(model, particles=512), np.random.default_rng(0)

    def log_mass(low, high):
        grid, step = np.linspace(low, high, 80, retstep=True)
        logs = [filter_.run({"lam": np.exp(x)}, rng).log_likelihood for x in grid]
        return logsumexp(logs + stats.norm.logpdf(grid)) + np.log(step)

    odds = log_mass(np.log(0.9 * EDGE), np.log(1.02 * EDGE)) - log_mass(-6, 1)
    target, limits = Target(Structure(model)), Limits(None, 4096, None)
    cold, warm = [], []
    for _ in range(8):
        chain = Chain(target, np.zeros(1), initial_tuning(target, np.zeros(1), limits), True, rng)
        for found, draws in ((cold, 70), (warm, 70)):
            warmup = Warmup(chain, limits, warm=found is warm)
            for _ in range(draws):
                warmup.draw()
            warmup.finish()
            found.append(logit(warmup.edge_share))
    # The quadrature's own error is that of the mean of some ten estimates with 512 particles.
    for found in (cold, warm):
        oracle.assert_agree(oracle.mean_and_error(found), (odds, 0.1))


def test_a_tuned_chain_does_not_seek_it_with_all_its_particles(crisis):
    target = Target(Structure(build(crisis, kernel=CLASSICAL, **FIXED)[0]))
    limits, mean = Limits(None, 4096, None), np.log([0.05])
    found = Approximation(mean, 0.09 * np.eye(1))
    tuning = replace(initial_tuning(target, mean, limits), approximation=found, particles=512)
    edge = find_edge(Chain(target, mean, tuning, True, np.random.default_rng(0)), found, limits)
    assert edge.sampler.chain.tuning.particles < 512


def test_what_the_search_saw_of_it_draws_no_proposals_there(crisis):
    target, start = Target(Structure(build(crisis, kernel=CLASSICAL, **FIXED)[0])), np.zeros(1)
    limits, rng = Limits(None, 64, None), np.random.default_rng(0)
    chain = Chain(target, start, initial_tuning(target, start, limits), True, rng)
    warmup = Warmup(chain, limits, warm=False)
    for _ in range(60):
        warmup.draw()
    positions, log_posteriors, _ = warmup.sampler.evaluations
    beyond = positions[:, 0] > np.log(0.8 * EDGE)
    assert beyond.any() and np.isinf(log_posteriors[beyond]).all()


@pytest.mark.lengthy
def test_a_fit_keeps_clear_of_it_and_says_so_and_the_remedy_works(crisis):
    def warned(**options):
        model, _ = build(crisis, kernel=CLASSICAL, **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            trace = sample(model, 50, tune=80, chains=1)
        assert trace["posterior"]["lam"].max() < 0.8 * EDGE
        told = [str(w.message) for w in caught if "second peak" in str(w.message)]
        assert diagnose(trace, model=model)["passed"]["edge"] == (not told)
        return told

    (message,) = warned()
    assert "level 1 explodes" in message and 'priors="wide"' in message
    assert not warned(priors="wide")


@pytest.mark.parametrize(
    "options, centre",
    [
        ({"function": sve_log_volatility, "level": 0}, {}),  # its prior ends short of the edge
        ({"kernel": CLASSICAL, "lam": 0.3}, {}),
        ({"kernel": CLASSICAL}, {"lam": np.log(0.7 * EDGE)}),  # no valley lies between
        ({"kernel": CLASSICAL, "data": np.resize([1.0, -1.0], 30)}, {}),
    ],
)
def test_without_a_separate_peak_nothing_is_kept_out(crisis, options, centre):
    target = Target(Structure(build(**{"data": crisis} | options)[0]))
    mean = np.array([centre.get(rv.name, 0.0) for rv in target.moved])
    tuning = initial_tuning(target, mean, Limits(None, 64, None))
    chain = Chain(target, mean, tuning, True, np.random.default_rng(0))
    found = Approximation(mean, 0.09 * np.eye(target.size))
    assert Edge.beyond(chain, found, np.ones(target.size), tuning.particles) is None


def test_a_chain_that_comes_near_has_reached_it(crisis):
    target = Target(Structure(build(crisis, kernel=CLASSICAL, **FIXED)[0]))
    lams = np.random.default_rng(0).uniform(0.01, 0.6, (1000, 1)) * EDGE
    assert not Edge(target).is_reached(np.log(lams))
    assert Edge(target).is_reached(np.log(1.25 * lams))


def test_a_hopeless_peak_is_given_up_but_still_kept_out():
    textbook = {"kernel": RoughKernel(0.5), "level": 0, "df": np.inf, "r": 0.0, "rho": 0.0}
    truth = {"V0": 1.0, "theta": 1.0, "lam": 0.02, "nu": 0.4}
    returns = simulate(300, **truth, **textbook, dynamics="log", random_seed=0)["returns"]
    with pm.Model() as model:
        sve_log_volatility(returns, **truth | {"lam": pm.Uniform("lam", 0, 2)}, **textbook)
    target, mean = Target(Structure(model)), np.array([logit(0.01)])
    tuning = initial_tuning(target, mean, Limits(None, 64, None))
    chain = Chain(target, mean, tuning, True, np.random.default_rng(0))
    edge = Edge.beyond(chain, Approximation(mean, 0.09 * np.eye(1)), np.full(1, 2.0), 32)
    assert edge.sampler.log_mass < chain.present.log_posterior - 50 and not edge.is_clear(-mean)
    assert len(edge.sampler.heights) == 12
