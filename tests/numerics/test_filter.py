import numba
import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import OBSERVATIONS, RETURNS, TRUTH, build, observation_at, simulated_returns
from pytensor.raise_op import assert_op
from scipy import stats

from pymc_sve import ParticleFilter, PowerKernel, RoughKernel, sve_state_space
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._numerics.cloud import STATE
from pymc_sve._numerics.dynamics.square_root import SquareRoot
from pymc_sve._numerics.filter.resampling import make_scratch, resample
from pymc_sve._numerics.filter.run import Filter
from pymc_sve._numerics.filter.training import train_twist
from pymc_sve._numerics.measurements.direct import Direct
from pymc_sve._numerics.measurements.own import OBSERVATION, Own
from pymc_sve._numerics.measurements.returns import Returns
from pymc_sve._numerics.proposals.guided.proposal import GuidedProposal
from pymc_sve._numerics.proposals.twists import UNTRAINED
from pymc_sve._numerics.proposals.twists.regression import (
    BOUND,
    OFFSET,
    TOTAL_PART,
    RegressionTwist,
)
from pymc_sve._numerics.schemes import discretise
from pymc_sve._numerics.schemes.paths import solve
from pymc_sve._numerics.simd.lanes import WIDTH
from pymc_sve._numerics.state import V, by_particle

STATE_SPACE = {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.6, "sigma": 0.5}
KERNELS = {"power": (PowerKernel(), oracle.power()), "rough": (RoughKernel(), oracle.rough())}


def make_filter(y, values, kernel, level, coupling=None):
    grid = make_grid(len(y), level, kernel)
    measurement = Returns if "rho" in values else Direct
    filter_ = Filter(
        y, grid, SquareRoot, measurement, unit=1.0, proposal=GuidedProposal, coupling=coupling
    )
    return filter_, values | vars(kernel)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("coupling", [None, "mixture"])
def test_the_traced_path_is_the_particles_own_to_the_last_bit(kernel, coupling):
    # With these values V keeps crossing zero, so any difference would grow.
    y, values = simulated_returns(300).to_numpy(), TRUTH | {"lam": 2.0, "nu": 2.0}
    rng = np.random.default_rng(0)
    filter_, setting = make_filter(y, values, KERNELS[kernel][0], 2, coupling)
    run = filter_.run(
        setting, 40, rng, coefficients=train_twist(filter_, [setting], UNTRAINED, rng)
    )
    assert run.record.resampled.sum() > 20
    nudged = setting | {"kappa": np.nextafter(values["kappa"], 1)}
    path = solve(discretise(filter_.grid, SquareRoot, nudged), filter_.draw_increments(run, rng))
    assert path.V[-1] in by_particle(run.cloud, STATE + V)[:40]


def test_runs_in_batches_are_those_made_one_at_a_time():
    filter_, setting = make_filter(RETURNS, TRUTH, PowerKernel(), 2)
    settings = [setting | {"nu": nu} for nu in np.linspace(0.1, 1, 2 * filter_.batch_size(16) + 3)]
    twist = train_twist(filter_, [setting], UNTRAINED, np.random.default_rng(0))
    options = {"coefficients": np.asfortranarray(twist), "trained_at": setting}
    together = [*filter_.runs(settings, 16, np.random.default_rng(1), **options)]
    rng = np.random.default_rng(1)
    for setting, run in zip(settings, together, strict=True):
        alone = filter_.run(setting, 16, rng, **options)
        assert run.log_likelihood == alone.log_likelihood
        assert np.array_equal(run.weights, alone.weights)


def test_far_from_where_it_was_learned_a_twist_fades_and_does_no_harm():
    rng = np.random.default_rng(0)
    filter_, setting = make_filter(simulated_returns(100).to_numpy(), TRUTH, PowerKernel(), 2)
    twist = train_twist(filter_, [setting], train_twist(filter_, [setting], UNTRAINED, rng), rng)
    far = setting | {"kappa": 4.0, "lam": 4.0, "nu": 2.0}
    full, weak, none = (
        np.var([filter_.run(far, 64, rng, coefficients=used).log_likelihood for _ in range(400)])
        for used in (twist, RegressionTwist.carried(twist, setting, far), UNTRAINED)
    )
    assert weak < 1.4 * none < full


def test_the_guide_and_then_the_twist_cut_the_noise():
    rng = np.random.default_rng(0)
    values = TRUTH | {"rho": -0.8}
    filter_, setting = make_filter(
        simulated_returns(100, rho=-0.8).to_numpy(), values, PowerKernel(), 1
    )
    twist = UNTRAINED
    for _ in range(3):
        twist = train_twist(filter_, [setting] * 4, twist, rng)
    bootstrap, guided, twisted = (
        np.var([filter_.run(setting, 32, rng, **options).log_likelihood for _ in range(400)])
        for options in ({"guided": False}, {}, {"coefficients": twist})
    )
    # The ratio of two such variances has a relative error of 10%.
    assert bootstrap > 1.4 * guided > 1.4**2 * twisted


def test_a_twist_towards_a_shock_also_finds_it_explained_by_a_negative_v():
    y, values = np.array([0.3, -0.2, -4.0, 0.5]), TRUTH | {"lam": 1.5, "nu": 2.5, "rho": 0.0}
    rng, count = np.random.default_rng(0), 400_000
    brute = oracle.BruteForce(y, values, oracle.power(), 2, rng, count)
    filter_, setting = make_filter(y, values, PowerKernel(), 2)
    twist = train_twist(filter_, [setting], UNTRAINED, rng)
    twist[:, TOTAL_PART, [OFFSET, BOUND]] = 1.2, 3.0  # Every period bets on a rise.
    runs = [*filter_.runs([setting] * 3000, 32, rng, coefficients=twist)]
    scheme = discretise(filter_.grid, SquareRoot, setting)
    is_negative = [solve(scheme, filter_.draw_increments(run, rng)).V[2] < -2 for run in runs]
    weights = np.exp([run.log_likelihood for run in runs])
    shares = weights * (is_negative - (share := np.average(is_negative, weights=weights)))
    error = np.linalg.norm(shares) / weights.sum()
    oracle.assert_agree((share, error), brute.mean(brute.V[:, 2] < -2))
    ratio = oracle.mean_and_error(weights / np.exp(brute.log_evidence))
    oracle.assert_agree(ratio, (1, brute.log_evidence_error))
    assert error < share / 10


@pytest.mark.parametrize("particles, guided", [(3, True), (16, True), (5, False)])
@pytest.mark.lengthy
def test_periods_may_have_particles_of_their_own(particles, guided):
    rng, multiples = np.random.default_rng(0), np.array([2, 16, 1, 4, 8])
    brute = oracle.BruteForce(RETURNS, TRUTH, oracle.power(), 1, rng, 300_000)
    filter_, setting = make_filter(RETURNS, TRUTH, PowerKernel(), 1)
    runs = [*filter_.runs([setting] * 3000, particles, rng, guided=guided, multiples=multiples)]
    assert runs[0].record.ancestors.size == (16 + 1 + 4 + 8 + 8) * particles  # Not 16 in each.
    scheme = discretise(filter_.grid, SquareRoot, setting)
    paths = np.array([solve(scheme, filter_.draw_increments(run, rng)).V for run in runs])
    ends = (by_particle(run.cloud, STATE + V)[: 8 * particles] for run in runs)
    assert all(path[-1] in end for path, end in zip(paths, ends, strict=True))
    weights = np.exp([run.log_likelihood - brute.log_evidence for run in runs])
    oracle.assert_agree(oracle.mean_and_error(weights), (1, brute.log_evidence_error))
    for period in (0, 1, 4):
        found = oracle.mean_and_error(weights * paths[:, period])
        oracle.assert_agree(found, brute.mean(brute.V[:, period]))
    even = filter_.runs([setting] * 3000, particles, rng, guided=guided)
    (ours, error), (theirs, other_error) = (
        oracle.mean_and_error((logs - logs.mean()) ** 2)
        for logs in (np.log(weights), np.array([run.log_likelihood for run in even]))
    )
    assert ours < theirs - 4 * np.hypot(error, other_error)


@pytest.mark.parametrize("seed", range(30))
def test_resampling_gives_each_particle_its_share(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 70))
    wanted = count if seed < 12 else int(rng.integers(1, 70))
    weights = rng.random(count) ** rng.integers(1, 30) * (rng.random(count) < 0.8)
    weights[rng.integers(count)] += 0.1
    cloud = np.tile(np.arange(5.0 * WIDTH).reshape(5, 1, WIDTH), (1, STATE, 1))
    ancestors, uniform = np.empty(wanted, np.int32), [0.0, 1 - 1e-16, rng.random()][seed % 3]
    scratch = make_scratch(max(count, wanted))
    _resample(cloud, weights, wanted / weights.sum(), uniform, ancestors, scratch)
    offspring = np.bincount(ancestors, minlength=count)
    assert np.all(np.abs(offspring - wanted * weights / weights.sum()) <= 1 + 1e-9)
    assert not offspring[weights == 0].any()
    np.testing.assert_array_equal(cloud[:, -1].ravel()[:wanted], ancestors)


@numba.njit(boundscheck=True)
def _resample(cloud, weights, scale, uniform, ancestors, scratch):
    resample(cloud, weights, scale, uniform, ancestors, scratch)


def own_filter(function, y):
    filter_, setting = make_filter(y, STATE_SPACE, PowerKernel(), 1)
    own = Filter(y, filter_.grid, SquareRoot, Own, unit=1.0)
    return own, setting | {OBSERVATION: observation_at(function, y)}


@pytest.mark.lengthy
def test_a_nan_density_costs_only_that_particle():
    filter_, setting = own_filter(lambda V: pm.Normal.dist(pt.log(V - 1)), OBSERVATIONS[:1])
    run = filter_.run(setting, 64, np.random.default_rng(0), guided=False)
    excess = run.cloud[:, STATE + V].ravel() - 1
    assert 10 < np.sum(excess > 0) < 54
    densities = stats.norm.pdf(OBSERVATIONS[0], np.log(excess[excess > 0]))
    assert run.log_likelihood == pytest.approx(np.log(densities.sum() / 64))


@pytest.mark.lengthy
def test_an_error_in_the_users_function_reaches_the_caller():
    filter_, setting = own_filter(lambda V: pm.Normal.dist(assert_op(V, pt.all(V < 1))), np.ones(3))
    with pytest.raises(RuntimeError, match="observation function raised"):
        filter_.run(setting, 16, np.random.default_rng(0))


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_public_filter_is_exact_without_noise_in_V(proposal):
    values = TRUTH | {"nu": 0.0, "rho": 0.0}
    result = ParticleFilter(build()[0], particles=5, proposal=proposal).run(values, random_seed=0)
    path = oracle.direct_sum(values, oracle.power(), np.zeros((1, 10)), 1)
    np.testing.assert_allclose(
        result.increments, oracle.log_densities(values, RETURNS, *path)[0], atol=1e-5
    )
    np.testing.assert_allclose(result.path["V"], path[0][0], atol=1e-5)
    np.testing.assert_allclose(result.ess, 5)
    assert result.log_likelihood == pytest.approx(result.increments.sum())


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_exploding_parameters_have_zero_likelihood(proposal):
    model, _ = build(simulated_returns(300), level=0)
    result = ParticleFilter(model, particles=20, proposal=proposal).run(TRUTH | {"lam": 50.0}, 0)
    assert result.log_likelihood == -np.inf
    assert not result.increments.isna().any()


def test_one_level_may_explode_under_a_mixture():
    y, values = (
        simulated_returns(400).to_numpy(),
        TRUTH | {"lam": 8.0, "kappa": 8.0, "nu": 0.0, "rho": 0.0, "V0": 1.1},
    )
    rng = np.random.default_rng(0)
    runs = [make_filter(y, values, PowerKernel(), *grid) for grid in [(0,), (1,), (1, "mixture")]]
    coarse, fine, mixture = (
        filter_.run(setting, 4, rng).log_likelihood for filter_, setting in runs
    )
    assert coarse == -np.inf
    assert mixture == pytest.approx(fine - np.log(2))


def test_public_filter_checks_its_parameters():
    filter_ = ParticleFilter(build(OBSERVATIONS, sve_state_space, sigma=0.5)[0], particles=5)
    values = {name: STATE_SPACE[name] for name in ("V0", "kappa", "lam", "nu")}
    assert filter_.run(values, 3).log_likelihood == filter_.run(values, 3).log_likelihood
    with pytest.raises(ValueError, match=r"lacks \['V0'"):
        filter_.run()
    with pytest.raises(ValueError, match=r"\['sigma'\] are not free"):
        filter_.run(STATE_SPACE)
    with pytest.raises(ValueError, match="nu must be finite and at least 0"):
        filter_.run(values | {"nu": -1})
