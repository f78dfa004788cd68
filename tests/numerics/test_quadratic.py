"""The closed-form twist. Its unbiasedness is checked with every pairing of parts."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import observation_at
from scipy import stats

from pymc_sve import PowerKernel, RoughKernel, simulate
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._numerics.dynamics.log import Log
from pymc_sve._numerics.filter.run import Filter
from pymc_sve._numerics.filter.training import train_twist
from pymc_sve._numerics.kernels import AVERAGED, TWICE_AVERAGED
from pymc_sve._numerics.measurements.own import OBSERVATION, Own
from pymc_sve._numerics.measurements.realized import Realized
from pymc_sve._numerics.measurements.returns import Returns
from pymc_sve._numerics.measurements.tails import TAILS, StudentTails
from pymc_sve._numerics.proposals.guided.log_steps import MeansProposal
from pymc_sve._numerics.proposals.twists import UNTRAINED, quadratic

pytestmark = pytest.mark.lengthy

VALUES = {"V0": 1.0, "theta": 0.7, "lam": 0.065, "nu": 0.35, "rho": -0.8, "r": 0.0, "df": 20.0}


def taught(y, kernel, level, values, measurement=Returns, averaged=TWICE_AVERAGED):
    grid, rng = make_grid(len(y), level, kernel, averaged), np.random.default_rng(0)
    filter_ = Filter(
        y, grid, Log, measurement, unit=1.0, proposal=MeansProposal, known={TAILS: StudentTails}
    )
    coefficients = UNTRAINED
    for _ in range(4):
        coefficients = train_twist(filter_, [values], coefficients, rng)

    def estimates(coefficients=coefficients, **changes):
        changed = values | changes
        runs = (filter_.run(changed, 32, rng, coefficients=coefficients) for _ in range(200))
        return np.array([run.log_likelihood for run in runs])

    return estimates


def test_where_the_model_is_linear_and_normal_it_gives_the_closed_form(monkeypatch):
    monkeypatch.setattr(quadratic, "_FLATTENING", 1.0)
    periods, sigma, values = 80, 0.3, VALUES | {"H": 0.2, "nu": 0.6}
    # The direct sum is linear in the increments, so unit ones give the law of log V.
    units = np.vstack([np.zeros(periods), np.eye(periods)])
    logs = np.log(oracle.direct_sum(values | {"scheme": "euler"}, oracle.rough(0.2), units, 0)[0])
    loadings = logs[1:] - logs[0]
    law = stats.multivariate_normal(logs[0], loadings.T @ loadings + sigma**2 * np.eye(periods))
    y = law.rvs(random_state=np.random.default_rng(1))

    density = observation_at(lambda V: pm.Normal.dist(pt.log(V), sigma), y)
    estimates = taught(y, RoughKernel(0.2), 0, values | {OBSERVATION: density}, Own, AVERAGED)
    twisted = estimates()
    oracle.assert_agree(oracle.mean_and_error(np.exp(twisted - law.logpdf(y))), (1, 0))
    assert twisted.std() < estimates(UNTRAINED).std() / 10


@pytest.mark.parametrize(
    "kernel, level, changes",
    [
        (RoughKernel(0.5), 0, {}),
        (RoughKernel(0.5), 0, {"lam": 0.0, "nu": 0.1}),
        (RoughKernel(0.25), 1, {"nu": 0.55}),
        (PowerKernel(), 1, {"nu": 0.1}),
    ],
)
def test_it_quietens_the_filter_under_any_kernel_and_at_other_values(kernel, level, changes):
    values = VALUES | changes
    options = {"dynamics": "log", "kernel": kernel, "level": level, "random_seed": 0}
    y = simulate(1000, **values, **options)["returns"].to_numpy()
    estimates = taught(y, kernel, level, values | vars(kernel))
    # The ratio of two such variances has a relative error of 14%.
    for moved in ({}, {"nu": 1.2 * values["nu"], "rho": -0.7, "theta": 0.9}):
        assert estimates(**moved).var() < estimates(UNTRAINED, **moved).var() / 2


def test_with_a_sharp_measure_it_follows_a_long_memory_far_from_its_mean():
    values = VALUES | {"V0": 20.0, "lam": 0.015, "nu": 0.5, "rho": -0.3}
    values |= {"realized_bias": 0.0, "realized_sd": 0.15}
    kernel = RoughKernel(0.05)
    data = simulate(600, **values, dynamics="log", kernel=kernel, level=0, random_seed=0)
    y = data[["returns", "realized"]].to_numpy()
    estimates = taught(y, kernel, 0, values | vars(kernel), Realized)
    assert estimates().var() < estimates(UNTRAINED).var() / 4


def test_a_spike_in_the_measure_widens_the_increments_and_leaves_the_filter_unbiased():
    values = VALUES | {"nu": 0.6, "rho": -0.3, "H": 0.05, "realized_bias": 0.0, "realized_sd": 0.2}
    y, rng = np.column_stack([np.full(5, 0.5), np.exp([0, 0, 2.5, 0, 0])]), np.random.default_rng(0)
    grid = make_grid(len(y), 1, RoughKernel(0.05), TWICE_AVERAGED)
    filter_ = Filter(
        y, grid, Log, Realized, unit=1.0, proposal=MeansProposal, known={TAILS: StudentTails}
    )
    sites = train_twist(filter_, [values], UNTRAINED, rng, passes=10)
    # Either of the period's two steps may have been the high one.
    assert np.linalg.eigvalsh(sites[2, :, :-1]).min() < -0.2

    def likelihood(particles, count, **options):
        runs = filter_.runs([values] * count, particles, rng, **options)
        return oracle.mean_and_error(np.exp([run.log_likelihood for run in runs]))

    truth = likelihood(20_000, 100, guided=False)
    for is_training in (False, True):
        oracle.assert_agree(likelihood(7, 4000, coefficients=sites, is_training=is_training), truth)


def test_it_reaches_a_shock_that_the_aim_alone_misses():
    y = np.random.default_rng(2).normal(0, 0.1, 60)
    y[40], y[41:] = -15.0, 8 * y[41:]
    values = VALUES | {"V0": 0.01, "theta": 0.05, "nu": 1.2, "rho": -0.3, "df": 1e3, "H": 0.25}
    estimates = taught(y, RoughKernel(0.25), 1, values)
    twisted, plain = estimates(), estimates(UNTRAINED)
    assert twisted.std() < 1 < plain.std() and np.median(plain) < twisted.min()


@pytest.mark.parametrize("changes", [{"nu": 0.0}, {"lam": 50.0}, {"nu": 1e3}, {"V0": 1e-50}])
def test_extreme_values_never_give_nan(changes):
    y = np.random.default_rng(3).standard_normal(100)
    assert np.all(taught(y, RoughKernel(0.3), 1, VALUES | {"H": 0.3})(**changes) < 0)
