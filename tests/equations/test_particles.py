"""The user's equation, observation and kernel under the particle step."""

import case
import cloudpickle
import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from dask.distributed import Client, LocalCluster
from helpers import chain_mean, sample
from scipy import special, stats

import pymc_sve as sve
from pymc_sve._model.functions.native import ScalarFunction

LATER = {"covariate": case.COVARIATE[5:]}


@pytest.fixture(scope="module")
def fitted():
    model = case.for_particles(1)
    return sample(model, 2000), model


@pytest.mark.lengthy
def test_the_posterior_and_the_forecast_match_brute_force(fitted):
    (trace, model), brute = fitted, case.brute_force(1)
    for name in case.NAMES:
        oracle.assert_agree(chain_mean(trace["posterior"][name]), brute.mean(brute.p[name]), name)
    ahead = sve.forecast(trace, 2, future=LATER, model=model, random_seed=0)
    V = np.concatenate([trace["posterior"]["V"], ahead["V"]], axis=-1)
    for period in range(7):
        oracle.assert_agree(chain_mean(V[..., period]), brute.mean(brute.V[:, period]), period)
    for step in range(2):
        none = ahead["observations"][..., step] == 0
        oracle.assert_agree(chain_mean(none), brute.mean(np.exp(-brute.rates[:, 5 + step])))


@pytest.mark.lengthy
def test_the_evidence_and_a_backtest_match_brute_force(fitted):
    (trace, model), brute = fitted, case.brute_force(1)
    evidence = sve.log_evidence(trace, model=model, random_seed=0)
    oracle.assert_agree((evidence.value, evidence.mcse), brute.evidence)
    options = {"draws": 1000, "particles": 256, "model": model, "random_seed": 0}
    tested = sve.backtest(trace, [np.nan, 1], future=LATER, **options).isel(time=1)
    chance, error = brute.mean(stats.poisson.pmf(1, brute.rates[:, 6]))
    found = tested["log_density"].item(), tested["log_density_mcse"].item()
    oracle.assert_agree(found, (np.log(chance), error / chance))


@pytest.mark.lengthy
def test_the_multilevel_estimate_matches_brute_force_on_workers_and_on_dask():
    cloudpickle.register_pickle_by_value(case)
    call = {"levels": 2, "base_level": 0, "chains": 1, "progressbar": False, "random_seed": 0}
    result, brute = sve.sample_multilevel(case.for_particles, **call), case.brute_force(2)
    for name, row in result.summary().iterrows():
        oracle.assert_agree((row["mean"], row["mcse"]), brute.mean(brute.p[name]), name)
    square = result.expectation(lambda draws: draws["V"] ** 2)
    for period in range(5):
        found = square.value[period].item(), square.mcse[period].item()
        oracle.assert_agree(found, brute.mean(brute.V[:, period] ** 2), period)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        again = sve.sample_multilevel(case.for_particles, executor=client, **call)
    assert again.summary().equals(result.summary())


@pytest.mark.lengthy
def test_coupled_chains_match_brute_force():
    traces = [sample(case.for_particles(*given), 1500) for given in [(0, None), (1, "max")]]
    square, brute = (
        sve.combine_levels(traces).expectation(lambda x: x["V"] ** 2),
        case.brute_force(1),
    )
    oracle.assert_agree((square.value[1], square.mcse[1]), brute.mean(brute.V[:, 1] ** 2))


@pytest.mark.lengthy
def test_spawned_chains_give_the_same_draws():
    model = case.for_particles(1)
    here, there = (sample(model, 5, tune=5, cores=n, mp_ctx="spawn")["posterior"] for n in (1, 2))
    np.testing.assert_array_equal(here["V"], there["V"])


def small(drift=lambda x: -0.3 * x, start=0.5, kernel=lambda t: pt.exp(-t), shift=0.0):
    with pm.Model() as model:
        equation = sve.VolterraEquation(start=start, drift=drift, diffusion=0.4, kernel=kernel)
        offsets = case.COVARIATE[:5] + shift * np.eye(5)[-1]
        sve.sve_state_space(
            case.COUNTS,
            equation=equation,
            observation=lambda V: pm.Poisson.dist(pt.exp(V + offsets)),
        )
    return model


@pytest.mark.lengthy
def test_a_trace_is_matched_to_its_equation():
    trace = sample(small(), 4, tune=0)
    sve.filter_health(trace, model=small(drift=lambda x: -x * 0.6 / 2))
    others = [
        {"drift": lambda x: -0.31 * x},
        {"drift": lambda x: -0.3 * pt.minimum(x, 50)},
        {"drift": lambda x: -0.3 * x + np.array([0, 0, 0, 0.01, 0])},
        {"start": 0.51},
        {"kernel": lambda t: pt.exp(-1.01 * t)},
        {"kernel": sve.RoughKernel()},
        {"shift": 0.01},
    ]
    for changes in others:
        with pytest.raises(ValueError, match="comes from another model"):
            sve.filter_health(trace, model=small(**changes))
    with pytest.raises(ValueError, match=r'for the 2 later.*wrap it in pm\.Data\("x"'):
        sve.forecast(trace, 2, model=small())


LAWS = {
    "binomial": (
        lambda V, c: pm.Binomial.dist(n=(6 + 4 * c).astype(int), logit_p=V),
        lambda y, V, c: stats.binom.pmf(y, (6 + 4 * c).astype(int), special.expit(V)),
    ),
    "zero-inflated": (
        lambda V, c: pm.ZeroInflatedPoisson.dist(psi=0.7, mu=pt.exp(V + c)),
        lambda y, V, c: 0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, np.exp(V + c)),
    ),
    "mixture": (
        lambda V, c: pm.NormalMixture.dist([0.3, 0.7], pt.stack([V + c, 2 * V], axis=-1), [1, 3]),
        lambda y, V, c: 0.3 * stats.norm.pdf(y, V + c) + 0.7 * stats.norm.pdf(y, 2 * V, 3),
    ),
    "skewed": (
        lambda V, c: pm.SkewNormal.dist(alpha=c, mu=1, sigma=pt.exp(V)),
        lambda y, V, c: stats.skewnorm.pdf(y, c, 1, np.exp(V)),
    ),
}


@pytest.mark.lengthy
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.filterwarnings("ignore:Numba will use object mode to run skewnormal")
def test_a_law_that_differs_by_period_is_one_law_everywhere(name):
    """The state is known, so the filter, the model and the draws each have a closed form."""
    (law, density), c, V = LAWS[name], case.COVARIATE[:5], 0.2 * np.arange(1, 6)
    with pm.Model() as model:
        equation = sve.VolterraEquation(
            start=0, drift=0.2, diffusion=0, kernel=sve.RoughKernel(0.5)
        )
        sve.sve_state_space(
            case.COUNTS, equation=equation, observation=lambda V: law(V, c), level=0
        )
    wanted = np.nan_to_num(np.log(density(case.COUNTS, V, c))) * np.isfinite(case.COUNTS)
    run = sve.ParticleFilter(model, particles=3).run(random_seed=0)
    np.testing.assert_allclose(run.increments, wanted, atol=1e-6)
    logp = model.compile_logp(model["observations"], mode="FAST_COMPILE")
    assert logp({"sve_increments": np.zeros(5)}) == pytest.approx(wanted.sum())
    drawn, seen = pm.draw(model["observations"], 1000, random_seed=0), np.isfinite(case.COUNTS)
    grid = (np.arange(100) if drawn.dtype.kind == "i" else np.arange(-40, 40, 0.01))[:, None]
    masses = density(grid, V, c)[:, seen]
    oracle.assert_agree(oracle.mean_and_error(drawn), (np.average(grid + 0 * masses, 0, masses), 0))


@pytest.mark.parametrize(
    "symbolic, numeric",
    [
        (lambda x: pt.exp(x) + pt.log(x), lambda x: np.exp(x) + np.log(x)),
        (lambda x: pt.tanh(x) * pt.log1p(x), lambda x: np.tanh(x) * np.log1p(x)),
        (lambda x: pt.log(1 + pt.exp(x)), lambda x: np.logaddexp(0, x)),
        (
            lambda x: pt.switch(x > 1, x**3, pt.sigmoid(x)),
            lambda x: np.where(x > 1, x**3, special.expit(x)),
        ),
    ],
)
def test_compiled_functions_are_accurate_for_any_state(symbolic, numeric):
    inputs = [pt.dscalar() for _ in range(4)]
    function = ScalarFunction(inputs, symbolic(inputs[0]), varying=(0,))
    sizes = np.append(np.geomspace(1e-12, 2000, 124), [0, 1e305, np.inf, np.nan])
    for x in np.concatenate([sizes, -sizes]).reshape(-1, 16):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(
                function.values([x, 0, 0], np.zeros(1)), numeric(x), rtol=1e-9
            )


def test_an_exploding_equation_has_likelihood_zero():
    run = sve.ParticleFilter(small(drift=lambda x: pt.log(-x)), particles=16).run(random_seed=0)
    assert run.log_likelihood == -np.inf


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({}, {"lam": 0.3}, r"replaces the square-root equation that \['lam'\]"),
        ({}, {"kernel": sve.RoughKernel()}, r"\['kernel'\] belong"),
        ({}, {"equation": "mine"}, "must be a VolterraEquation"),
        ({"start": np.ones(2)}, {}, "one series. Give a scalar"),
        ({"drift": lambda x: np.ones(4) - x}, {}, r"shape \(4,\), and the state has \(5,\)"),
        ({"drift": lambda x: np.ones((2, 1)) - x}, {}, "For several series, use prior"),
        ({"drift": lambda x: pt.roll(x, 1)}, {}, "element by element"),
        ({"kernel": lambda t: np.ones((2, 1)) / t}, {}, "several kernels"),
        ({}, {"observation": lambda V: pm.Normal.dist(V, np.ones(4))}, "each of the 5 periods"),
        ({}, {"observation": lambda V: pm.Normal.dist(V.cumsum(), np.ones(5))}, "on its own"),
        (
            {},
            {"observation": lambda V: pm.Normal.dist(V + case.COUNTS)},
            "NaN, first at position 2",
        ),
        (
            {},
            {"observation": lambda V: pm.Normal.dist(V + case.COUNTS * 0, 1)[::-1]},
            "distribution",
        ),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_alone(changes, options, message):
    terms = {"start": 0.0, "drift": 0.0, "diffusion": 1.0, "kernel": sve.RoughKernel()} | changes
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        sve.sve_state_space(case.COUNTS, **{"equation": sve.VolterraEquation(**terms)} | options)
    assert not model.named_vars


def test_an_impossible_count_is_named_and_the_drift_is_not_blamed():
    equation = sve.VolterraEquation(
        start=0.0, drift=lambda x: -x, diffusion=0.3, kernel=sve.RoughKernel()
    )
    with pm.Model() as model:
        sve.sve_state_space(
            [2, 0, -1, 3], equation=equation, observation=lambda V: pm.Poisson.dist(pm.math.exp(V))
        )
    with pytest.raises(ValueError, match="The value -1 at position 2 has zero likelihood"):
        sample(model, 2, tune=0, chains=1)
