"""The sampler's posterior against brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, chain_mean, sample, simulated_returns
from scipy import stats

from pymc_sve import (
    PowerKernel,
    RoughKernel,
    sve_log_volatility,
    sve_state_space,
    sve_stochastic_volatility,
)
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target
from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.chain import Chain
from pymc_sve._sampler.envelope import Envelope
from pymc_sve._sampler.evaluations import Evaluations
from pymc_sve._sampler.gaussian_process import Regression
from pymc_sve._sampler.particles import Limits, ParticleRule
from pymc_sve._sampler.surrogate import Surrogate
from pymc_sve._sampler.warmup import initial_tuning

COUNT = 300_000
# So few particles make any bias large, and are warned of.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The log likelihood stays noisy", "ignore:A chain is stuck"
)
WIDE = Approximation(np.zeros(2), 2 * np.eye(2))
DYNAMICS = ["V0", "kappa", "lam", "nu"]


def assert_matches(trace, brute, names):
    posterior = trace["posterior"]
    for name in names:
        # Bounded functions have reliable standard errors.
        for function in (np.arctan, lambda x: np.arctan(x) ** 2):
            truth = brute.mean(function(brute.p[name]))
            oracle.assert_agree(chain_mean(function(posterior[name])), truth, name)
    for name, period in [("V", 0), ("V", 3), ("volatility", 1), ("volatility", 4)]:
        truth = brute.mean(np.arctan(getattr(brute, name)[:, period]))
        oracle.assert_agree(chain_mean(np.arctan(posterior[name][..., period])), truth, name)


@pytest.mark.parametrize("step", [{}, {"particles": 5}, {"particles": 10, "proposal": "bootstrap"}])
def test_volatility_posterior(step):
    rng = np.random.default_rng(0)
    priors = oracle.default_priors(rng, COUNT, list(TRUTH))
    brute = oracle.BruteForce(RETURNS, priors, oracle.power(), 1, rng, COUNT)
    assert_matches(sample(build()[0], 1500, step=step), brute, TRUTH)


@pytest.mark.parametrize("step", [{}, {"particles": 5}])
def test_log_volatility_posterior(step):
    rng = np.random.default_rng(6)
    priors = oracle.log_model_priors(rng, COUNT)
    brute = oracle.BruteForce(RETURNS, priors, oracle.rough(priors["H"]), 1, rng, COUNT)
    assert_matches(sample(build(RETURNS, sve_log_volatility)[0], 1500, step=step), brute, priors)


@pytest.mark.lengthy
def test_a_start_from_a_fit_to_other_data_gives_this_posterior():
    rng, model = np.random.default_rng(6), build(RETURNS, sve_log_volatility)[0]
    priors = oracle.log_model_priors(rng, COUNT)
    brute = oracle.BruteForce(RETURNS, priors, oracle.rough(priors["H"]), 1, rng, COUNT)
    other = build(0.3 + simulated_returns(60) / 4, sve_log_volatility)[0]
    assert_matches(sample(model, 1000, step={"start": sample(other, 50, tune=60)}), brute, priors)


@pytest.fixture(scope="module")
def two_parameters():
    """A target in nu and rho alone, and its posterior by brute force."""
    rng = np.random.default_rng(8)
    fixed = {"V0": 1.0, "theta": 1.0, "lam": 0.3, "r": 0.0, "df": 4.0}
    p = fixed | oracle.default_priors(rng, COUNT, ["nu"])
    p["rho"] = oracle.log_model_priors(rng, COUNT)["rho"]
    options = {"kernel": RoughKernel(), "nu": pm.LogNormal.dist(), **fixed}
    target = Target(Structure(build(RETURNS, sve_log_volatility, **options)[0]))
    return target, oracle.BruteForce(RETURNS, p, oracle.rough(), 1, rng, COUNT)


def assert_exact(two_parameters, guided, **changes):
    """A chain with these changes to its tuning."""
    (target, brute), start = two_parameters, np.zeros(2)
    tuning = replace(initial_tuning(target, WIDE, Limits(None, 64, None)), **changes)
    chain, states = Chain(target, start, tuning, guided, np.random.default_rng(9)), []
    for _ in range(20_000):
        chain.update()
        states.append(chain.present.setting)
    states = pd.DataFrame(states)
    for name, power in product(("nu", "rho"), (1, 2)):
        truth = brute.mean(np.arctan(brute.p[name]) ** power)
        oracle.assert_agree(chain_mean(np.arctan(states[name].values)[None] ** power), truth, name)


@pytest.mark.lengthy
def test_a_wrong_surrogate_leaves_the_chain_exact(two_parameters):
    # It favours a corner where there is little mass, and the particles follow it.
    rng, ones = np.random.default_rng(0), np.ones(200)
    positions = WIDE.student.draws(200, rng)
    logs = -np.sum((positions - 1) ** 2, axis=1)
    envelope = Envelope.fitted(WIDE, positions, ones / 200, logs)
    surrogate = Surrogate.fitted(WIDE, envelope, Evaluations(positions, logs, ones, ones), rng)
    rule = ParticleRule(Regression.fitted(WIDE, positions, positions[:, 0], ones, 10, 1.0, rng), 20)
    assert_exact(
        two_parameters, True, surrogate=surrogate, log_mean_weight=-8.5, rule=rule, walk_rate=0.1
    )


@pytest.mark.lengthy
def test_resampling_onwards_is_exact_with_one_blind_particle(two_parameters):
    assert_exact(two_parameters, False, particles=1, walk_rate=0.1, log_mean_weight=-8.5)


@pytest.mark.lengthy
def test_posterior_with_wide_priors_and_estimated_tails():
    rng = np.random.default_rng(7)
    p, z = oracle.log_model_priors(rng, COUNT), rng.standard_normal((4, COUNT))
    p = {name: p[name] for name in ("rho", "r", "df")}
    p |= {"lam": np.exp(-3 + 1.5 * z[0]), "V0": np.exp(1.5 * z[3])}
    p["kappa"] = (p["lam"] + 1e-3) * np.exp(z[1])
    p["nu"] = np.exp(0.75 * z[2]) / oracle.noise_spread(p["lam"], 0.1)
    brute = oracle.BruteForce(RETURNS, p, oracle.rough(), 1, rng, COUNT)
    model, _ = build(kernel=RoughKernel(), priors="wide", df=None)
    assert_matches(sample(model, 1500), brute, p)


@pytest.mark.parametrize("step", [{}, {"particles": 5, "proposal": "bootstrap"}])
@pytest.mark.lengthy
def test_state_space_posterior(step):
    rng, names = np.random.default_rng(1), [*DYNAMICS, "sigma"]
    priors = oracle.default_priors(rng, COUNT, names)
    options = {}
    if step:
        # As sigma nears zero, blind particles' estimates have no bound. The chain then sticks at
        # times, and its standard error cannot be trusted.
        priors["sigma"], options = rng.uniform(0.3, 2, COUNT), {"sigma": pm.Uniform.dist(0.3, 2)}
    brute = oracle.BruteForce(OBSERVATIONS, priors, oracle.power(), 1, rng, COUNT)
    model, _ = build(OBSERVATIONS, sve_state_space, **options)
    assert_matches(sample(model, 1500, step=step), brute, names)


@pytest.mark.lengthy
def test_own_priors_with_an_estimated_rough_kernel_and_another_step():
    rng = np.random.default_rng(2)
    with pm.Model() as model:
        # The switch is discrete, so Metropolis moves it, and with it the prior of nu.
        switch = pm.Bernoulli("switch", 0.5)
        nu = pm.Gamma("vol_of_vol", 4, 12 - 8 * switch)
        pm.Normal("measured_nu", nu, 0.5, observed=0.9)
        kernel = RoughKernel(H=pm.Beta("doubled_H", 2, 2) / 2)
        options = {"V0": 1.0, "kappa": 0.3, "r": 0.0, "lam": pm.HalfNormal.dist(0.5)}
        sv = sve_stochastic_volatility(
            RETURNS, level=1, scale=1, kernel=kernel, nu=nu, priors="paper", **options
        )
    assert {"lam", "nu", "rho", "H", "vol_of_vol"} <= set(sv.parameter_names)
    switch = rng.random(COUNT) < 0.5
    p = TRUTH | oracle.default_priors(rng, COUNT, ["rho"]) | {"r": 0.0, "switch": 1.0 * switch}
    p |= {"nu": rng.gamma(4, 1 / (12 - 8 * switch)), "H": rng.beta(2, 2, COUNT) / 2}
    p |= {"lam": np.abs(rng.normal(0, 0.5, COUNT))}
    brute = oracle.BruteForce(RETURNS, p, oracle.rough(p["H"]), 1, rng, COUNT)
    brute.weights *= stats.norm.pdf(0.9, p["nu"], 0.5)
    brute.weights /= brute.weights.sum()
    trace = sample(model, 1500, step={"particles": 8}, progressbar=True)
    assert_matches(trace, brute, ["lam", "nu", "rho", "H", "switch"])


@pytest.mark.filterwarnings("error:The log likelihood")
def test_with_every_parameter_fixed_the_paths_are_sampled():
    brute = oracle.BruteForce(RETURNS, TRUTH, oracle.power(), 2, np.random.default_rng(3), COUNT)
    model, sv = build(level=2, **TRUTH)
    assert sv.parameter_names == []
    assert_matches(sample(model, 2000, step={"particles": 5}), brute, [])


@pytest.mark.lengthy
def test_a_normal_observation_gives_the_built_in_posterior():
    with pm.Model() as model:
        sigma = pm.LogNormal("noise")
        sv = sve_state_space(
            OBSERVATIONS, level=1, observation=lambda V: pm.Normal.dist(V, sigma), priors="paper"
        )
    assert sv.parameter_names == [*DYNAMICS, "noise"]
    own = sample(model, 1000)["posterior"]
    built_in = sample(build(OBSERVATIONS, sve_state_space)[0], 1000, random_seed=1)["posterior"]
    pairs = [(own[name], built_in[name]) for name in DYNAMICS]
    for pair in [
        *pairs,
        (own["noise"], built_in["sigma"]),
        (own["V"][..., 2], built_in["V"][..., 2]),
    ]:
        oracle.assert_agree(*(chain_mean(np.arctan(draws)) for draws in pair))


@pytest.mark.filterwarnings("ignore:overflow encountered in reduce")
@pytest.mark.parametrize("link", ["exp", "identity"])
@pytest.mark.lengthy
def test_a_poisson_observation_equals_brute_force(link):
    # With the identity link some particles have an invalid rate, and must die alone.
    counts, rng = np.array([2, 5, np.nan, 0, 1]), np.random.default_rng(4)
    symbolic, numeric = (pt.exp, np.exp) if link == "exp" else (lambda V: V,) * 2
    fixed = {"V0": 0.8, "kappa": 0.2, "lam": 0.5}
    model, _ = build(
        counts, sve_state_space, observation=lambda V: pm.Poisson.dist(symbolic(V)), **fixed
    )
    p = fixed | oracle.default_priors(rng, COUNT, ["nu"])
    p["density"] = lambda y, V: np.nan_to_num(
        stats.poisson.logpmf(y, numeric(V.clip(max=50))), nan=-1e30
    )
    brute = oracle.BruteForce(counts, p, oracle.power(), 1, rng, COUNT)
    assert_matches(sample(model, 1000, step={"particles": 10}), brute, ["nu"])


@pytest.mark.lengthy
def test_ranks_of_true_values_are_uniform():
    """Simulation-based calibration: over data from the prior, the truth is like any other draw."""
    rng, periods, repeats, kept = np.random.default_rng(5), 6, 800, 4
    model, _ = build(np.resize([1.0, -1.0], periods), kernel=PowerKernel(H=0), lam=0.5)
    target = Target(Structure(model))
    names = [rv.name for rv in target.moved]
    p = oracle.default_priors(rng, repeats, names) | {"lam": 0.5}
    w = oracle.increments(rng, repeats, periods, 1)
    _, leverage, variance = oracle.direct_sum(p, oracle.power(0), w, 1)
    rho, r = p["rho"][:, None], p["r"][:, None]
    data = (
        r + rho * leverage + np.sqrt((1 - rho**2) * variance) * rng.standard_normal(variance.shape)
    )
    start = np.zeros(target.size)
    tuning = initial_tuning(target, Approximation(start, np.eye(target.size)), Limits(16, 16, None))
    tuning = replace(tuning, walk_rate=0.2)
    ranks = np.zeros((repeats, len(names) + 1), dtype=int)
    for repeat in range(repeats):
        target.filter.observations[:] = data[repeat]
        chain = Chain(target, start, tuning, True, rng)
        truth = [*(p[name][repeat] for name in names), w[repeat, 3]]
        for _ in range(kept):
            for _ in range(60):
                chain.update()
            drawn = [
                *(chain.present.setting[name] for name in names),
                chain.increments()[3],
            ]
            ranks[repeat] += np.less(drawn, truth)
    # Too narrow or too wide a posterior shows most in the ranks' spread, which should be 2.
    oracle.assert_agree(oracle.mean_and_error(np.mean((ranks - 2) ** 2, axis=1)), (2, 0))
    for column in ranks.T:
        assert stats.chisquare(np.bincount(column, minlength=kept + 1)).pvalue > 1e-3
