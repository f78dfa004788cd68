"""VolterraEquation.prior, as a building block of any PyMC model."""

import case
import cloudpickle
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import LOG_TRUTH, RETURNS, build, chain_mean, groups, make_trace
from scipy import stats

import pymc_sve as sve

QUIET = {"progressbar": False, "random_seed": 0}
# These graphs are run a few times only, so compiling them would not pay.
PYTHON = "FAST_COMPILE"


def linear(**changes):
    terms = {"start": 0.0, "drift": lambda x: -0.3 * x, "diffusion": 0.5}
    return sve.VolterraEquation(**terms | {"kernel": sve.RoughKernel(0.2)} | changes)


def path_for(model, noise, name="x"):
    return model[name].eval({model[f"{name}_noise"]: noise}, mode=PYTHON)


@pytest.mark.parametrize("level, at", [(0, "start"), (2, "end")])
def test_the_path_is_the_direct_sum(level, at):
    with pm.Model() as model:
        case.equation(0.15, 0.8, 0.7, case.COVARIATE).prior("x", shape=7, level=level, at=at)
    noise = np.random.default_rng(0).normal(size=7 << level)
    states = case.direct_sum(0.15, 0.8, 0.7, noise[None] / 2 ** (level / 2), level)[0]
    wanted = states[:-1] if at == "start" else states[1:]
    np.testing.assert_allclose(path_for(model, noise), wanted, atol=1e-5)


@pytest.mark.parametrize("kernel", [sve.RoughKernel(0.2), sve.RoughKernel(0.5), sve.PowerKernel()])
def test_with_the_log_models_drift_it_is_that_models_euler_path(kernel):
    p, w = LOG_TRUTH, oracle.increments(np.random.default_rng(0), 1, len(RETURNS), 1)[0]
    _, sv = build(function=sve.sve_log_volatility, kernel=kernel, scheme="euler", **p)
    with pm.Model() as model:
        sve.VolterraEquation(
            start=np.log(p["V0"]),
            drift=lambda x: p["lam"] * (np.log(p["theta"]) - x),
            diffusion=p["nu"],
            kernel=kernel,
            scheme="euler",
        ).prior("x", shape=len(RETURNS), level=1, at="end")
    V = sv.V.eval({sv.increments: w}, mode=PYTHON)
    np.testing.assert_allclose(np.exp(path_for(model, w * 2**0.5)), V, rtol=1e-8)


def test_a_drift_may_use_pytensors_compound_functions():
    with pm.Model() as model:
        scale = pm.Data("scale", 2.0)
        linear(drift=lambda x: pt.logaddexp(x, 0) - pt.logaddexp(scale, x)).prior("x", shape=9)
        linear(drift=lambda x: pt.log((pt.exp(x) + 1) / (pt.exp(x) + np.e**2))).prior("y", shape=9)
    noise = np.random.default_rng(0).normal(size=36)
    np.testing.assert_allclose(path_for(model, noise), path_for(model, noise, "y"))
    slopes = (
        pytensor.grad(model[name].sum(), rv).eval({rv: noise}, mode=PYTHON)
        for name, rv in zip("xy", model.free_RVs, strict=True)
    )
    np.testing.assert_allclose(*slopes)


@pytest.mark.parametrize("own_kernel", [False, True])
def test_each_series_has_its_own_parameters(own_kernel):
    H, lam, start = np.array([0.1, 0.4]), np.array([0.2, 0.9, 0.5]), np.arange(6.0).reshape(3, 2)

    def made(H, lam, start):
        kernel = (lambda t: t ** (H - 0.5)) if own_kernel else sve.RoughKernel(H)
        return linear(start=start, drift=lambda x: -lam * x + case.COVARIATE, kernel=kernel)

    noise = np.random.default_rng(0).normal(size=(3, 2, 14))
    with pm.Model() as model:
        H_column = H[:, None] if own_kernel else H
        made(H_column, lam[:, None, None], start).prior("x", shape=(3, 2, 7), level=1)
        made(H[1], lam[2], start[2, 1]).prior("last", shape=7, level=1)
        made(H[0], lam[1], start[1, 0]).prior("middle", shape=7, level=1)
    together = path_for(model, noise)
    np.testing.assert_allclose(together[2, 1], path_for(model, noise[2, 1], "last"))
    np.testing.assert_allclose(together[1, 0], path_for(model, noise[1, 0], "middle"))


@pytest.mark.parametrize("own_kernel, level", [(False, 0), (True, 1)])
@pytest.mark.lengthy
def test_gradients_are_the_finite_differences(own_kernel, level):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, 7))
    with pm.Model() as model:
        H, lam = pm.Uniform("H", 0.05, 0.5), pm.HalfNormal("lam", 0.5, shape=(2, 1))
        by_period, sd = pm.Normal("by_period", shape=7), pm.HalfNormal("sd")
        equation = sve.VolterraEquation(
            start=pm.Normal("start", shape=2),
            drift=lambda x: -lam * pt.tanh(x) + by_period,
            diffusion=lambda x: sd * pt.sqrt(1 + 0.1 * x**2),
            kernel=(lambda t: t ** (H - 0.5) * pt.exp(-t / 9))
            if own_kernel
            else sve.RoughKernel(H),
        )
        guess = {"guess": y, "guess_sd": sd} if own_kernel else {}
        pm.Normal("y", equation.prior("x", shape=y.shape, level=level, **guess), sd, observed=y)
        ahead = equation.conditional("ahead", 2, drift=lambda x: -lam * x)
        pm.Normal("later", ahead, observed=y[:, :2])
    point = {rv.name: rng.normal(0, 0.5, rv.type.shape) for rv in model.value_vars}
    logp = model.compile_logp(mode=PYTHON)
    differences = []
    for name, values in point.items():
        for index in np.ndindex(values.shape):
            step = np.zeros(values.shape)
            step[index] = 1e-4
            higher, lower = (logp(point | {name: values + sign * step}) for sign in (1, -1))
            differences.append((higher - lower) / 2e-4)
    np.testing.assert_allclose(model.compile_dlogp(mode=PYTHON)(point), differences, atol=1e-4)


def test_a_guess_changes_the_coordinates_and_not_the_law():
    guess = np.array([1.0, -2.0, np.nan, 3.0])
    with pm.Model() as model:
        plain = linear().prior("plain", shape=(2000, 4), level=1)
        x = linear().prior("x", shape=(2000, 4), level=1, guess=guess, guess_sd=0.3)
    noise, *paths = pm.draw([model["x_noise"], x, plain], random_seed=0, mode=PYTHON)
    assert abs(noise.mean(axis=0)).max() > 1
    for power in (1, 2):
        oracle.assert_agree(*(oracle.mean_and_error(path[:, 1:] ** power) for path in paths))
    # With no noise and a precise guess, the path goes through the guess.
    with pm.Model() as model:
        linear().prior("x", shape=4, level=0, guess=guess, guess_sd=1e-6)
    np.testing.assert_allclose(path_for(model, np.zeros(4))[[0, 1, 3]], [0, -2, 3], atol=1e-6)


def counts_model(level, **options):
    with pm.Model() as model:
        H, lam, b = case.priors()
        equation = case.equation(H, lam, b, case.COVARIATE[:5])
        x = equation.prior("x", shape=5, level=level, at="end", **options)
        seen = np.flatnonzero(np.isfinite(case.COUNTS))
        pm.Poisson("y", pt.exp(x + b * case.COVARIATE[:5])[seen], observed=case.COUNTS[seen])
    return model, equation


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "sampler, options",
    [("pymc", {}), ("nutpie", {"guess": np.log(case.COUNTS + 1), "guess_sd": 0.6})],
)
def test_nuts_and_its_forecast_match_brute_force(sampler, options):
    cloudpickle.register_pickle_by_value(case)
    (model, equation), brute = counts_model(1, **options), case.brute_force(1)
    with model:
        # Spawned chains get the model as a pickle.
        where = {"cores": 2, "mp_ctx": "spawn"} if sampler == "pymc" else {"cores": 1}
        trace = pm.sample(2000, tune=500, chains=2, nuts_sampler=sampler, **where, **QUIET)
        later = case.equation(*(model[name] for name in case.NAMES), case.COVARIATE[5:])
        equation.conditional("ahead", 2, drift=later.drift)
        ahead = pm.sample_posterior_predictive(trace, var_names=["ahead"], **QUIET)
    for name in case.NAMES:
        oracle.assert_agree(chain_mean(trace["posterior"][name]), brute.mean(brute.p[name]), name)
    x = np.concatenate([trace["posterior"]["x"], ahead["posterior_predictive"]["ahead"]], axis=-1)
    for period, power in np.ndindex(7, 2):
        wanted = brute.mean(brute.V[:, period] ** (power + 1))
        oracle.assert_agree(chain_mean(x[..., period] ** (power + 1)), wanted, period)


@pytest.mark.lengthy
def test_advi_finds_the_mean_of_a_gaussian_posterior():
    y, sd = np.array([1.0, 2.0, 1.5, -1.0]), 0.7
    with pm.Model() as model:
        pm.Normal(
            "y", linear(scheme="euler").prior("x", shape=4, level=0, at="end"), sd, observed=y
        )
        fitted = pm.fit(20_000, obj_optimizer=pm.adam(learning_rate=0.002), **QUIET)
    p = {"V0": 1.0, "theta": 1.0, "lam": 0.3, "nu": 0.5, "scheme": "euler"}
    loadings = np.log(oracle.direct_sum(p, oracle.rough(0.2), np.eye(4), 0)[0]).T
    wanted = np.linalg.solve(np.eye(4) + loadings.T @ loadings / sd**2, loadings.T @ y / sd**2)
    # Adam's own jitter at this rate is about 0.03, and the means are up to 1.4.
    np.testing.assert_allclose(fitted.mean.eval(), wanted, atol=0.12)
    assert model.free_RVs == [model["x_noise"]]


@pytest.mark.parametrize("at", ["start", "end"])
def test_conditional_remembers_the_whole_path(at):
    noise, equation = np.random.default_rng(0).normal(size=(2, 400)), linear(start=np.array([1, 2]))
    with pm.Model(coords={"series": ["a", "b"], "day": range(40)}) as model:
        x = equation.prior("x", dims=("series", "day"), level=1, at=at)
        equation.prior("whole", shape=(2, 200), level=1, at=at)
        with pytest.raises(ValueError, match=r"given= must be one of \['"):
            equation.conditional("ahead", 160)
        ahead = equation.conditional("ahead", 160, given=x)
    given = {model["x_noise"]: noise[:, :80], model["ahead_noise"]: noise[:, 80:]}
    wanted = path_for(model, noise, "whole")[:, 40:]
    # The two grids have their own fits of the kernel, each good to 2e-5.
    np.testing.assert_allclose(ahead.eval(given, mode=PYTHON), wanted, atol=4e-5)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param(None, marks=pytest.mark.lengthy)])
def test_conditional_goes_on_from_the_fitted_past_or_refuses(mode):
    options = {"compile_kwargs": {"mode": mode}, "random_seed": 0}
    with pm.Model():
        level = pm.Data("level", 4.0)
        equation = linear(start=4.0, drift=lambda x: level - x, kernel=sve.RoughKernel(None))
        equation.prior("x", shape=3)
        drawn = pm.sample_prior_predictive(20, **options)
        stored = {
            "posterior": groups(drawn)["prior"],
            "constant_data": groups(drawn)["constant_data"],
        }
        equation.conditional("ahead", 2)

        def ahead(*lacking):
            trace = make_trace(stored | {"posterior": stored["posterior"].drop_vars(lacking)})
            found = pm.sample_posterior_predictive(
                trace, var_names=["ahead"], progressbar=False, **options
            )
            return found["posterior_predictive"]["ahead"]

        assert abs(ahead().median() - 4) < 1  # Over this prior of H, the variance has no mean.
        for name in ("x_noise", "x_H"):
            with pytest.raises(ValueError, match="would be drawn again"):
                ahead(name)
        pm.set_data({"level": 0.0})
        with pytest.raises(ValueError, match=r"\['level'\] changed after the fit"):
            ahead()


@pytest.mark.parametrize("level", [0, 2])
def test_a_trace_of_another_scheme_or_level_is_not_continued(level):
    options = {"compile_kwargs": {"mode": PYTHON}, "random_seed": 0}
    with pm.Model():
        linear(scheme="euler").prior("x", shape=3, level=level)
        trace = make_trace({"posterior": groups(pm.sample_prior_predictive(2, **options))["prior"]})

    def continued(equation, **given):
        with pm.Model():
            equation.prior("x", shape=3, **given)
            equation.conditional("ahead", 2)
            pm.sample_posterior_predictive(trace, var_names=["ahead"], progressbar=False, **options)

    continued(linear(scheme="euler"), level=level)
    with pytest.raises(ValueError, match=f'with level={level}.*scheme="euler"'):
        continued(linear())


DAYS = pd.bdate_range("2024-01-01", periods=5)


@pytest.mark.parametrize("days", [DAYS, DAYS.date, DAYS.to_period("D"), DAYS.strftime("%Y-%m-%d")])
def test_dates_must_be_the_last_dim_and_run_forwards(days):
    with pm.Model(coords={"day": days, "back": days[::-1], "asset": ["a", "b"]}):
        with pytest.raises(ValueError, match=r"dims=\('asset', 'day'\)"):
            linear().prior("x", dims=("day", "asset"))
        with pytest.raises(ValueError, match="oldest first"):
            linear().prior("x", dims="back")
        assert linear().prior("x", dims=("asset", "day")).type.shape == (2, 5)


def in_drift(rain):
    linear(drift=lambda x: -x + rain).prior("x", dims="day")


USES = {
    "a drift": lambda rain: linear(drift=rain).prior("x", dims="day"),
    "inside a drift": in_drift,
    "with a coefficient": lambda rain: in_drift(pm.Normal("b") * rain),
    "pm.Data": lambda rain: in_drift(pm.Data("rain", rain)),
    "a guess": lambda rain: linear().prior("x", dims="day", guess=rain, guess_sd=1),
    "r": lambda rain: sve.sve_log_volatility(pd.Series(RETURNS, DAYS), r=pm.Normal("b") * rain),
    "an observation": lambda rain: sve.sve_state_space(
        pd.Series(RETURNS, DAYS), observation=lambda V: pm.Normal.dist(V + rain)
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.lengthy
def test_a_covariate_goes_by_its_dates(use):
    def densities(given):
        with pm.Model(coords={"day": DAYS}) as model:
            USES[use](given)
        point = {name: x + 0.1 for name, x in model.initial_point().items()}
        outputs = [model.logp(), *model.replace_rvs_by_values(model.deterministics[-2:])]
        return np.hstack(model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON)(point))

    rain = pd.Series([0.0, 1, 0, 2, 5], DAYS)
    by_position = densities(rain.to_numpy())
    for given in (rain[::-1], rain.shift(16, "h")):
        np.testing.assert_allclose(densities(given), by_position)
    assert not np.allclose(densities(rain[::-1].to_numpy()), by_position)
    with pytest.raises(ValueError, match=r"no value in \d period.* 2024-01-01"):
        densities(rain.shift(7, "D"))


def test_a_prior_that_leaves_the_kernels_domain_is_refused():
    with pm.Model():
        with pytest.raises(ValueError, match=r"H must be above 0.*1\d\.\d% of its prior"):
            linear(kernel=sve.RoughKernel(pm.Normal("H", 0.1, 0.1))).prior("x", shape=5)
        steep = pm.Uniform("steep", -0.6, 0)
        with pytest.raises(ValueError, match=r"draws from its priors.*not square integrable"):
            linear(kernel=lambda t: t**steep).prior("x", shape=5)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param(None, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("drift", [lambda x: x**3, lambda x: -9 * pt.sqrt(x)], ids=["vast", "NaN"])
def test_an_exploded_path_has_density_zero_and_is_warned_of_when_drawn(drift, mode):
    with pm.Model() as model:
        x = linear(start=3.0, drift=drift).prior("x", shape=12, level=0)
        pm.Poisson("y", pt.exp(x), observed=np.arange(12))
    assert model.compile_logp(mode=mode)({"x_noise": np.zeros(12)}) == -np.inf
    with pytest.warns(UserWarning, match="Some drawn paths explode"):
        drawn = pm.draw(x, random_seed=0, mode=mode)
    assert drawn[0] == 3 and drawn[-1] == np.inf and not np.isnan(drawn).any()


def test_a_kernel_outside_its_domain_or_unmatched_has_density_zero():
    with pm.Model() as model:
        H, pace = pm.Normal("H", 0.2, 0.01), pm.Normal("pace", 0, 0.001)
        linear(kernel=sve.RoughKernel(H)).prior("x", shape=40)
        linear(kernel=lambda t: pt.exp(-t / 9) * pt.cos(pace * t)).prior("y", shape=40)
    logp, point = model.compile_logp(mode=PYTHON), model.initial_point()
    priors = stats.norm.logpdf(0, scale=[0.01, 0.001]).sum()
    assert logp(point) == pytest.approx(320 * stats.norm.logpdf(0) + priors)
    assert logp(point | {"H": 1.1}) == logp(point | {"pace": 2.0}) == -np.inf


@pytest.mark.parametrize(
    "changes, arguments, message",
    [
        ({"drift": lambda x: x.mean(axis=-1, keepdims=True) - x}, {}, "element by element"),
        ({"drift": lambda x: x[::-1]}, {}, "element by element"),
        ({"diffusion": lambda x: pt.cumsum(x, axis=-1)}, {}, "diffusion applies Cum"),
        ({"drift": lambda x: np.ones(2) * x}, {}, r"shape \(1, 2\).*lam\[:, None\]"),
        ({"drift": lambda x: np.ones((3, 1, 1)) * x}, {}, "more axes than the state"),
        ({"drift": lambda x: x if x > 0 else -x}, {}, "pt.switch in place of `if`"),
        ({"drift": lambda x: pm.Normal("inner") * x}, {}, r"creates \['inner'\]"),
        ({"drift": lambda x: pm.Normal.dist() * x}, {}, "not part of this model"),
        ({"drift": lambda x: None}, {}, "must be a number or a PyMC expression"),
        ({"drift": np.array([0, 1, np.nan, 1, 1])}, {}, "NaN, first at position 2"),
        ({"start": np.ones(5)}, {}, r"start has the shape \(5,\)"),
        ({"start": np.nan}, {}, "start must be finite"),
        ({"kernel": "rough"}, {}, "kernel must be"),
        (
            {"kernel": lambda t: pt.exp(-t / 10) * pt.cos(t)},
            {"level": 0},
            r"cannot match.*error is \d+",
        ),
        ({"kernel": lambda t: pt.exp(-t / t.max())}, {}, "treat each on its own"),
        ({"kernel": lambda t: t**-1.2}, {}, "not square integrable"),
        ({"kernel": lambda t: pt.sqrt(3 - t)}, {}, "not finite at t = 3"),
        ({"kernel": lambda t: np.ones((3, 1)) / (1 + t)}, {}, "at one lag, has the shape"),
        ({}, {"shape": None}, "Give the path's shape"),
        ({}, {"shape": (2, 0)}, "at least 1"),
        ({}, {"dims": "day"}, r"no dims \['day'\]"),
        ({}, {"level": -1}, "level must be at least 0"),
        ({"kernel": lambda t: t**-0.7}, {}, r"t\*\*-0.7 .*not square integrable"),
        ({"kernel": lambda t: pt.exp(-t) / pt.sqrt(t)}, {}, "not square integrable"),
        ({}, {"shape": (10**6, 10**4)}, "of memory.*fewer series"),
        ({"scheme": "hybrid"}, {}, 'scheme must be "matched" or "euler"'),
        ({}, {"at": "middle"}, "at must be"),
        ({}, {"guess": np.ones(5)}, "both guess and guess_sd"),
        ({}, {"guess": np.ones(4), "guess_sd": 1}, r"guess has the shape \(4,\)"),
        ({}, {"guess": 1, "guess_sd": 0}, "guess_sd must be positive"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_alone(changes, arguments, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        linear(**{"kernel": sve.RoughKernel(None)} | changes).prior(
            "x", **{"shape": (2, 5)} | arguments
        )
    assert not model.named_vars


def test_misuse_is_sent_the_right_way():
    with pm.Model() as model:
        data = pm.Data("data", np.ones(5))
        equation = linear(drift=lambda x: data - x)
        with pytest.raises(ValueError, match="Call its prior first"):
            equation.conditional("ahead", 5)
        x = equation.prior("x", shape=5)
        with pytest.raises(ValueError, match=r"values for each fitted period.*drift="):
            equation.conditional("ahead", 5)
        with pytest.raises(ValueError, match=r"plain pm\.sample"):
            sve.ParticleMetropolis()
    # PyTensor's error for a backend that lacks an operation quotes this.
    assert "not for JAX" in pytensor.dprint(x, file="str")
    pm.set_data({"data": np.ones(9)}, model=model)
    with pytest.raises(ValueError, match="changed its length"):
        pytensor.function([model["x_noise"]], x, mode=PYTHON)(np.zeros(20))
