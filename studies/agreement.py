"""sve_log_volatility beside answers from elsewhere.

published  Kim, Shephard and Chib's (1998) fit, from a CSV of their dates and sterling returns
stochvol   R's exact leverage sampler on the S&P 500; in R, install.packages("stochvol")
variants   both schemes, their levels and two kernels, on a price file's years 2010 to 2015
"""

import argparse
import io
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sve as sve
from benchmarks import common, textbook

STOCHVOL = """
set.seed(1)
fit <- stochvol::svlsample(y, draws = 1200000, burnin = 10000, thin = 20,
    priormu = c(0, 10), priorphi = c(20, 1.5), priorsigma = 1, priorrho = c(4, 4), quiet = TRUE,
    keeptime = "last", expert = list(correct_model_misspecification = TRUE))
write.csv(as.matrix(stochvol::para(fit))[, c("mu", "phi", "sigma", "rho")], row.names = FALSE)
"""


def summarise(draws: Any, names: list[str]) -> pd.DataFrame:
    arrays = {name: np.atleast_2d(draws[name]) for name in names}
    rows = {name: (x.mean(), x.std(), np.ravel(az.mcse(x))[0]) for name, x in arrays.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "mcse"])


def fit_autoregression(returns: pd.Series, sigma: Any, rho: Any, draws: int) -> Any:
    mu, half_phi = pm.Normal("mu", 0, 10), pm.Beta("half_phi", 20, 1.5)
    textbook.add_autoregression(returns, mu, half_phi, sigma, rho)
    model = pm.modelcontext(None)
    names = [name for name in ("mu", "phi", "beta", "sigma", "rho") if name in model.named_vars]
    return common.fit(model, names, draws=draws, random_seed=0)["posterior"]


def published(file: Path) -> None:
    returns = pd.read_csv(file, index_col=0, parse_dates=True).iloc[:, 0]
    with pm.Model():
        sigma = pm.Deterministic("sigma", pt.sqrt(pm.InverseGamma("variance", 2.5, 0.025)))
        posterior = fit_autoregression(returns - returns.mean(), sigma, 0.0, 3000)
    table = summarise(posterior, ["phi", "sigma", "beta"])
    table["median"] = [float(posterior[name].median()) for name in table.index]
    print(table.assign(published=[0.978, 0.158, 0.647]).round(4))


def stochvol(file: Path | None) -> None:
    returns = 100 * (sve.log_returns(sve.read_prices(file)) if file else common.sp500_returns())
    returns = returns["2018":"2018"] - returns["2018":"2018"].mean()
    theirs = textbook.run_r(STOCHVOL, returns)
    with pm.Model():
        rho = 2 * pm.Beta("half_rho", 4, 4) - 1
        ours = fit_autoregression(returns, pm.HalfNormal("sigma"), rho, 15_000)
    names = ["mu", "phi", "sigma", "rho"]
    a, b = summarise(ours, names), summarise(pd.read_csv(io.StringIO(theirs)), names)
    z = (a["mean"] - b["mean"]) / np.hypot(a["mcse"], b["mcse"])
    print(pd.concat({"pymc_sve": a, "stochvol": b, "gap": z.to_frame("z")}, axis=1).round(4))


def variants(file: Path | None) -> None:
    returns = 100 * (sve.log_returns(sve.read_prices(file)) if file else common.sp500_returns())
    returns = returns["2010":"2015"]
    cases = [("euler", level, None) for level in range(4)] + [("means", 0, None), ("means", 0, 0.5)]
    for scheme, level, H in cases:
        with pm.Model() as model:
            options = {"scheme": scheme, "level": level, "kernel": sve.RoughKernel(H)}
            sv = sve.sve_log_volatility(returns, **options)
            trace = common.fit(model, sv.var_names, draws=200, tune=200, chains=1, random_seed=0)
            evidence = sve.log_evidence(trace, draws=600, random_seed=0)
        print(f"{options}: log evidence {evidence.value:.2f} ± {evidence.mcse:.2f}")
        names = [name for name in ("H", "lam", "nu", "rho") if name in sv.parameter_names]
        print(summarise(trace["posterior"], names).round(4), flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (published, stochvol, variants)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("file", type=Path, nargs="?", help="by default, arch's S&P 500")
    options = parser.parse_args()
    if options.study == "published" and not options.file:
        parser.error("the published fit needs the file of its returns")
    studies[options.study](options.file)


if __name__ == "__main__":
    main()
