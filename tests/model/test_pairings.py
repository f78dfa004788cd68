"""Every pairing of dynamics, measurement and coupling meets the same independent answers.

A new part needs only a row in DYNAMICS or MEASUREMENTS, and its equations in the oracle.
"""

from functools import cache
from itertools import product

import numpy as np
import oracle
import pymc as pm
import pytest
import xarray as xr
from helpers import OBSERVATIONS, RETURNS, sample
from scipy import stats

import pymc_sve as sve
from pymc_sve._model import dynamics, measurements
from pymc_sve._model.build import add_model
from pymc_sve._model.dynamics.log import Log
from pymc_sve._model.dynamics.square_root import SquareRoot
from pymc_sve._model.measurements.direct import Direct
from pymc_sve._model.measurements.own import Own
from pymc_sve._model.measurements.returns import NormalReturns, StudentReturns
from pymc_sve._model.structure import Structure
from pymc_sve._numerics.learning import refine
from pymc_sve._numerics.twists import NO_LESSONS

DYNAMICS = {
    "square-root": (SquareRoot(), {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.5}),
    "log": (Log(), {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.6}),
}
MEASUREMENTS = {
    "normal": (NormalReturns(), {"rho": -0.6, "r": 0.05}, RETURNS),
    "student": (StudentReturns(), {"rho": -0.6, "r": 0.05, "df": 3.5}, RETURNS),
    "direct": (Direct(), {"sigma": 0.5}, OBSERVATIONS),
    "own": (Own(lambda V: pm.Laplace.dist(V, 0.5)), {}, OBSERVATIONS),
}
KERNELS = {
    "power": (sve.PowerKernel(), oracle.power()),
    "rough": (sve.RoughKernel(), oracle.rough()),
}
GRIDS = [(0, None), (1, None), (3, None), (1, "max"), (2, "mixture")]
LEVELS = np.array([0.02, 0.25, 0.5, 0.9])

every_pair = pytest.mark.parametrize("dynamic, measurement", list(product(DYNAMICS, MEASUREMENTS)))


class Pairing:
    def __init__(self, dynamic, measurement, kernel, level, coupling):
        (dynamics, moving), (observing, noise, self.y) = (
            DYNAMICS[dynamic],
            MEASUREMENTS[measurement],
        )
        self.kernel, self.formula = KERNELS[kernel]
        self.values, self.level, self.coupling = moving | noise, level, coupling
        self.is_own, self.data_name = measurement == "own", observing.data_name
        with pm.Model() as self.model:
            arguments = (self.kernel, self.values, level, 1.0, coupling, "paper")
            add_model(self.y, dynamics, observing, *arguments)

    def law(self, w, level):
        path = oracle.direct_sum(self.values, self.formula, w, level)
        return stats.laplace(path[0], 0.5) if self.is_own else oracle.law(self.values, *path)

    def log_likelihood(self, w):
        def by_period(w, level):
            return np.where(np.isnan(self.y), 0.0, self.law(w, level).logpdf(self.y))

        fine = by_period(w, self.level)
        if not self.coupling:
            return fine.sum(axis=1)
        coarse = by_period(oracle.coarsen(w), self.level - 1)
        if self.coupling == "max":
            return np.maximum(fine, coarse).sum(axis=1)
        return np.logaddexp(fine.sum(axis=1), coarse.sum(axis=1)) - np.log(2)

    def moments(self, log_likelihoods, w):
        totals = w.reshape(len(w), len(self.y), -1).sum(axis=2)
        moments = np.column_stack([np.ones(len(w)), totals[:, 1], w[:, 0], w[:, -1] ** 2])
        return oracle.mean_and_error(np.exp(log_likelihoods)[:, None] * moments)


pairing = cache(Pairing)


@cache
def fitted(dynamic, measurement, level, coupling):
    model = pairing(dynamic, measurement, "rough", level, coupling).model
    options = {"tune": 0, "random_seed": level, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return sample(model, 1500, step={"particles": 64, "updates": 1}, **options)


def test_no_part_is_left_out():
    def family(base):
        return {kind for child in base.__subclasses__() for kind in {child, *family(child)}}

    assert family(dynamics.Dynamics) == {type(row[0]) for row in DYNAMICS.values()}
    assert family(measurements.Measurement) == {type(row[0]) for row in MEASUREMENTS.values()}


@every_pair
@pytest.mark.parametrize("level, coupling", GRIDS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.either_pymc
def test_the_filters_likelihood_and_path_are_unbiased(
    dynamic, measurement, kernel, level, coupling
):
    case, rng = pairing(dynamic, measurement, kernel, level, coupling), np.random.default_rng(0)
    structure = Structure(case.model)
    filter_, setting = structure.problem.make_filter(), structure.setting({})
    w = oracle.increments(rng, 40_000, len(case.y), level)
    truth = case.moments(case.log_likelihood(w), w)
    # Lessons from other values, as in a chain.
    other = setting._replace(parameters=setting.parameters | {"nu": 0.8})
    lessons = refine(filter_, [other] * 2, NO_LESSONS, rng)
    lessons = filter_.twist.carried(lessons, other.parameters, setting.parameters)
    assert np.abs(lessons[1:, 0, :-1]).max() > 0.05
    for options in ({"guided": False}, {}, {"lessons": lessons}):
        # An odd count leaves lanes empty, and few particles make any bias large.
        runs = [filter_.run(setting, 7, rng, **options) for _ in range(2500)]
        paths = np.array([filter_.draw_increments(run, rng) for run in runs])
        ours = case.moments([run.log_likelihood for run in runs], paths)
        oracle.assert_agree(ours, truth, list(options))


@every_pair
@pytest.mark.parametrize("level, coupling", [(0, None), (1, "max"), (2, "mixture"), (3, None)])
def test_logp_is_the_direct_sum(dynamic, measurement, level, coupling):
    case = pairing(dynamic, measurement, "power" if level % 2 else "rough", level, coupling)
    w = 0.5 * oracle.increments(np.random.default_rng(level), 3, len(case.y), level)
    logp = case.model.compile_logp(mode="FAST_COMPILE")
    prior = stats.norm.logpdf(w, 0, 2 ** (-level / 2)).sum(axis=1)
    ours = [logp({"sve_increments": row}) for row in w]
    np.testing.assert_allclose(ours, prior + case.log_likelihood(w), atol=2e-4)


@every_pair
def test_simulations_follow_the_law_of_the_data(dynamic, measurement):
    case, rng = pairing(dynamic, measurement, "rough", 1, None), np.random.default_rng(0)
    law = case.law(oracle.increments(rng, 100_000, 2, 1), 1)
    points = np.quantile(law.rvs(random_state=rng)[:, 1], LEVELS)
    truth = oracle.mean_and_error(np.column_stack([law.cdf(x)[:, 1] for x in points]))
    options = {"model": case.model, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    fresh = pm.sample_prior_predictive(4000, **options)["prior_predictive"]
    drawn = {"PyMC": fresh[case.data_name].values[0, :, 1]}
    if not case.is_own:
        call = case.values | {"dynamics": dynamic, "kernel": case.kernel, "level": 1}
        drawn["simulate"] = [
            sve.simulate(2, **call, random_seed=rng).iat[1, 0] for _ in range(4000)
        ]
    for name, values in drawn.items():
        oracle.assert_agree(oracle.mean_and_error(np.less.outer(values, points)), truth, name)


@every_pair
@pytest.mark.parametrize("coupling", [None, "max", "mixture"])
@pytest.mark.either_pymc
def test_the_forecast_and_the_filter_follow_it_after_the_data(dynamic, measurement, coupling):
    case, rng = pairing(dynamic, measurement, "rough", 1, None), np.random.default_rng(0)
    w = oracle.increments(rng, 100_000, len(case.y) + 1, 1)
    law, weights = case.law(w, 1), np.exp(case.log_likelihood(w[:, :-2]))
    weights /= weights.sum()
    points = np.quantile(law.rvs(random_state=rng)[:, -1], LEVELS)

    def posterior_mean(function, points):
        values = np.column_stack([function(x)[:, -1] for x in points])
        return weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2)

    def below(draws):
        ahead = sve.forecast(draws, 1, model=case.model, random_seed=0)[case.data_name]
        return ahead.squeeze("horizon") < xr.DataArray(points, dims="point")

    grids = [(0, None), (1, coupling)] if coupling else [(1, None)]
    result = sve.combine_levels(fitted(dynamic, measurement, *grid) for grid in grids)
    ahead = result.expectation(below)
    oracle.assert_agree((ahead.value, ahead.mcse), posterior_mean(law.cdf, points), "forecast")

    options = {"probability": LEVELS, "draws": 64, "particles": 512, "model": case.model}
    test = sve.backtest(result, points[1:2], random_seed=rng, **options)
    density, error = posterior_mean(law.pdf, points[1:2])
    # A particle's density has a relative error below two.
    ours = (np.exp(test["log_density"].values), 2 * density / np.sqrt(64 * 512))
    oracle.assert_agree(ours, (density, error), "density")
    chances = posterior_mean(law.cdf, test["quantile"].values[0])
    oracle.assert_agree(chances, (LEVELS, np.sqrt(LEVELS * (1 - LEVELS) / (64 * 256))), "quantiles")
