"""The automatic twist: exact for a linear equation, unbiased for any, and quiet where it can be."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import chain_mean, sample
from scipy import special, stats

import pymc_sve as sve
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target
from pymc_sve._numerics.filter.training import train_twist
from pymc_sve._numerics.proposals.twists import UNTRAINED
from pymc_sve._sampler.chain import Chain
from pymc_sve._sampler.particles import AUTOMATIC
from pymc_sve._sampler.warmup import Warmup, about, initial_tuning

pytestmark = pytest.mark.lengthy

H, START, MEAN, LAM, NU = 0.2, 296.5, 296.0, 0.4, 0.7
TEMPERATURES = MEAN + np.random.default_rng(0).normal(0, 0.7, 40)
TEMPERATURES[[0, 7, 39]] = TEMPERATURES[20:29] = np.nan


def direct_sum(start, drift, diffusion, w, level):
    """x after each period."""
    d, (count, steps) = 2.0**-level, w.shape
    K = oracle.matched_rough(H, steps, d)[::-1]
    x, z = np.full((count, steps + 1), float(start)), np.empty((count, steps))
    for k in range(steps):
        z[:, k] = drift(x[:, k]) * d + diffusion(x[:, k]) * w[:, k]
        x[:, k + 1] += z[:, : k + 1] @ K[steps - k - 1 :]
    return x[:, 2**level :: 2**level]


def coarsened(w, level):
    """A period's increments are reflected, so that its end weighs them as the level below would."""
    if level > 1:
        fine, coarse = (oracle.matched_rough(H, 2**k, 2.0**-k)[::-1] for k in (level, level - 1))
        mirror = stats.zscore(fine) - stats.zscore(coarse.repeat(2))
        reflection = np.eye(len(fine)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
        w = (w.reshape(-1, len(fine)) @ reflection).reshape(w.shape)
    return oracle.coarsen(w)


def normal_law(periods, level):
    """The linear equation's path is a linear map of its increments."""
    w = np.eye(1 + (periods << level))[:, 1:] * 2 ** (-level / 2)
    mean, *moved = direct_sum(START, lambda x: LAM * (MEAN - x), lambda x: NU, w, level)
    return mean, (moved - mean).T @ (moved - mean)


def kalman_increments(y, level, sigma):
    (mean, covariance), seen, logs = normal_law(len(y), level), np.isfinite(y), np.zeros(len(y))
    root = np.linalg.cholesky((covariance + sigma**2 * np.eye(len(y)))[np.ix_(seen, seen)])
    scores = np.linalg.solve(root, (y - mean)[seen])
    logs[seen] = stats.norm.logpdf(scores) - np.log(root.diagonal())
    return logs


def model_of(y, start, drift, diffusion, **options):
    with pm.Model() as model:
        options = {name: x() if name == "sigma" else x for name, x in options.items()}
        equation = sve.VolterraEquation(
            start=start, drift=drift, diffusion=diffusion, kernel=sve.RoughKernel(H)
        )
        sve.sve_state_space(y, equation=equation, **options)
    return model


def linear(y, **options):
    return model_of(y, START, lambda x: LAM * (MEAN - x), NU, **options)


def filter_of(model):
    structure = Structure(model)
    return structure.problem.make_filter(), structure.setting({})


@pytest.mark.parametrize("level, sigma", [(0, 0.3), (1, 1e-4), (3, 0.05)])
@pytest.mark.parametrize("is_own", [False, True])
def test_every_run_of_a_linear_equation_gives_the_kalman_likelihood(level, sigma, is_own):
    own, ready = {"observation": lambda V: pm.Normal.dist(V, sigma)}, {"sigma": lambda: sigma}
    filter_ = sve.ParticleFilter(
        linear(TEMPERATURES, level=level, **own if is_own else ready), particles=3
    )
    runs = [filter_.run(random_seed=seed) for seed in range(3)]
    assert np.ptp([run.log_likelihood for run in runs]) < 1e-5
    # The exponentials match the kernel to 2e-5.
    wanted = kalman_increments(TEMPERATURES, level, sigma)
    np.testing.assert_allclose(runs[0].increments, wanted, atol=1e-3)


def test_a_coupled_pair_gives_the_mean_of_its_two_likelihoods():
    y = TEMPERATURES[:12]
    filter_ = sve.ParticleFilter(linear(y, sigma=lambda: 0.02, coupling="mixture"), particles=3)
    levels = [kalman_increments(y, level, 0.02).sum() for level in (1, 2)]
    assert 0.02 < abs(levels[0] - levels[1]) < 3
    for seed in range(3):
        found = filter_.run(random_seed=seed).log_likelihood
        assert found == pytest.approx(special.logsumexp(levels, b=0.5), abs=1e-3)


def well(x):
    return 0.4 * (x - x**3)


# The drift, the diffusion, the law in PyMC and in SciPy, and the data.
HARD = {
    "heavy tails": (
        lambda x: -0.3 * x,
        lambda x: 0.4 + 0 * x,
        lambda V: pm.StudentT.dist(2, mu=V, sigma=0.2),
        lambda y, V: stats.t.logpdf(y, 2, V, 0.2),
        [0.2, 2.5, np.nan, 0.1],
    ),
    "zero counts in a double well": (
        well,
        lambda x: 0.5 + 0 * x,
        lambda V: pm.Poisson.dist(2 * pt.exp(V)),
        lambda y, V: stats.poisson.logpmf(y, 2 * np.exp(V.clip(-50, 20))),
        [0, 0, 5, 0],
    ),
    "a diffusion that nears zero, and bounded noise": (
        lambda x: 0.3 * (0.1 - x),
        lambda x: 0.6 * abs(x) ** 0.5,
        lambda V: pm.Uniform.dist(V - 0.2, V + 0.2),
        lambda y, V: stats.uniform.logpdf(y, V - 0.2, 0.4),
        [0.1, -0.1, np.nan, 0.5],
    ),
    "two peaks": (
        lambda x: -0.3 * x,
        lambda x: 0.6 + 0 * x,
        lambda V: pm.Normal.dist(V * V, 0.25),
        lambda y, V: stats.norm.logpdf(y, V * V, 0.25),
        [0.8, 0.9, 0.0, 1.1],
    ),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("level, coupling", [(0, None), (2, None), (1, "max"), (2, "mixture")])
def test_the_likelihood_and_the_path_are_unbiased(name, level, coupling, request):
    if (name, coupling) == ("zero counts in a double well", "max"):
        reason = "The maximum rewards exploding paths, and the twist seldom draws them."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    (drift, diffusion, law, density, y), rng = HARD[name], np.random.default_rng(0)

    def by_period(w, level):
        with np.errstate(all="ignore"):
            x = direct_sum(0.3, drift, diffusion, w, level)
            logs = np.where(np.isnan(y), 0.0, density(np.array(y), x))
        return np.where(np.abs(x) < 1e100, logs, -np.inf)

    def moments(logs, w):
        totals = w.reshape(len(w), len(y), -1).sum(axis=2)
        terms = [np.ones(len(w)), totals[:, 1], w[:, 0], w[:, -1] ** 2, np.abs(totals[:, 1]) > 1.5]
        return oracle.mean_and_error(np.exp(logs)[:, None] * np.column_stack(terms))

    w = oracle.increments(rng, 400_000, len(y), level)
    fine = by_period(w, level)
    coarse = by_period(coarsened(w, level), level - 1) if coupling else fine
    logs = np.logaddexp(fine.sum(axis=1), coarse.sum(axis=1)) - np.log(2)
    truth = moments(np.maximum(fine, coarse).sum(axis=1) if coupling == "max" else logs, w)
    options = {"observation": law, "level": level, "coupling": coupling}
    filter_, setting = filter_of(model_of(y, 0.3, drift, diffusion, **options))
    runs = list(filter_.runs([setting] * 4000, 7, rng))
    paths = [filter_.draw_increments(x, rng) if x.log_likelihood > -np.inf else w[0] for x in runs]
    oracle.assert_agree(moments([run.log_likelihood for run in runs], np.array(paths)), truth)


def simulated(drift, diffusion, periods=200):
    rng = np.random.default_rng(1)
    return direct_sum(0.3, drift, diffusion, oracle.increments(rng, 1, periods, 1), 1)[0], rng


def logs_of(filter_, setting, particles, count=60, **options):
    runs = filter_.runs([setting] * count, particles, np.random.default_rng(0), **options)
    return np.array([run.log_likelihood for run in runs])


@pytest.mark.parametrize(
    "law, draw",
    [
        (lambda V: pm.Poisson.dist(200 * pt.exp(V)), lambda x, rng: rng.poisson(200 * np.exp(x))),
        (
            lambda V: pm.StudentT.dist(3, mu=V, sigma=0.05),
            lambda x, rng: x + 0.05 * rng.standard_t(3, len(x)),
        ),
    ],
    ids=["counts", "heavy tails"],
)
def test_sixteen_particles_beat_a_thousand_on_precise_data(law, draw):
    y = draw(*simulated(lambda x: -0.3 * np.tanh(x), lambda x: 0.4))
    y = np.where(np.arange(len(y)) // 20 == 4, np.nan, y)
    parts = filter_of(model_of(y, 0.3, lambda x: -0.3 * pt.tanh(x), 0.4, observation=law, level=1))
    assert logs_of(*parts, 16, 1000).std() < min(0.5, logs_of(*parts, 1024, guided=False).std())


def test_training_drops_a_twist_that_does_harm():
    """Squares do not tell the two wells apart."""
    x, rng = simulated(well, lambda x: 0.3)
    options = {"observation": lambda V: pm.Normal.dist(V * V, 0.3), "level": 1}
    filter_, setting = filter_of(
        model_of(x * x + rng.normal(0, 0.3, len(x)), 0.3, well, 0.3, **options)
    )
    twist = train_twist(filter_, [setting] * 4, UNTRAINED, rng)
    trained = logs_of(filter_, setting, 32, coefficients=twist)
    plain = logs_of(filter_, setting, 32, guided=False)
    assert trained.mean() > plain.mean() - 1 - 4 * plain.std() / 30**0.5


def test_warm_up_gives_more_particles_where_the_filter_is_noisier():
    target = Target(Structure(linear(TEMPERATURES[:30], sigma=free_noise, level=1)))
    start = np.log([0.3])
    tuning = initial_tuning(target, about(target, start), AUTOMATIC)
    chain = Chain(target, start, tuning, False, np.random.default_rng(0))
    warmup = Warmup(chain, AUTOMATIC, warm=False)
    for _ in range(300):
        warmup.draw()
    precise, noisy = chain.tuning.particles_at(np.log([[0.02], [0.5]]))
    assert precise > 1.5 * noisy


def free_noise():
    return pm.LogNormal("sigma", -1.5, 1.5)


@pytest.fixture(scope="module")
def noise_posterior():
    """Most of it lies where the noise is small, and where the bootstrap filter fails."""
    grid = np.exp(-1.5 + 1.5 * stats.norm.ppf(np.arange(0.5, 400) / 400))
    logs = np.array([kalman_increments(TEMPERATURES[:30], 1, sigma).sum() for sigma in grid])
    return grid, logs


def test_the_posterior_its_evidence_and_its_predictions_are_the_exact_ones(noise_posterior):
    (grid, logs), y = noise_posterior, TEMPERATURES[:30]
    trace = sample(model := linear(y, sigma=free_noise, level=1), 1500)
    weights = special.softmax(logs)
    for share in (0.02, 0.15, 0.5, 0.97):
        last = np.searchsorted(weights.cumsum(), share)
        found = chain_mean(trace["posterior"]["sigma"] < np.sqrt(grid[last] * grid[last + 1]))
        oracle.assert_agree(found, (weights[: last + 1].sum(), 0), share)
    evidence = sve.log_evidence(trace, draws=1000, model=model, random_seed=0)
    oracle.assert_agree((evidence.value, evidence.mcse), (special.logsumexp(logs, b=1 / 400), 1e-3))
    table = sve.diagnose(trace, model=model)
    assert table.loc[["noise", "tails"], "passed"].all()

    posterior = trace["posterior"]
    lowest = float(posterior["sigma"].quantile(0.25))
    posterior["sigma"] = posterior["sigma"].where(
        posterior["sigma"] > lowest, posterior["sigma"].roll(draw=700).clip(min=lowest)
    )
    row = sve.diagnose(trace, model=model).loc["tails"]
    assert not row["passed"] and "lowest 2% of the draws of sigma" in row["finding"]


def test_a_backtest_of_precise_data_gives_the_kalman_scores_through_a_shock():
    y = np.append(TEMPERATURES[:30], [296.2, 295.7, 301.0, np.nan, 296.4])
    model = linear(y[:30], sigma=lambda: pm.Uniform("sigma", 0.01, 0.01001), level=1)
    options = {"draws": 8, "particles": 256, "model": model, "random_seed": 0}
    tested = sve.backtest(sample(model, 20, tune=20), y[30:], **options).isel(time=[0, 1, 2, 4])
    found = tested["log_density"].to_numpy(), tested["log_density_mcse"].to_numpy()
    assert found[1].max() < 0.1
    oracle.assert_agree(found, (kalman_increments(y, 1, 0.01)[[30, 31, 32, 34]], 2e-3))


def test_the_particles_follow_the_noise_or_the_fit_warns(noise_posterior):
    (grid, logs), model = noise_posterior, linear(TEMPERATURES[:30], sigma=free_noise, level=1)
    trace = sample(model, 1000, tune=500, step={"proposal": "bootstrap"})
    last = np.searchsorted((weights := special.softmax(logs)).cumsum(), 0.04)
    found = chain_mean(trace["posterior"]["sigma"] < np.sqrt(grid[last] * grid[last + 1]))
    assert found[1] < 0.015
    oracle.assert_agree(found, (weights[: last + 1].sum(), 0))
    with pytest.warns(UserWarning, match="noisy in about .* which the draws may leave out"):
        sample(model, 2, tune=500, chains=1, step={"proposal": "bootstrap", "particles": 160})
