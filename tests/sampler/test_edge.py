"""The peak just below the lam at which the scheme explodes."""

import warnings

import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import build, sample
from scipy import stats
from scipy.special import logit, logsumexp, softmax

from pymc_sve import (
    ParticleFilter,
    PowerKernel,
    RoughKernel,
    diagnose,
    log_evidence,
    simulate,
    sve_log_volatility,
)
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target
from pymc_sve._sampler.edge import share_at_edge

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
    ordinary = np.linspace(-6, 1, 80)
    logs = [filter_.run({"lam": np.exp(x)}, rng).log_likelihood for x in ordinary]
    weights = softmax(logs + stats.norm.logpdf(ordinary))
    target, positions = Target(Structure(model)), rng.choice(ordinary, (1000, 1), p=weights)
    found = [logit(share_at_edge(target, positions, rng)) for _ in range(8)]
    # The quadrature's own error is that of the mean of some ten estimates with 512 particles.
    oracle.assert_agree(oracle.mean_and_error(found), (odds, 0.1))


@pytest.mark.lengthy
def test_the_papers_priors_reach_it_and_the_default_ones_do_not(crisis):
    def fitted(priors):
        model, _ = build(crisis, kernel=CLASSICAL, priors=priors)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = {"idata": sample(model, 100, tune=80, chains=1), "model": model}
        told = [str(w.message) for w in caught if "artefact" in str(w.message)]
        passed, *words = diagnose(**fit).loc["edge"]
        assert told == ([] if passed else [" ".join(words)])
        return fit, told

    fit, (message,) = fitted("paper")
    assert "level 1 explodes" in message and 'priors="wide"' in message
    with pytest.raises(ValueError, match=r"no evidence.*artefact"):
        log_evidence(**fit)
    fit, told = fitted("wide")
    assert not told and np.isfinite(log_evidence(**fit, draws=500, random_seed=0).value)


def share_near(model, **centre):
    target, rng = Target(Structure(model)), np.random.default_rng(0)
    mean = [centre.get(rv.name, 0.0) for rv in target.moved]
    return share_at_edge(target, rng.normal(mean, 0.02, (300, target.size)), rng)


@pytest.mark.parametrize(
    "options",
    [
        {"function": sve_log_volatility, "level": 0},  # its prior ends short of the edge
        {"kernel": CLASSICAL, "lam": 0.3},
        {"kernel": CLASSICAL, "data": np.resize([1.0, -1.0], 30)},
    ],
)
def test_a_model_that_cannot_reach_it_runs_no_filter(crisis, options, monkeypatch):
    monkeypatch.setattr("pymc_sve._sampler.edge.tuned_chain", None)
    assert share_near(build(**{"data": crisis} | options)[0]) == 0


def test_draws_that_lie_on_it_count(crisis):
    assert share_near(build(crisis, kernel=CLASSICAL, **FIXED)[0], lam=np.log(0.98 * EDGE)) > 0.99


def test_a_hopeless_peak_has_no_share():
    textbook = {
        "kernel": RoughKernel(0.5),
        "level": 0,
        "scheme": "euler",
        "df": np.inf,
        "r": 0.0,
        "rho": 0.0,
    }
    truth = {"V0": 1.0, "theta": 1.0, "lam": 0.02, "nu": 0.4}
    returns = simulate(300, **truth, **textbook, dynamics="log", random_seed=0)["returns"]
    with pm.Model() as model:
        sve_log_volatility(returns, **truth | {"lam": pm.Uniform("lam", 0, 2)}, **textbook)
    assert share_near(model, lam=logit(0.01)) < 1e-10
