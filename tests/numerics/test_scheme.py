import numba
import numpy as np
import oracle
import pytest
from scipy.integrate import quad
from scipy.signal import lfilter

from pymc_sve import PowerKernel, RoughKernel, simulate
from pymc_sve._equations.log import log_dynamics
from pymc_sve._equations.square_root import SquareRoot
from pymc_sve._model.parts.kernels import MOST_STEPS, make_grid
from pymc_sve._numerics.autocorrelation import autocorrelation_time
from pymc_sve._numerics.kernels.exponentials import (
    averaged_weights,
    decays,
    extend_memory,
    power_weights,
)
from pymc_sve._numerics.schemes import discretise
from pymc_sve._numerics.schemes.affine import LONG_RUN, pull_back, stationary
from pymc_sve._numerics.schemes.paths import solve
from pymc_sve._numerics.simd.lanes import WIDTH

CALM = {"V0": 1.5, "kappa": 0.4, "lam": 0.3, "nu": 0.15}
LOG = {"V0": 1.5, "theta": 0.7, "lam": 0.3, "nu": 0.15}
EULER = LOG | {"scheme": "euler"}
KERNELS = [(PowerKernel(H), oracle.power(H)) for H in (0, 0.1, 0.4, 0.499)]
KERNELS += [(RoughKernel(H), oracle.rough(H)) for H in (0.001, 0.1, 0.3, 0.5, 0.7, 0.99)]


def scheme_for(kernel, periods, level, values=CALM):
    part = log_dynamics(values.get("scheme", "means")) if "theta" in values else SquareRoot()
    numbers = {name: x for name, x in values.items() if name != "scheme"}
    grid = make_grid(periods, level, kernel, part.averages_kernel)
    return discretise(grid, part.numerics, numbers | vars(kernel))


@pytest.mark.parametrize("steps", [1, 7, 33, 1000, 160_000, MOST_STEPS])
def test_kernel_fit_is_accurate_at_every_lag(steps):
    rng = np.random.default_rng(steps)
    lags = np.unique(np.round(steps ** rng.random(2000)))
    for exponent in [-0.4999, 0.4999, *rng.uniform(-0.5, 0.5, 10)]:
        fitted = decays(steps) ** (lags[:, None] - 1) @ power_weights(steps, exponent)
        np.testing.assert_allclose(fitted, lags**exponent, rtol=2e-5 if exponent < 0 else 2e-6)
        averaged = decays(steps, averaged=True) ** (lags[:, None] - 1)
        means = oracle.power(exponent, 1.0)(lags, 1.0)[0]
        np.testing.assert_allclose(averaged @ averaged_weights(steps, exponent), means, rtol=2e-5)


@pytest.mark.parametrize("level", [0, 1, 2, 4])
@pytest.mark.parametrize("kernel, formula", KERNELS)
@pytest.mark.parametrize("values", [CALM, LOG, EULER], ids=["square-root", "log", "Euler's log"])
def test_path_equals_the_direct_sum(values, kernel, formula, level):
    w = oracle.increments(np.random.default_rng(level), 1, 60, level)
    path = solve(scheme_for(kernel, 60, level, values), w[0])
    for ours, direct in zip(path, oracle.direct_sum(values, formula, w, level), strict=False):
        np.testing.assert_allclose(ours, direct[0], atol=5e-5)


@pytest.mark.parametrize("seed", range(20))
def test_path_equals_the_direct_sum_for_random_parameters(seed):
    rng = np.random.default_rng(seed)
    values = dict(zip(CALM, rng.uniform(0.05, 1.2, 4), strict=True))
    (kernel, formula), level, periods = KERNELS[seed % 8], seed % 4, 1 + seed % 5
    w = oracle.increments(rng, 1, periods, level)
    path = solve(scheme_for(kernel, periods, level, values), w[0])
    np.testing.assert_allclose(
        path.V, oracle.direct_sum(values, formula, w, level)[0][0], atol=1e-4
    )


@pytest.mark.parametrize("kernel, formula", [KERNELS[2], KERNELS[5]])
@pytest.mark.parametrize("past, horizon", [(40, 3), (40, 400), (2, 100)])
@pytest.mark.parametrize("values", [CALM, LOG], ids=["square-root", "log"])
def test_memory_continues_the_path_on_a_longer_grid(values, kernel, formula, past, horizon):
    w = oracle.increments(np.random.default_rng(0), 1, past + horizon, 1)
    memory = solve(scheme_for(kernel, past, 1, values), w[0, : 2 * past]).memory
    memory = extend_memory(memory, 2 * past, 2 * (past + horizon), "theta" in values)
    onward = solve(scheme_for(kernel, past + horizon, 1, values), w[0, 2 * past :], memory)
    np.testing.assert_allclose(
        onward.V, oracle.direct_sum(values, formula, w, 1)[0][0, past:], atol=2e-4
    )


def test_a_pulled_back_form_is_the_path_without_noise():
    scheme, rng = scheme_for(RoughKernel(), 30, 0), np.random.default_rng(0)
    past, profile = solve(scheme, rng.standard_normal(20)), rng.random(6)
    forms, profiles = np.zeros((len(past.memory) + 1, WIDTH)), np.outer(profile, np.ones(WIDTH))
    numba.njit(lambda *arguments: pull_back(*arguments))(scheme, profiles, 6, forms, profiles[:0])
    form = forms[:, 0]
    ahead = np.r_[past.V[-1], solve(scheme, np.zeros(5), past.memory).V]
    assert form @ np.r_[past.memory, 1] == pytest.approx(profile @ ahead)


@pytest.mark.parametrize("values", [CALM, EULER], ids=["square-root", "log"])
def test_an_exploding_path_turns_infinite_and_never_nan(values):
    path = solve(scheme_for(PowerKernel(), 400, 0, values | {"lam": 30.0}), np.zeros(400))
    assert np.isfinite(path.V[0]) and np.isposinf(path.V[-1])
    assert not np.isnan(path[:3]).any()


@pytest.mark.parametrize("H", [0.05, 0.1, 0.3, 0.5])
@pytest.mark.parametrize("lam", [0.02, 0.15])
def test_at_level_zero_the_long_run_mean_variance_is_the_continuous_models(H, lam):
    # The variance of x is the integral of its spectrum, |(i frequency)^(H + 1/2) + lam|^-2 / pi.
    def by_log_frequency(u):
        return np.exp(u) / np.abs((1j * np.exp(u)) ** (H + 0.5) + lam) ** 2 / np.pi

    exact = quad(by_log_frequency, -40, 20, limit=200)[0] + np.exp(-40 * H) / (2 * H * np.pi)
    values = {"V0": 1.0, "theta": 1.0, "lam": lam, "nu": 1.0}
    found = {}
    for scheme in ("means", "euler"):
        law = stationary(scheme_for(RoughKernel(H), LONG_RUN, 0, values | {"scheme": scheme}), True)
        found[scheme] = 2 * law.mean + law.variance
    assert found["means"] == pytest.approx(exact, rel=0.01)
    assert H > 0.1 or found["euler"] < 0.85 * exact


@pytest.mark.parametrize("H", [0.1, 0.5])
def test_a_steps_leverage_has_the_mean_and_variance_of_an_ito_integral(H):
    scheme = scheme_for(RoughKernel(H), 1, 0, LOG | {"nu": 1.5})
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)
    _, leverage, variance = np.hstack([solve(scheme, [w])[:3] for w in nodes])
    assert shares @ leverage == pytest.approx(0, abs=1e-9)
    assert shares @ leverage**2 == pytest.approx(shares @ variance)
    assert scheme.coherence < 1


def test_a_constant_kernel_has_one_mode():
    constant, free = (make_grid(100, 3, PowerKernel(H)) for H in (0, None))
    assert len(constant.decays) == 1 < len(free.decays)


def test_simulated_data_have_the_models_distribution():
    values = {"V0": 2.0, "kappa": 0.5, "lam": 1.0, "nu": 0.5, "rho": -0.7, "r": 0.3}
    rng = np.random.default_rng(0)
    frames = np.array([simulate(2, **values, level=1, random_seed=rng) for _ in range(3000)])
    V, leverage, variance = oracle.direct_sum(
        values, oracle.power(), oracle.increments(rng, 10**5, 2, 1), 1
    )
    y = 0.3 - 0.7 * leverage + np.sqrt(0.51 * variance) * rng.standard_normal(V.shape)
    ours_y, ours_V, ours_volatility = frames.transpose(2, 0, 1)
    pairs = [
        (ours_y, y),
        (ours_y**2, y**2),
        (ours_y * ours_V, y * V),
        (ours_volatility**2, variance),
    ]
    for ours, direct in pairs:
        oracle.assert_agree(oracle.mean_and_error(ours), oracle.mean_and_error(direct))
    data = simulate(4000, **CALM, sigma=0.8, random_seed=rng)
    oracle.assert_agree(oracle.mean_and_error((data["observations"] - data["V"]) ** 2), (0.64, 0))


def test_autocorrelation_time_matches_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((2, 20_000, 30))
    times = autocorrelation_time(lfilter([1], [1, -0.8], noise, axis=1))
    oracle.assert_agree(oracle.mean_and_error(times), (1.8 / 0.2, 0))
    assert autocorrelation_time(np.ones((2, 50, 1))) == 50
