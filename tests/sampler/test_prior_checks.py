import warnings

import numpy as np
import pymc as pm
import pytest
from helpers import LOG_TRUTH, TRUTH, build, sample, simulated_returns

from pymc_sve import PowerKernel, RoughKernel, diagnose, sve_log_volatility
from pymc_sve._model.parts.dynamics.log import Log
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._numerics.schemes import discretise
from pymc_sve._numerics.schemes.paths import solve

CLASSICAL = {"kernel": PowerKernel(H=0), "level": 1}
SLOW = simulated_returns(750, kappa=0.03, lam=0.03, nu=0.2, **CLASSICAL)


def warned_of(returns, **options):
    """What sampling warns of, which `diagnose` must find in the trace too."""
    model, _ = build(returns, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trace = sample(model, 100, tune=150, chains=1, step={"updates": 3})
    told = " ".join(str(w.message) for w in caught if "default prior" in str(w.message))
    passed, *words = diagnose(trace, model=model).loc["priors"]
    assert ("" if passed else " ".join(words)) in told and passed == (not told)
    return told


@pytest.mark.lengthy
def test_slow_reversion_is_warned_of_under_the_papers_priors_alone():
    assert 'priors="wide"' in warned_of(SLOW, **CLASSICAL)
    assert not warned_of(SLOW, priors="wide", **CLASSICAL)
    assert not warned_of(SLOW, lam=pm.LogNormal.dist(), kappa=pm.LogNormal.dist(), **CLASSICAL)


@pytest.mark.lengthy
def test_data_that_suit_the_papers_priors_stay_quiet():
    assert not warned_of(
        simulated_returns(250, kappa=1.0, lam=1.0, nu=1.0, **CLASSICAL), **CLASSICAL
    )


@pytest.mark.lengthy
def test_a_far_tail_is_named_with_a_remedy_that_applies():
    returns = simulated_returns(100)
    message = warned_of(returns, scale=0.1, lam=TRUTH["lam"], **CLASSICAL)
    assert "kappa is very high" in message and 'priors="wide"' in message
    message = warned_of(returns, function=sve_log_volatility, scale=100.0, V0=1.0, lam=0.3)
    assert "theta is very low" in message and "a prior of your own" in message


@pytest.mark.parametrize("kernel", [RoughKernel(0.3), RoughKernel(0.5), PowerKernel()])
def test_slowing_keeps_the_long_run_variance(kernel):
    grid, part = make_grid(400_000, 0, kernel, averaged=True), Log()
    p = LOG_TRUTH | {"V0": 1.0, "theta": 1.0, "lam": 0.01} | vars(kernel)
    impulse = np.eye(1, grid.steps)[0]
    before, after = (
        np.sum(np.log(solve(discretise(grid, part.numerics, values), impulse).V) ** 2)
        for values in (p, p | part.slowed(p, 10.0, grid.kernel.near_zero(p)[1]))
    )
    # The step cuts off some of the faster one's variance.
    assert after / before == pytest.approx(1, abs=0.15)
