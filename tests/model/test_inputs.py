import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LOG_TRUTH, OBSERVATIONS, TRUTH, build, simulated_returns

from pymc_sve import (
    PowerKernel,
    RoughKernel,
    simulate,
    sve_log_volatility,
    sve_state_space,
    sve_stochastic_volatility,
)

pytestmark = pytest.mark.versioned

DATES = pd.bdate_range("2020-01-01", periods=40)
DATED = simulated_returns().set_axis(DATES) / 100


def changed(position, value):
    series = DATED.copy()
    series.iloc[position] = value
    return series


@pytest.mark.parametrize(
    "data, message",
    [
        (100 * np.exp(DATED.cumsum()), "look like prices.*log_returns"),
        (np.exp(DATED[:10]), "look like prices"),
        ([0.01] * 20, "constant"),
        ([], "empty"),
        ([np.nan] * 5, "all NaN"),
        (changed(3, -np.inf), r"infinite at 2020-01-06 \(position 3\)"),
        (pd.DataFrame({"a": DATED, "b": DATED}), r"columns \['a', 'b'\]"),
        (DATED.set_axis(DATES.insert(5, DATES[4])[:40]), r"repeated date: 2020-01-07 \(position 5"),
        (DATED[::-1], "not in order"),
        (DATED.set_axis(DATES.strftime("%Y-%m-%d"))[::-1], "not in order"),
        (DATED.set_axis(DATES.date)[::-1], "not in order"),
        (DATED.set_axis(DATES.strftime("%m/%d/%Y")), "pd.to_datetime"),
        (DATED.set_axis(DATES.insert(2, pd.NaT)[:40]), "no date at position 2"),
        ([0.1, "oops", 0.2], "'oops' at position 1"),
        ("prices.csv", "must be a pandas Series"),
    ],
)
def test_bad_data_are_refused_with_the_cause(data, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        sve_stochastic_volatility(data)
    assert not model.named_vars


@pytest.mark.parametrize(
    "options, message",
    [
        ({"rho": 1.0}, "rho must be strictly between"),
        ({"V0": 0}, "V0 must be positive"),
        ({"nu": -0.1}, "nu must be finite and at least 0"),
        ({"r": np.nan}, "r must be finite"),
        ({"lam": "fast"}, "lam must be a number"),
        ({"lam": pt.ones(2)}, "must be a scalar"),
        ({"lam": 2 * pm.HalfNormal.dist()}, "not part of this model"),
        ({"df": 2}, "df must be above 2, or np.inf"),
        ({"df": -np.inf}, "df must be above 2"),
        ({"df": "t"}, "df must be a number"),
        ({"level": -1}, "at least 0"),
        ({"level": 1.5}, "whole number"),
        ({"level": 17}, "4,194,304 steps. Use level 16 or lower"),
        ({"level": 10**9}, "exceed the limit"),
        ({"scale": 0}, "scale must be positive"),
        ({"scale": "percent"}, "scale must be"),
        ({"kernel": RoughKernel}, "kernel must be"),
        ({"coupling": "sum"}, "coupling must be"),
        ({"coupling": "max", "level": 0}, "no level below"),
    ],
)
@pytest.mark.parametrize("function", [sve_stochastic_volatility, sve_log_volatility])
def test_bad_arguments_are_refused_and_leave_the_model_empty(function, options, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        function(DATED, **options)
    assert not model.named_vars


def test_arguments_of_one_model_are_checked():
    with pytest.raises(ValueError, match="theta must be positive"):
        build(DATED, sve_log_volatility, theta=-9.0)
    for priors in ("flat", {"nu": 1.0}):
        with pytest.raises(ValueError, match='priors must be "paper" or "wide"'):
            build(DATED, priors=priors)


@pytest.mark.parametrize(
    "kernel, options", [(PowerKernel, {"H": 0.5}), (PowerKernel, {"C": 0}), (RoughKernel, {"H": 0})]
)
def test_kernels_check_their_domains(kernel, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        kernel(**options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"observation": "poisson"}, "must be a function"),
        ({"observation": pt.exp}, "must return a distribution"),
        ({"observation": lambda V: pm.Normal("y", V)}, "creates"),
        ({"observation": lambda V: pm.NormalMixture.dist([0.5, 0.5], [V, V], [1, 2])}, "last axis"),
        ({"observation": lambda V: pm.Normal.dist(V - V.mean())}, "each entry of a vector"),
        ({"observation": pm.Poisson.dist}, "position 0 holds 1.2"),
        ({"observation": pm.Normal.dist, "sigma": 1.0}, "Pass only one"),
    ],
)
def test_bad_observation_functions_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(OBSERVATIONS, sve_state_space, **options)


def test_a_model_holds_one_series():
    with pytest.raises(TypeError, match=r"with pm\.Model"):
        sve_stochastic_volatility(DATED)
    with pm.Model():
        sve_stochastic_volatility(DATED)
        with pytest.raises(ValueError, match="already holds"):
            sve_stochastic_volatility(-DATED)
        with pm.Model("other"), pytest.raises(ValueError, match="of its own"):
            sve_stochastic_volatility(-DATED)


def test_a_prior_that_was_made_but_not_passed_is_caught():
    with pm.Model(), pytest.raises(ValueError, match=r"Pass it as nu=\.\.\."):
        pm.HalfNormal("nu")
        sve_stochastic_volatility(DATED)


@pytest.mark.parametrize(
    "data",
    [
        DATED.to_frame(),
        DATED.tz_localize("Asia/Riyadh"),
        DATED.to_period("D"),
        DATED.astype("Float64"),
        DATED.to_xarray(),
    ],
)
def test_dates_and_values_survive_other_containers(data):
    model, _ = build(data, scale="auto")
    assert list(model.coords["time"]) == list(DATES)
    np.testing.assert_array_equal(model.rvs_to_values[model["returns"]].data, DATED)


def test_suspicious_returns_are_named():
    for df, effect in [(np.inf, "will dominate the fit"), (None, "are taken as far tails")]:
        with pytest.warns(UserWarning, match=rf"{effect}: -1\.2 on 2020-01-15 \(position 10\)"):
            build(changed(10, -1.2), scale="auto", df=df)


def test_two_million_steps_are_allowed():
    assert np.isfinite(simulate(2**11, **TRUTH, level=10, random_seed=0)).all(axis=None)


def test_simulate_refuses_what_it_cannot_draw():
    with pytest.raises(ValueError, match="explodes"):
        simulate(500, **TRUTH | {"lam": 50.0}, level=0)
    with pytest.raises(TypeError, match="H must be a single number"):
        simulate(5, **TRUTH, kernel=RoughKernel(H=None))
    with pytest.raises(ValueError, match="no rho or r"):
        simulate(5, **TRUTH, sigma=1.0)
    with pytest.raises(TypeError, match='theta for dynamics="log"'):
        simulate(5, **TRUTH, dynamics="log")
    with pytest.raises(TypeError, match='theta for dynamics="log"'):
        simulate(5, **LOG_TRUTH)
    with pytest.raises(ValueError, match="dynamics must be"):
        simulate(5, **TRUTH, dynamics="heston")
