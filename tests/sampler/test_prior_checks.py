import warnings
from contextlib import nullcontext
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import LOG_TRUTH, RETURNS, TRUTH, build, sample, simulated_returns

from pymc_sve import (
    ParticleMetropolis,
    PowerKernel,
    RoughKernel,
    diagnose,
    forward_variance,
    implied_volatility,
    sve_log_volatility,
    sve_stochastic_volatility,
)
from pymc_sve._equations.log import Log
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._numerics.schemes import discretise
from pymc_sve._numerics.schemes.paths import solve

CLASSICAL = {"kernel": PowerKernel(H=0), "level": 1}
SLOW = simulated_returns(400, kappa=0.03, lam=0.03, nu=0.2, **CLASSICAL)


def warned_of(returns, **options):
    """What sampling warns of, which `diagnose` must find in the trace too."""
    model, _ = build(returns, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trace = sample(model, 100, tune=150, chains=1, step={"updates": 3})
    told = " ".join(str(w.message) for w in caught if "default prior" in str(w.message))
    passed, *words = diagnose(trace, model=model).loc["priors"]
    assert told == ("" if passed else " ".join(words))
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


@pytest.mark.parametrize("nu, is_often", [(0.3, False), (2.5, True)])
def test_a_variance_that_is_often_negative_is_told_and_gives_no_prices(nu, is_often, tmp_path):
    model, _ = build(simulated_returns(nu=nu), **TRUTH | {"nu": nu})
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample(model, 50, tune=0).to_netcdf(str(tmp_path / "trace.nc"))
    fit = {"idata": az.from_netcdf(str(tmp_path / "trace.nc")), "model": model}
    passed, *words = diagnose(**fit).loc["sign"]
    assert f"negative in {float((fit['idata']['posterior']['V'] < 0).mean()):.0%}" in words[0]
    told = [str(w.message) for w in caught if "negative" in str(w.message)]
    assert passed != is_often and told == [" ".join(words)] * is_often
    fit |= {"horizon": 2, "periods_per_year": 252, "units": "percent"}
    for price in (forward_variance, partial(implied_volatility, strikes=1)):
        with pytest.raises(ValueError, match="sve_rough_heston") if is_often else nullcontext():
            price(**fit)


@pytest.mark.parametrize(
    "name, prior, is_inside",
    [
        ("nu", lambda: pm.Normal("nu", 0.3, 0.2), False),
        ("nu", lambda: pm.Flat("nu"), False),
        ("rho", lambda: 2 * pm.Beta("half", 2, 2), False),
        ("df", lambda: pm.Gamma("df", 2, 0.1), False),
        ("kernel", lambda: PowerKernel(pm.Beta("H", 2, 2)), False),
        ("nu", lambda: pm.Normal("nu", 0.3, 0.02), True),
        ("nu", lambda: pm.HalfFlat("nu"), True),
        ("V0", lambda: pm.Gamma("V0", 0.001, 0.001), True),
    ],
)
def test_a_prior_that_would_be_cut_off_is_refused(name, prior, is_inside):
    with pm.Model():
        sve_stochastic_volatility(RETURNS, level=1, **TRUTH | {name: prior()})
        with nullcontext() if is_inside else pytest.raises(ValueError, match="prior lies outside"):
            ParticleMetropolis()
