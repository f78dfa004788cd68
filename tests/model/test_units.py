import numpy as np
import pymc as pm
import pytest
from helpers import build, simulated_returns

from pymc_sve import sve_log_volatility, sve_state_space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DECIMAL = simulated_returns(250) / 100


@pytest.mark.parametrize(
    "options, message",
    [
        ({"V0": 0.04}, r"V0 implies \d\d\d times"),
        ({"V0": 1e-7}, "V0 implies 1/"),
        ({"V0": pm.LogNormal.dist(np.log(0.04), 0.5)}, "V0 implies"),
        ({"kappa": 0.08, "lam": 2.0}, r"kappa / lam implies \d\d\d times"),
        ({"kappa": pm.Gamma.dist(4, 50)}, "kappa implies"),
        ({"nu": 0.3}, "nu implies"),
        ({"r": 0.08}, "r implies"),
        ({"scale": 1.0}, "scale=1 implies"),
        ({"function": sve_log_volatility, "theta": 0.04}, "theta implies"),
        ({"function": sve_state_space, "sigma": 1.0}, "sigma implies"),
    ],
)
def test_values_in_other_units_are_named(options, message):
    with pytest.warns(UserWarning, match=f"Check the units: {message}"):
        build(DECIMAL, **{"scale": "auto"} | options)


@pytest.mark.parametrize(
    "options",
    [
        {
            "V0": 0.04 / 252,
            "kappa": 0.08 / 252**2,
            "lam": 2 / 252,
            "nu": 0.3 / 252,
            "r": 0.08 / 252,
        },
        {"kappa": 0.0, "lam": 0.0, "nu": 0.0, "r": 0.0},
        {"V0": pm.LogNormal.dist(0, 10), "r": pm.Flat.dist()},
        {"function": sve_log_volatility, "nu": 0.5},
        {"function": sve_state_space, "observation": pm.Normal.dist, "V0": 50.0},
    ],
)
def test_values_in_the_datas_units_stay_quiet(options):
    assert build(DECIMAL, **{"scale": "auto"} | options)[1].V.name == "V"


def test_a_calm_start_may_have_a_small_V0():
    assert build(np.r_[DECIMAL[:30] / 10, DECIMAL[30:]], scale="auto", V0=1e-6)[1].V.name == "V"
