import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_sve._numerics.noise import (
    INDEPENDENT,
    draw_keys,
    fill_normals,
    lattice_strides,
    normal_quantile,
    uniform,
)
from pymc_sve._numerics.simd.elementary import exp, inverse_root, log, rough_inverse
from pymc_sve._numerics.simd.lanes import WIDTH, as_bits, load, store


@numba.njit
def logs_and_exps(x, logs, exps):
    for row in range(len(x)):
        store(logs, row, log(load(x, row)))
        store(exps, row, exp(load(x, row)))


def evaluate(values):
    x = np.resize(values, (-(-len(values) // WIDTH), WIDTH))
    logs, exps = np.empty_like(x), np.empty_like(x)
    logs_and_exps(x, logs, exps)
    return logs.ravel()[: len(values)], exps.ravel()[: len(values)]


@numba.njit
def fill(periods, key, first, strides):
    for period in range(len(periods)):
        fill_normals(periods[period], len(periods[period]), key, period, first, strides)


@numba.njit
def to_quantiles(rows):
    for row in range(len(rows)):
        store(rows, row, normal_quantile(as_bits(load(rows, row))))


def drawn(periods, strides, first=0, seed=0):
    """Standard normals over (period, step, lane)."""
    increments = np.empty((periods, 4, WIDTH))
    fill(increments, draw_keys(1, np.random.default_rng(seed))[0], first, strides)
    return 2 * increments


@pytest.fixture(scope="module")
def normals():
    return drawn(100_000, INDEPENDENT)


def test_log_matches_numpy():
    rng = np.random.default_rng(1)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 5000), rng.uniform(0.5, 2, 5000), [1.0]])
    np.testing.assert_allclose(evaluate(x)[0], np.log(x), rtol=1e-13, atol=1e-15)


def test_exp_matches_numpy_and_is_zero_for_dead_weights():
    x = np.random.default_rng(2).uniform(-299, 50, 10_000)
    np.testing.assert_allclose(evaluate(x)[1], np.exp(x), rtol=1e-12)
    assert not evaluate(np.array([-np.inf, np.nan, -1e9, -301]))[1].any()


def test_rough_inverses_are_as_near_as_they_say():
    @numba.njit
    def invert(x, inverses, roots):
        for row in range(len(x)):
            store(inverses, row, rough_inverse(load(x, row)))
            store(roots, row, inverse_root(load(x, row)))

    x = np.geomspace(1e-250, 1e250, 1000 * WIDTH).reshape(-1, WIDTH)
    invert(x, inverses := np.empty_like(x), roots := np.empty_like(x))
    assert np.all((x * inverses > 0.997) & (x * inverses <= 1))
    np.testing.assert_allclose(roots, x**-0.5, rtol=1e-5)


def test_normals_have_the_right_shape_and_tails(normals):
    x = normals.ravel()
    assert stats.kstest(x, "norm").pvalue > 1e-3
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 181), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(x)
    assert stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > 1e-3
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(x**power) - moment) < 4 * np.sqrt(variance / len(x))


@pytest.mark.parametrize("axis, lag", [(0, 1), (1, 1), (1, 2), (2, 1), (2, 8)])
def test_neighbouring_normals_are_independent(normals, axis, lag):
    cells = (stats.norm.cdf(np.moveaxis(normals[:30_000], axis, 0)) * 16).astype(int)
    usable = len(cells) // (2 * lag) * 2 * lag
    pairs = cells[:usable].reshape(-1, 2, lag, *cells.shape[1:])
    counts = np.bincount((16 * pairs[:, 0] + pairs[:, 1]).ravel(), minlength=256)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_quantiles_match_scipy_to_the_last_fraction():
    rng = np.random.default_rng(4)
    lower = np.append(np.floor(2.0 ** rng.uniform(0, 51, 2000 * WIDTH - 1)), 0).reshape(-1, WIDTH)
    bits = lower.astype(np.uint64) << np.uint64(12)
    for rows, sign in [(bits.view(float), 1), ((~bits).view(float), -1)]:
        to_quantiles(rows)
        np.testing.assert_allclose(rows, sign * special.ndtri((lower + 0.5) / 2**52), atol=2e-9)


@pytest.mark.parametrize("strides", [INDEPENDENT, lattice_strides(48)])
def test_a_particles_noise_can_be_drawn_again_and_keys_are_independent(strides):
    first = drawn(10_000, strides)
    np.testing.assert_array_equal(drawn(10_000, strides, first=3)[..., 0], first[..., 3])
    products = (drawn(10_000, strides, seed=1) * first)[..., 5]
    assert abs(products.mean()) < 4 / np.sqrt(products.size)


@pytest.mark.parametrize("particles", [1, 7, 16, 48])
def test_stratified_particles_fill_every_share_and_each_alone_is_white_noise(particles):
    blocks = [drawn(20_000, lattice_strides(particles), first) for first in range(0, 48, WIDTH)]
    shares = stats.norm.cdf(np.concatenate(blocks, axis=2)[..., :particles]).reshape(-1, particles)
    assert (np.sort((shares * particles).astype(int)) == np.arange(particles)).mean() > 0.9999
    cells = (16 * shares[:, -1]).astype(int)
    assert stats.chisquare(np.bincount(16 * cells[::2] + cells[1::2])).pvalue > 1e-3


def test_uniforms_are_uniform():
    key, draw = (
        draw_keys(1, np.random.default_rng(3))[0],
        numba.njit(lambda key, at: uniform(key, at)),
    )
    assert stats.kstest([draw(key, -1 - at) for at in range(50_000)], "uniform").pvalue > 1e-3
