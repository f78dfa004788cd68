import numba
import numpy as np
import pytest
from scipy import stats

from pymc_sve._numerics.elementary import exp, log
from pymc_sve._numerics.lanes import WIDTH, load, store
from pymc_sve._numerics.noise import draw_key, fill_normals, uniforms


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
def fill(blocks, key, first, variance):
    for index in range(len(blocks)):
        fill_normals(blocks[index], key, first + index * WIDTH, variance)


@numba.njit
def fill_uniforms(rows, key):
    for row in range(len(rows)):
        store(rows, row, uniforms(key, -WIDTH * (row + 1)))


@pytest.fixture(scope="module")
def normals():
    blocks = np.empty((100_000, 4, WIDTH))
    fill(blocks, draw_key(np.random.default_rng(0)), 0, 1.0)
    return blocks


def test_log_matches_numpy():
    rng = np.random.default_rng(1)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 5000), rng.uniform(0.5, 2, 5000), [1.0]])
    np.testing.assert_allclose(evaluate(x)[0], np.log(x), rtol=1e-13, atol=1e-15)


def test_exp_matches_numpy_and_is_zero_for_dead_weights():
    x = np.random.default_rng(2).uniform(-299, 50, 10_000)
    np.testing.assert_allclose(evaluate(x)[1], np.exp(x), rtol=1e-12)
    assert not evaluate(np.array([-np.inf, np.nan, -1e9, -301]))[1].any()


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


def test_streams_can_be_drawn_again_and_keys_are_independent(normals):
    again, other = np.empty((1, 4, WIDTH)), np.empty((10_000, 4, WIDTH))
    fill(again, draw_key(np.random.default_rng(0)), 5 * WIDTH + 3, 0.25)
    np.testing.assert_array_equal(again[0, :, 0], normals[5, :, 3] / 2)
    fill(other, draw_key(np.random.default_rng(1)), 0, 1.0)
    assert abs(np.mean(other * normals[:10_000])) < 4 / np.sqrt(other.size)


def test_uniforms_are_uniform():
    rows = np.empty((20_000, WIDTH))
    fill_uniforms(rows, draw_key(np.random.default_rng(3)))
    assert stats.kstest(rows.ravel(), "uniform").pvalue > 1e-3
