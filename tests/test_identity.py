import numpy as np
import pymc as pm
import pytest
from helpers import build, simulated_returns

from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.graph.target import Target

pytestmark = pytest.mark.versioned

# Small units make the log prior at the probes vast, which must not hide a change.
RETURNS = simulated_returns(2000).to_numpy() * 1e-4


def identity(data=RETURNS, **options):
    return Target(Structure(build(data, **{"scale": "auto", "V0": 1e-8} | options)[0])).identity


def test_rounding_is_no_difference():
    rounded = identity(RETURNS * (1 + 1e-10), lam=pm.Gamma.dist(4, np.float32(12)))
    exact = identity(lam=pm.Gamma.dist(4, np.float64(12)))
    assert rounded.data != exact.data
    assert rounded.difference(exact) is None


@pytest.mark.parametrize(
    "changes, difference",
    [
        ({"data": RETURNS + 1e-7 * (np.arange(2000) == 900)}, "data"),
        ({"data": RETURNS[::-1]}, "data"),
        ({"data": RETURNS * 1.0001}, "data"),
        ({"V0": 1.001e-8}, "priors"),
        ({"lam": pm.LogNormal.dist(0, 1.01)}, "priors"),
        ({"priors": "wide"}, "priors"),
    ],
)
def test_a_small_real_change_is_one(changes, difference):
    assert identity(**changes).difference(identity()).startswith(difference)
