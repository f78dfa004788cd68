"""Three kernels on S&P 500 returns: their evidence, then a backtest beside two GARCH models."""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from arch import arch_model
from arch.data import sp500
from scipy import stats

import pymc_sve as sve

KERNELS = {
    "paper's (H = 0.4)": sve.PowerKernel(),
    "classical (H = 0)": sve.PowerKernel(H=0),
    "rough (H = 0.1)": sve.RoughKernel(),
}
TAILS = np.array([0.01, 0.05])


def volterra(kernel: object, old: pd.Series, new: pd.Series, draws: int) -> tuple[dict, np.ndarray]:
    with pm.Model():
        sv = sve.sve_stochastic_volatility(old, kernel=kernel)
        step = sve.ParticleMetropolis()
        idata = pm.sample(
            draws, tune=draws, step=step, var_names=sv.var_names, random_seed=0, progressbar=False
        )
        evidence = sve.log_evidence(idata, draws=4 * draws, random_seed=0)
        tested = sve.backtest(idata, new, probability=TAILS, random_seed=0)
    row = {
        "log evidence": evidence.value,
        "mcse": evidence.mcse,
        "V < 0": float((idata["posterior"]["V"] < 0).mean()),
    }
    return row | breaches(tested["breach"].values), tested["log_density"].values


def garch(asymmetric: bool, old: pd.Series, new: pd.Series) -> tuple[dict, np.ndarray]:
    model = arch_model(pd.concat([old, new]), o=int(asymmetric), dist="t", rescale=False)
    fit = model.fit(last_obs=len(old), disp="off")
    variance = fit.forecast(start=len(old) - 1).variance.to_numpy()[:-1, 0]
    freedom = fit.params["nu"]
    predictive = stats.t(freedom, fit.params["mu"], np.sqrt(variance * (freedom - 2) / freedom))
    return breaches(predictive.cdf(new)[:, None] < TAILS), predictive.logpdf(new)


def breaches(by_day: np.ndarray) -> dict:
    return {f"{tail:.0%} breaches": n for tail, n in zip(TAILS, by_day.sum(axis=0), strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit-days", type=int, default=750)
    parser.add_argument("--test-days", type=int, default=500)
    parser.add_argument("--draws", type=int, default=600)
    options = parser.parse_args()
    returns = 100 * sve.log_returns(sp500.load()["Adj Close"])
    old, new = (
        returns.iloc[: -options.test_days].iloc[-options.fit_days :],
        returns.iloc[-options.test_days :],
    )

    results = {name: volterra(kernel, old, new, options.draws) for name, kernel in KERNELS.items()}
    results |= {"GARCH(1,1), t": garch(False, old, new), "GJR-GARCH, t": garch(True, old, new)}
    scores = pd.DataFrame({name: densities for name, (_, densities) in results.items()})
    table = pd.DataFrame({name: row for name, (row, _) in results.items()}).T
    table["log score"] = scores.mean()
    table["error against the best"] = scores.sub(scores[scores.mean().idxmax()], axis=0).sem()
    print(f"Fitted {old.index[0]:%F} to {old.index[-1]:%F}; tested to {new.index[-1]:%F}")
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
