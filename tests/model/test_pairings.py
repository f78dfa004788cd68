"""Every pairing of dynamics, measurement and coupling meets the same independent answers.

A new part needs only a row in DYNAMICS or MEASUREMENTS, and its equations in the oracle.
"""

from dataclasses import replace
from functools import cache
from inspect import isabstract
from itertools import product

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import MEASURES, OBSERVATIONS, RETURNS, sample
from scipy import stats

import pymc_sve as sve
from pymc_sve._equations.equation import Equation
from pymc_sve._equations.heston import Heston
from pymc_sve._equations.log import Log, LogMeans
from pymc_sve._equations.square_root import SquareRoot
from pymc_sve._model.graph.build import add_model
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.parts import dynamics, measurements
from pymc_sve._model.parts.measurements.direct import Direct
from pymc_sve._model.parts.measurements.own import Own
from pymc_sve._model.parts.measurements.realized import Realized
from pymc_sve._model.parts.measurements.returns import Returns
from pymc_sve._model.parts.measurements.tails import NormalTails, StudentTails
from pymc_sve._multilevel.weighted import weighted_paths
from pymc_sve._numerics.filter.lineages import rows_to_record
from pymc_sve._numerics.filter.training import train_twist
from pymc_sve._numerics.proposals.twists import UNTRAINED

DYNAMICS = {
    "square-root": (SquareRoot(), {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.5}),
    "log": (LogMeans(), {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.6}),
    "log, Euler": (Log(), {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.6}),
    "rough-heston": (Heston(), {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.9}),
}
MEASURED = {"rho": -0.6, "r": 0.05, "realized_bias": -0.2, "realized_sd": 0.6}
# Zeros are stale prices. One span is whole, and the last is still open.
STALE = np.array([0.4, 0.0, 0.0, -2.9, 0.0])
MEASUREMENTS = {
    "normal": (Returns(NormalTails()), {"rho": -0.6, "r": 0.05}, RETURNS),
    "student": (Returns(StudentTails()), {"rho": -0.6, "r": 0.05, "df": 3.5}, RETURNS),
    "measured": (Realized(NormalTails()), MEASURED, np.array([RETURNS, MEASURES])),
    "regressed": (Realized(StudentTails()), MEASURED | {"df": 3.5}, np.array([RETURNS, MEASURES])),
    "stale": (Returns(NormalTails()), {"rho": -0.6, "r": 0.3}, STALE),
    "stale regressed": (
        Realized(StudentTails()),
        MEASURED | {"df": 3.5},
        np.array([STALE, MEASURES]),
    ),
    "direct": (Direct(), {"sigma": 0.5}, OBSERVATIONS),
    "own": (Own({"observations": lambda V: pm.Laplace.dist(V, 0.5)}), {}, OBSERVATIONS),
}
# Those of the "regressed" row, for one period more than the data. Their coefficients are fixed.
REGRESSORS = pd.DataFrame({"a": [1.0, 0, 0, 1, 0, 1], "b": [2.0, 3.5, 1, 4, 2, 4]})
COEFFICIENTS = {"mean_a": 0.5, "variance_a": -0.7, "variance_b": 0.3}
KERNELS = {
    "power": (sve.PowerKernel(), oracle.power()),
    "rough": (sve.RoughKernel(), oracle.rough()),
}
GRIDS = [(0, None), (1, None), (3, None), (1, "max"), (2, "mixture")]
LEVELS = np.array([0.02, 0.25, 0.5, 0.9])

# Those that a model function can make. Each costs a compilation.
PAIRS = [
    *product(["square-root"], ["normal", "student", "direct", "own"]),
    *product(["log"], ["normal", "student", "measured", "regressed"]),
    *product(["rough-heston"], ["normal", "student"]),
    ("square-root", "stale"),
    ("log", "stale regressed"),
    ("rough-heston", "stale"),
    ("log, Euler", "regressed"),
]
DEFAULTS = [("square-root", "normal"), ("log", "student")]
every_pair = pytest.mark.parametrize(
    "dynamic, measurement",
    [pytest.param(*pair, marks=[] if pair in DEFAULTS else pytest.mark.lengthy) for pair in PAIRS],
)


def in_turn(choices, pair, shift=0):
    """Neighbouring pairs take different choices, which covers them at a part of the cost."""
    return list(choices)[(PAIRS.index(pair) + shift) % len(choices)]


class Pairing:
    def __init__(self, dynamic, measurement, kernel, level, coupling):
        (dynamics, moving), (observing, noise, y) = DYNAMICS[dynamic], MEASUREMENTS[measurement]
        self.kernel, self.formula = KERNELS[kernel]
        self.marks = {"implicit": True} if dynamic == "rough-heston" else {}
        if self.marks and coupling:
            pytest.skip("The rough Heston model has no coupling.")
        if self.marks and kernel == "power":
            self.kernel, self.formula = sve.PowerKernel(H=0), oracle.power(H=0)
        self.scheme = {"scheme": "euler"} if dynamic == "log, Euler" else {}
        self.values, self.level, self.coupling = moving | noise, level, coupling
        given, self.periods = np.atleast_2d(y), y.shape[-1]
        self.y, self.stale = np.where(given == 0, np.nan, given), given[0] == 0
        self.is_own, self.names = measurement == "own", [c.data_name for c in observing.channels]
        self.is_regressed = "regressed" in measurement
        with pm.Model() as self.model:
            arguments = (self.kernel, self.values, level, 1.0, coupling, "paper", self.y[1:])
            regressors = tuple(self.regressors(slice(self.periods)).values())
            zeros = "stale" if self.stale.any() else "keep"
            add_model(given[0], dynamics, observing, *arguments, regressors, zeros=zeros)
        if self.is_regressed:
            self.model = pm.do(self.model, COEFFICIENTS)

    def regressors(self, rows):
        tables = (REGRESSORS[["a"]][rows], REGRESSORS[rows]) if self.is_regressed else (None, None)
        return dict(zip(("mean_regressors", "variance_regressors"), tables, strict=True))

    def increments(self, *sizes):
        return oracle.increments(*sizes, motions=1 + len(self.marks))

    def path(self, w, level):
        return oracle.direct_sum(self.values | self.marks | self.scheme, self.formula, w, level)

    def laws(self, w, level):
        p = self.values | self.marks | self.scheme | {"stale": self.stale}
        path, p = self.path(w, level), oracle.coherent(p, self.formula, level)
        if self.is_regressed:
            a, b = (REGRESSORS - REGRESSORS[: self.periods].mean())[: path[0].shape[1]].to_numpy().T
            mean_a, variance_a, variance_b = COEFFICIENTS.values()
            p = p | {"shift": mean_a * a, "boost": variance_a * a + variance_b * b}
        return [stats.laplace(path[0], 0.5)] if self.is_own else oracle.laws(p, *path)

    def log_likelihood(self, w):
        def by_period(w, level):
            pairs = zip(self.laws(w, level), self.y, strict=True)
            return sum(np.where(np.isnan(y), 0.0, law.logpdf(y)) for law, y in pairs)

        fine = by_period(w, self.level)
        if not self.coupling:
            return fine.sum(axis=1)
        coarse = by_period(oracle.coarsen(w), self.level - 1)
        if self.coupling == "max":
            return np.maximum(fine, coarse).sum(axis=1)
        return np.logaddexp(fine.sum(axis=1), coarse.sum(axis=1)) - np.log(2)

    def moments(self, log_likelihoods, w):
        totals = w.reshape(len(w), self.periods, -1).sum(axis=2)
        moments = np.column_stack(
            [np.ones(len(w)), totals[:, 1], w[:, 0], w[:, -1] ** 2, w[:, 1] ** 2]
        )
        return oracle.mean_and_error(np.exp(log_likelihoods)[:, None] * moments)


pairing = cache(Pairing)


@cache
def fitted(dynamic, measurement, level, coupling):
    model = pairing(dynamic, measurement, "rough", level, coupling).model
    options = {"tune": 0, "random_seed": level, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return sample(model, 1500, step={"particles": 64, "updates": 1}, **options)


def test_no_part_is_left_out():
    def family(base):
        kinds = {kind for child in base.__subclasses__() for kind in {child, *family(child)}}
        return {x for x in kinds if x.__module__.startswith("pymc_sve") and not isabstract(x)}

    # The user's own equation has the folder tests/equations.
    assert family(dynamics.Dynamics) - {Equation} == {type(row[0]) for row in DYNAMICS.values()}
    assert family(measurements.Measurement) == {type(row[0]) for row in MEASUREMENTS.values()}


@every_pair
@pytest.mark.parametrize("level, coupling", GRIDS)
def test_the_filters_likelihood_and_path_are_unbiased(dynamic, measurement, level, coupling):
    kernel = in_turn(KERNELS, (dynamic, measurement), GRIDS.index((level, coupling)))
    case, rng = pairing(dynamic, measurement, kernel, level, coupling), np.random.default_rng(0)
    structure = Structure(case.model)
    filter_, setting = structure.problem.make_filter(), structure.setting({})
    w = case.increments(rng, 40_000, case.periods, level)
    truth = case.moments(case.log_likelihood(w), w)
    # A twist that was trained at other values, as in a chain.
    other = setting | {"nu": 0.8}
    coefficients = train_twist(filter_, [other] * 2, UNTRAINED, rng)
    coefficients = filter_.twist.carried(coefficients, other, setting)
    assert np.abs(coefficients[1:]).max() > 0.05
    for options in ({"guided": False}, {}, {"coefficients": coefficients}):
        # An odd count leaves lanes empty, and few particles make any bias large.
        runs = list(filter_.runs([setting] * 2500, 7, rng, **options))
        paths = np.array([filter_.draw_increments(run, rng) for run in runs])
        ours = case.moments([run.log_likelihood for run in runs], paths)
        oracle.assert_agree(ours, truth, list(options))


@every_pair
def test_paths_read_off_a_run_are_those_that_the_model_gives(dynamic, measurement):
    model, rng = (
        pairing(dynamic, measurement, "rough", 2, "mixture").model,
        np.random.default_rng(0),
    )
    structure, names = Structure(model), Structure(model).problem.path_names
    filter_, setting = structure.problem.make_filter(), structure.setting({})
    solved = model.compile_fn(
        model.replace_rvs_by_values([model[name] for name in names]),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
    )
    options = {"guided": False, "rows": rows_to_record(filter_.grid)}
    runs = [filter_.run(setting, 21, rng, **options) for _ in range(12)]
    assert sum(run.record.resampled.sum() for run in runs) > len(runs) / 2
    for run in runs:
        chosen = rng.choice(len(run.weights), p=run.weights / run.weights.sum())
        run = replace(run, weights=np.eye(len(run.weights))[chosen])
        read = weighted_paths(structure, 0.0, setting, run, rng)
        truths = solved({"sve_increments": filter_.draw_increments(run, rng)})
        for name, truth in zip(names, truths, strict=True):
            np.testing.assert_allclose(read[name][0], truth, rtol=1e-5, atol=1e-5, err_msg=name)


@every_pair
@pytest.mark.parametrize("level, coupling", [(0, None), (1, "max"), (2, "mixture"), (3, None)])
def test_logp_is_the_direct_sum(dynamic, measurement, level, coupling):
    case = pairing(dynamic, measurement, "power" if level % 2 else "rough", level, coupling)
    w = 0.5 * case.increments(np.random.default_rng(level), 3, case.periods, level)
    logp = case.model.compile_logp(mode="FAST_COMPILE")
    prior = stats.norm.logpdf(w, 0, 2 ** (-level / 2)).sum(axis=1)
    ours = [logp({"sve_increments": row}) for row in w]
    np.testing.assert_allclose(ours, prior + case.log_likelihood(w), atol=2e-4)


@every_pair
def test_simulations_follow_the_law_of_the_data(dynamic, measurement):
    case, rng = pairing(dynamic, measurement, "rough", 1, None), np.random.default_rng(0)
    options = {"model": case.model, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    fresh = pm.sample_prior_predictive(4000, **options)["prior_predictive"]
    drawn = {"PyMC": np.column_stack([fresh[name].values[0, :, 1] for name in case.names])}
    if not (case.is_own or case.is_regressed or case.stale.any()):
        call = case.values | {"dynamics": dynamic, "kernel": case.kernel, "level": 1}
        drawn["simulate"] = np.array(
            [sve.simulate(2, **call, random_seed=rng).to_numpy()[1] for _ in range(4000)]
        )
    seconds = np.array([np.flatnonzero(~np.isnan(y))[1] for y in case.y])
    for column, law in enumerate(case.laws(case.increments(rng, 100_000, seconds.max() + 1, 1), 1)):
        at = seconds[column]
        points = np.quantile(law.rvs(random_state=rng)[:, at], LEVELS)
        truth = oracle.mean_and_error(np.column_stack([law.cdf(x)[:, at] for x in points]))
        for name, values in drawn.items():
            below = np.less.outer(values[:, column], points)
            oracle.assert_agree(oracle.mean_and_error(below), truth, name)


@every_pair
@pytest.mark.parametrize("is_coupled", [False, pytest.param(True, marks=pytest.mark.lengthy)])
def test_the_forecast_and_the_filter_follow_it_after_the_data(dynamic, measurement, is_coupled):
    case, rng = pairing(dynamic, measurement, "rough", 1, None), np.random.default_rng(0)
    w = case.increments(rng, 100_000, case.periods + 1, 1)
    laws, weights = case.laws(w, 1), np.exp(case.log_likelihood(w[:, : -2 - 2 * len(case.marks)]))
    weights /= weights.sum()
    points = [np.quantile(law.rvs(random_state=rng)[:, -1], LEVELS) for law in laws]
    given = {"model": case.model, **case.regressors(slice(-1, None))}

    def posterior_mean(function, points):
        values = np.column_stack([function(x)[:, -1] for x in points])
        return weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2)

    coupling = in_turn(["mixture", "max"], (dynamic, measurement))
    grids = [(0, None), (1, coupling)] if is_coupled else [(1, None)]
    result = sve.combine_levels(fitted(dynamic, measurement, *grid) for grid in grids)
    for name, law, own in zip(case.names, laws, points, strict=True):

        def below(draws, name=name, own=own):
            ahead = sve.forecast(draws, 1, random_seed=0, **given)[name]
            return ahead.squeeze("horizon") < xr.DataArray(own, dims="point")

        ahead = result.expectation(below)
        oracle.assert_agree((ahead.value, ahead.mcse), posterior_mean(law.cdf, own), name)

    if not is_coupled:  # So many paths take another way through the code.
        many = sve.forecast(
            fitted(dynamic, measurement, 1, None), 1, paths=30_000, random_seed=0, **given
        )
        shares = (many[case.names[0]].values < points[0]).reshape(100, -1, len(LEVELS)).mean(axis=1)
        oracle.assert_agree(oracle.mean_and_error(shares), posterior_mean(laws[0].cdf, points[0]))

    new = [own[1:2] for own in points]
    options = {"probability": LEVELS, "draws": 64, "particles": 512, "random_seed": rng, **given}
    test = sve.backtest(
        result, new[0], **dict(zip(case.names[1:], new[1:], strict=True)), **options
    )
    # The first series is scored alone, and a second given the first.
    log_densities = [test[name].values for name in test if name.endswith("log_density")]
    for count, ours in enumerate(np.exp(np.cumsum(log_densities, axis=0)), 1):
        joint = np.prod([law.pdf(x) for law, x in zip(laws[:count], new, strict=False)], axis=0)
        density, error = posterior_mean(lambda _, joint=joint: joint, new[0])
        # A particle's density has a relative error below two.
        oracle.assert_agree((ours, 2 * density / np.sqrt(64 * 512)), (density, error), "density")
    chances = posterior_mean(laws[0].cdf, test["quantile"].values[0])
    oracle.assert_agree(chances, (LEVELS, np.sqrt(LEVELS * (1 - LEVELS) / (64 * 256))), "quantiles")


@every_pair
def test_filtered_is_the_posterior_given_the_data_so_far(dynamic, measurement):
    case, rng = pairing(dynamic, measurement, "rough", 1, None), np.random.default_rng(0)
    trace = fitted(dynamic, measurement, 1, None)
    ours = sve.filtered(trace, draws=32, particles=512, model=case.model, random_seed=0)
    w = case.increments(rng, 100_000, case.periods, 1)
    laws, V = case.laws(w, 1), case.path(w, 1)[0]
    densities = [np.nan_to_num(law.pdf(y), nan=1.0) for law, y in zip(laws, case.y, strict=True)]
    after = np.cumprod(np.prod(densities, axis=0), axis=1)
    before, y = np.column_stack([np.ones(len(w)), after[:, :-1]]), case.y[0]
    chance = stats.norm.cdf(ours["residual"])
    for name, found, weights, values, spread in [
        ("residual", chance, before, laws[0].cdf(y), np.sqrt(chance * (1 - chance))),
        ("density", np.exp(ours["log_density"]), before, laws[0].pdf(y), None),
        ("V", ours["V"], after, V, None),
    ]:
        weights, known = weights / weights.sum(axis=0), ~np.isnan(values[0])
        mean = np.sum(weights * values, axis=0)
        error, own = (np.sqrt(np.sum(weights**k * (values - mean) ** 2, axis=0)) for k in (2, 1))
        # Each draw has at least 100 effective particles.
        estimate = np.array([found, (own if spread is None else spread) / np.sqrt(32 * 100)])
        assert (np.isnan(estimate[0]) == ~known).all()
        oracle.assert_agree(estimate[:, known], (mean[known], error[known]), name)
