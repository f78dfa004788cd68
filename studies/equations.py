"""A user's own equation beside answers that are known.

coverage  intervals for H and nu, on series from a far finer grid
levels    how a rough kernel's multilevel corrections fall
elnino    default fits of a linear equation, beside its exact Gaussian posterior
thalamus  the likelihood of a neuron's spike counts, beside the published one
nile      the memory of the Nile's minima, beside Whittle's estimate
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, signal, special, stats
from statsmodels.datasets import elnino as sea_temperatures

import pymc_sve as sve
from benchmarks import common

LEVEL, SHARES = 2, np.array([0.01, 0.1, 0.5, 0.9, 0.99])
# The mean and the standard deviation of normal priors: for the mean, and for the others' logs.
PRIORS = {"mean": (23, 2), "lam": (-1, 1), "nu": (0, 1), "sigma": (-0.5, 1)}
# Heng, Bishop, Deligiannidis and Doucet: by the noise's variance, the log likelihood, and the
# standard deviation of controlled SMC's estimate with 128 particles.
THALAMUS = {0.11: (-3103.92, 0.22), 0.01: (-3698.94, 0.057)}


# Of the simulated series: the drift over lam, and the diffusion over nu.
FORMS = {
    "linear": (lambda x: -x, lambda x: 1.0),
    "double well": (lambda x: x - x**3 / 4, lambda x: 1.0),
    "varying diffusion": (lambda x: -pt.tanh(x), lambda x: 0.5 + pm.math.sigmoid(x)),
}
TRUTH, NOISE, FINE_LEVEL = {"lam": 0.15, "nu": 0.5}, 0.15, 9
ROUGHNESS, LEVELS = (0.1, 0.3), range(1, 8)
EXACT_DRAWS = (60_000, 5000)  # for the yearly and the monthly sea temperatures


def equation_of(form: str, H: Any, lam: Any, nu: Any) -> sve.VolterraEquation:
    pull, size = FORMS[form]
    return sve.VolterraEquation(
        start=0.0,
        drift=lambda x: lam * pull(x),
        diffusion=lambda x: nu * size(x),
        kernel=sve.RoughKernel(H),
    )


def simulated(form: str, H: float, periods: int, seed: int, noise: float = NOISE) -> pd.Series:
    options = {"sigma": noise, "level": FINE_LEVEL, "random_seed": seed}
    return sve.simulate(periods, equation=equation_of(form, H, **TRUTH), **options)["observations"]


def model_of(
    form: str, y: pd.Series, level: int | None = None, coupling: Any = None, noise: float = NOISE
) -> pm.Model:
    with pm.Model() as model:
        lam, nu = pm.LogNormal("lam", -2, 1), pm.LogNormal("nu", -0.5, 1)
        equation = equation_of(form, pm.Uniform("H", 0, 0.5), lam, nu)
        sve.sve_state_space(y, equation=equation, sigma=noise, level=level, coupling=coupling)
    return model


def coverage(options: argparse.Namespace) -> None:
    for form in FORMS:
        for H in ROUGHNESS:
            truth, found = pd.Series({"H": H, "nu": TRUTH["nu"]}), []
            for seed in range(options.series):
                model = model_of(form, simulated(form, H, 200, seed))
                trace = common.fit(model, ["H", "nu"], draws=400, chains=1, random_seed=seed)
                draws = pd.DataFrame({name: trace["posterior"][name][0] for name in truth.index})
                covered = (draws < truth).mean().between(0.05, 0.95)
                found.append([*covered, *((draws.mean() - truth) / draws.std())])
            covers, errors = np.mean(found, axis=0).round(2).reshape(2, 2)
            print(f"{form}, H = {H}: H and nu covered {covers}, mean errors {errors}", flush=True)


def gap(form: str, H: float, level: int) -> float:
    """The mean square between two coupled levels' states, over that of the state."""
    with pm.Model() as model:
        options = {"sigma": 1.0, "level": level, "coupling": "mixture"}
        sve.sve_state_space(np.arange(100), equation=equation_of(form, H, **TRUTH), **options)
    fine, coarse = pm.draw([model["V_fine"], model["V_coarse"]], 50, 0, mode="FAST_COMPILE")
    return np.mean((fine - coarse) ** 2) / np.mean(fine**2)


def exact_moments(y: pd.Series, level: int) -> np.ndarray:
    """Of H and nu, by quadrature. The linear equation's filter has no noise."""
    filter_ = sve.ParticleFilter(model_of("linear", y, level), particles=1)
    grid = np.array([*product(np.arange(0.0125, 0.5, 0.025), np.geomspace(0.2, 0.8, 21))])
    logs = [filter_.run(TRUTH | {"H": H, "nu": nu}, 0).log_likelihood for H, nu in grid]
    weights = special.softmax(logs + stats.norm.logpdf(np.log(grid[:, 1]), -0.5))
    return np.array([mean := weights @ grid, np.sqrt(weights @ (grid - mean) ** 2)])


def levels(options: argparse.Namespace) -> None:
    for H in ROUGHNESS:
        table = pd.DataFrame({form: {x: gap(form, H, x) for x in LEVELS[1:]} for form in FORMS})
        y = simulated("linear", H, 100, seed=0)
        means, sds = np.swapaxes([exact_moments(y, level) for level in LEVELS], 0, 1)
        table[["correction of H", "of nu"]] = np.diff(means, axis=0) / sds[-1]
        print(f"H = {H}", table.to_string(float_format="%.2g"), sep="\n", flush=True)
        for noise in (NOISE, 0.5):
            build = partial(model_of, "linear", simulated("linear", H, 100, 0, noise), noise=noise)
            for base in (None, 8):
                call = {"levels": 8, "base_level": base, "random_seed": 0}
                result, spent = common.timed_multilevel(build, **call)
                variances = result.levels["variance"].round(2).to_dict()
                print(f"Noise {noise}: {spent:.0f} CPU s; variances {variances}", flush=True)


def linear_model(y: np.ndarray, sigma: float | None) -> pm.Model:
    with pm.Model() as model:
        mean, H = pm.Normal("mean", *PRIORS["mean"]), pm.Uniform("H", 0, 1)
        lam, nu = (pm.LogNormal(name, *PRIORS[name]) for name in ("lam", "nu"))
        equation = sve.VolterraEquation(
            start=mean, drift=lambda x: lam * (mean - x), diffusion=nu, kernel=sve.RoughKernel(H)
        )
        noise = sigma or pm.LogNormal("sigma", *PRIORS["sigma"])
        sve.sve_state_space(y, equation=equation, sigma=noise, level=LEVEL)
    return model


def exact_log_likelihood(y: np.ndarray, p: dict[str, float]) -> float:
    """The path is a moving average of its increments, so the data are jointly normal."""
    each, order = 2**LEVEL, p["H"] + 0.5
    kernel = (
        each * np.diff((np.arange(len(y) * each + 1) / each) ** order) / special.gamma(order + 1)
    )
    # The matched scheme gives the first weight what the first 16 steps' means leave out.
    squares = each * (16 / each) ** (2 * p["H"]) / (2 * p["H"] * special.gamma(order) ** 2)
    kernel[0] = np.sqrt(squares - kernel[1:16] @ kernel[1:16])
    effects = signal.lfilter([p["nu"]], np.append(1, p["lam"] * kernel / each), kernel)
    if not np.abs(effects).max() < 1e3:
        return -np.inf
    by_period = effects.reshape(len(y), each)
    covariance = by_period @ by_period.T / each
    for row in range(1, len(y)):
        covariance[row, 1:] += covariance[row - 1, :-1]
    root = linalg.cholesky(covariance + p["sigma"] ** 2 * np.eye(len(y)), lower=True)
    scores = linalg.solve_triangular(root, y - p["mean"], lower=True)
    return float(stats.norm.logpdf(scores).sum() - np.log(root.diagonal()).sum())


def unbounded(draws: Any, name: str) -> np.ndarray:
    values = np.asarray(draws[name])
    return {"mean": np.array, "H": special.logit}.get(name, np.log)(values)


def exact_quantiles(
    y: np.ndarray, sigma: float | None, near: pd.DataFrame, count: int
) -> tuple[pd.DataFrame, float]:
    """By importance sampling from a t round the draws `near`; and its effective size."""
    proposal = stats.multivariate_t(near.mean(), 1.3 * near.cov(), df=4, seed=0)
    free = pd.DataFrame(proposal.rvs(count), columns=near.columns)
    logs = stats.logistic.logpdf(free["H"]) - proposal.logpdf(free)
    logs += sum(stats.norm.logpdf(free[name], *PRIORS[name]) for name in free if name != "H")
    values = np.exp(free).assign(mean=free["mean"], H=special.expit(free["H"]))
    logs += [exact_log_likelihood(y, {"sigma": sigma} | p) for p in values.to_dict("records")]
    weights = special.softmax(logs)
    quantiles = np.quantile(free, SHARES, axis=0, weights=weights, method="inverted_cdf")
    return pd.DataFrame(quantiles, SHARES, free.columns), 1 / (weights @ weights)


def elnino(options: argparse.Namespace) -> None:
    months = sea_temperatures.load_pandas().data.drop(columns="YEAR").to_numpy()
    unseasonal = (months - months.mean(axis=0) + months.mean()).ravel()
    cases = [(months.mean(axis=1), None), (unseasonal, 0.1)]
    for (y, sigma), count in zip(cases, EXACT_DRAWS, strict=True):
        model, fits = linear_model(y, sigma), []
        names = [rv.name for rv in model.free_RVs if rv.name != "sve_increments"]
        common.fit(model, names, draws=2, tune=0, chains=1)  # Compiles.
        for seed in range(options.seeds):
            start = time.process_time()
            draws = common.fit(model, names, random_seed=seed)["posterior"]
            fits.append({name: unbounded(draws, name) for name in names})
            ess, spent = common.smallest_ess(draws, names), time.process_time() - start
            print(f"{len(y)} periods, seed {seed}: ESS {ess:.0f} in {spent:.0f} CPU s", flush=True)
        pooled = pd.DataFrame({name: np.ravel([fit[name] for fit in fits]) for name in names})
        quantiles, size = exact_quantiles(y, sigma, pooled, count)
        shares, scores = {}, []
        for name in names:
            below = np.array([[fit[name] < q for fit in fits] for q in quantiles[name]], float)
            shares[name] = below.mean(axis=(1, 2, 3))
            for share, by_seed in zip(SHARES, below, strict=True):
                sizes = np.array([az.ess(x, method="mean") for x in by_seed])
                errors = np.sqrt(share * (1 - share) * (1 / sizes + 1 / size))
                scores += list((by_seed.mean(axis=(1, 2)) - share) / errors)
        print(
            f"The share of draws below each exact quantile, whose sample has an ESS of {size:.0f}:"
        )
        print(pd.DataFrame(shares, SHARES).round(3))
        print("H at those quantiles:", special.expit(quantiles["H"]).round(3).tolist())
        print(f"By seed, in errors: SD {np.std(scores):.2f}, most {max(map(abs, scores)):.1f}")


def thalamus(options: argparse.Namespace) -> None:
    counts, rng = pd.read_csv(options.file)["count"].to_numpy(), np.random.default_rng(0)
    for variance, published in THALAMUS.items():
        equation = sve.VolterraEquation(
            start=0,
            drift=lambda x: -0.01 * x,
            diffusion=np.append(1, np.full(len(counts) - 1, variance**0.5)),
            kernel=sve.RoughKernel(0.5),
        )
        with pm.Model():
            law = {"observation": lambda V: pm.Binomial.dist(50, logit_p=V)}
            sve.sve_state_space(counts, equation=equation, level=0, **law)
            filter_ = sve.ParticleFilter(particles=128)
        logs = np.array([filter_.run(random_seed=rng).log_likelihood for _ in range(400)])
        mean = special.logsumexp(logs, b=1 / len(logs))
        print(
            f"{variance}: {mean:.2f}, with an SD of {logs.std(ddof=1):.3f}; published {published}"
        )


def nile(options: argparse.Namespace) -> None:
    """With no drift, a kernel that falls as t^(d - 1) gives a noise whose H is d + 1/2."""
    levels = pd.read_csv(options.file)["level"].to_numpy()
    with pm.Model() as model:
        d, delay = pm.Uniform("d", 0, 0.5), pm.LogNormal("delay", -3, 1)
        equation = sve.VolterraEquation(
            start=pm.Normal("mean", 1150, 100),
            drift=0,
            diffusion=pm.LogNormal("nu", 3.5, 1),
            kernel=lambda t: (t + delay) ** (d - 1),
            scheme="euler",
        )
        sve.sve_state_space(levels, equation=equation, sigma=1.0, level=0)
    draws = common.fit(model, names := ["d", "delay", "mean", "nu"], random_seed=0)["posterior"]
    quantiles = np.quantile(draws["d"] + 0.5, [0.05, 0.5, 0.95]).round(3)
    print(f"H: {quantiles}, with an ESS of {common.smallest_ess(draws, names):.0f}")


def main() -> None:
    studies = {study.__name__: study for study in (coverage, levels, elnino, thalamus, nile)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("file", type=Path, nargs="?", help="with a column of each count or level")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--series", type=int, default=50)
    options = parser.parse_args()
    if options.study in ("thalamus", "nile") and not options.file:
        parser.error("this study needs the file of its data")
    studies[options.study](options)


if __name__ == "__main__":
    main()
