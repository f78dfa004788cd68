"""With every default, both routes solve the equation that was written, in continuous time."""

import continuous
import numpy as np
import pymc as pm
import pytest
from continuous import loadings
from scipy.special import gamma

import pymc_sve as sve

LAM, PERIODS = 0.15, 20


def linear(H, is_own=False, **options):
    kernel = (lambda t: t ** (H - 0.5) / gamma(H + 0.5)) if is_own else sve.RoughKernel(H)
    return sve.VolterraEquation(
        start=0.0, drift=lambda x: -LAM * x, diffusion=1.0, kernel=kernel, **options
    )


def under_prior(equation):
    with pm.Model() as model:
        x = equation.prior("x", shape=PERIODS, at="end")
    return loadings(model["x_noise"], x)


def under_particles(equation):
    with pm.Model():
        sv = sve.sve_state_space(np.arange(PERIODS), equation=equation, sigma=1.0)
    return loadings(sv.increments, sv.V) * (PERIODS / sv.increments.type.shape[0]) ** 0.5


def variance_errors(effects, H):
    """Of the last state, and of its last change."""
    exact = continuous.covariance(np.array([PERIODS - 1.0, PERIODS]), H, LAM)
    found = effects[-2:] @ effects[-2:].T
    return [x @ found @ x / (x @ exact @ x) - 1 for x in np.array([[0, 1], [-1, 1]])]


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize("H", [0.1, 0.3, 0.7])
def test_the_state_and_its_change_have_their_continuous_variances(H, is_own):
    effects = under_prior(linear(H, is_own))
    np.testing.assert_allclose(variance_errors(effects, H), 0, atol=0.05)
    np.testing.assert_allclose(under_particles(linear(H, is_own)), effects, atol=1e-7)


def test_eulers_scheme_loses_a_rough_kernels_variance():
    assert max(variance_errors(under_prior(linear(0.1, scheme="euler")), 0.1)) < -0.25


@pytest.mark.parametrize("H", [0.1, 0.3])
def test_coupled_levels_keep_their_own_laws_and_close_in_at_the_rate_of_the_step(H):
    def effects(level, coupling, *names):
        with pm.Model() as model:
            sv = sve.sve_state_space(
                np.arange(3), equation=linear(H), sigma=1.0, level=level, coupling=coupling
            )
        return [loadings(sv.increments, model[name]) / 2 ** (level / 2) for name in names]

    gaps = []
    for level in (2, 6):
        fine, coarse = effects(level, "mixture", "V_fine", "V_coarse")
        (alone,) = effects(level - 1, None, "V")
        np.testing.assert_allclose(coarse @ coarse.T, alone @ alone.T, rtol=1e-9)
        gaps.append(np.sum((fine - coarse)[-1] ** 2) / np.sum(fine[-1] ** 2))
    # With plain sums over pairs the gap would fall only as 2^(-2H) a level.
    assert gaps[0] < 0.01 and gaps[1] < gaps[0] / 2**4
