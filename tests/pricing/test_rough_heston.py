"""The rough Heston model's scheme and posterior. Its filter is in the tests of pairings."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import RETURNS, build, chain_mean, sample, simulated_returns
from scipy import stats
from scipy.special import gamma

import pymc_sve as sve

VALUES = {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.9, "rho": -0.6, "r": 0.05}


def heston(returns=RETURNS, **options):
    return build(returns, sve.sve_rough_heston, **options)


def test_a_steps_variance_is_inverse_gaussian():
    _, sv = heston(level=0, kernel=sve.RoughKernel(0.2), **VALUES)
    drawn = pm.draw(sv.volatility[0] ** 2, 4000, random_seed=0, mode="FAST_COMPILE")
    first = 1 / gamma(1.7)
    inflow = 1.4 + first * 0.3 * 0.6
    mean, shape = inflow / (1 + 0.3 * first), (inflow / (0.9 * first)) ** 2
    assert stats.kstest(drawn, stats.invgauss(mean / shape, scale=shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("H", [0.02, 0.3, 0.5])
@pytest.mark.parametrize("lam, nu", [(0.0, 3.0), (0.001, 5.0), (500.0, 0.0), (500.0, 40.0)])
def test_no_variance_is_negative_and_no_path_explodes(H, lam, nu):
    values = VALUES | {"lam": lam, "nu": nu, "kernel": sve.RoughKernel(H)}
    data = sve.simulate(3000, dynamics="rough-heston", **values, random_seed=0)
    assert np.isfinite(data.to_numpy()).all() and (data[["V", "volatility"]] > 0).all(axis=None)


@pytest.mark.lengthy
def test_the_posterior_under_the_default_priors_equals_brute_force():
    rng, count = np.random.default_rng(0), 200_000
    z, H = rng.standard_normal((6, count)), rng.uniform(0, 0.5, count)
    p = {"V0": np.exp(z[0]), "theta": np.exp(z[1]), "lam": np.exp(-3 + z[2]), "H": H}
    p |= {"nu": np.exp(0.5 * z[3]) / oracle.noise_spread(p["lam"], H), "rho": np.tanh(0.75 * z[4])}
    brute = oracle.BruteForce(
        RETURNS, p | {"r": z[5], "implicit": True}, oracle.rough(H), 1, rng, count
    )
    draws = sample(heston()[0], 2000, step={"particles": 5})["posterior"]
    for name in [*p, "r"]:
        found = chain_mean(np.arctan(draws[name]))
        oracle.assert_agree(found, brute.mean(np.arctan(brute.p[name])), name)
    for period in (1, 3):
        found = chain_mean(np.log(draws["volatility"][..., period]))
        oracle.assert_agree(found, brute.mean(np.log(brute.volatility[:, period])), period)


@pytest.mark.parametrize("kernel", [sve.RoughKernel(0.2), sve.PowerKernel(H=0)])
def test_annual_values_drive_the_same_path_with_time_in_years(kernel):
    model, _ = heston(simulated_returns(30), kernel=kernel, **VALUES)
    trace = sample(model, 4, tune=0)
    table = sve.describe(trace, periods_per_year=8, units="percent", model=model)["median"]
    H = 0.5 if kernel.H == 0 else 0.2
    names = {"V0": "V0", "reversion_mean": "theta", "reversion_speed": "lam", "vol_of_vol": "nu"}
    annual = table[list(names)].rename(names).to_dict() | {"implicit": True}
    # A "year" of 8 periods is one period at a level finer by 3.
    w = trace["posterior"]["sve_increments"].to_numpy()[0, :1, : 4 * 24] / 8**0.5
    variances = oracle.direct_sum(annual, oracle.rough(H), w, 4)[2][0]
    ours = (trace["posterior"]["volatility"].to_numpy()[0, 0, :24] ** 2).reshape(3, 8).sum(axis=1)
    np.testing.assert_allclose(variances, 1e-4 * ours, rtol=1e-3)
    assert table["volatility_long_run"] == pytest.approx((8 * 0.6) ** 0.5)
    spots = 8e-4 * trace["posterior"]["V"][..., -1].to_numpy().ravel()
    assert table["variance_now"] == pytest.approx(np.quantile(spots, 0.5, method="lower"))


def test_under_a_kernel_that_fades_the_long_run_keeps_part_of_the_start():
    model, _ = heston(simulated_returns(30), kernel=lambda t: pt.exp(-t / 2), **VALUES)
    table = sve.describe(sample(model, 4, tune=0), periods_per_year=1, units="percent", model=model)
    # The kernel's integral is 2.
    mean = (1.4 + 2 * 0.3 * 0.6) / (1 + 2 * 0.3)
    assert table.loc["volatility_long_run", "median"] == pytest.approx(mean**0.5, rel=1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        sve.PowerKernel(),
        sve.PowerKernel(H=None),
        lambda t: t * pt.exp(-t),
        lambda t: pt.exp(-(t**2) / 20),
        lambda t: pt.exp(-t) - 0.1 * pt.exp(-t / 9),
    ],
)
def test_a_kernel_that_allows_a_negative_variance_is_refused(kernel):
    with pytest.raises(ValueError, match=r"could turn negative.*RoughKernel"):
        heston(kernel=kernel)


def test_its_trace_is_not_taken_for_the_log_models():
    values = VALUES | {"kernel": sve.RoughKernel(), "df": np.inf}
    trace = sample(heston(**values)[0], 4, tune=0)
    with pytest.raises(ValueError, match="different kernels or dynamics"):
        sve.forecast(trace, 1, model=build(RETURNS, sve.sve_log_volatility, **values)[0])


def test_long_memory_is_refused():
    with pytest.raises(ValueError, match=r"at most 0\.5 in the rough Heston model, not 0\.7"):
        build(function=sve.sve_rough_heston, kernel=sve.RoughKernel(0.7))
