"""What the benchmarks and the studies share: data, quiet fits and timing."""

import logging
import time
import tracemalloc
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from arch.data import nasdaq, sp500, wti

import pymc_sve as sve

logging.getLogger("pymc").setLevel(logging.ERROR)

# The paper does not print the values behind its synthetic data.
SYNTHETIC = {"V0": 1.0, "kappa": 1.0, "lam": 1.0, "nu": 0.3}
SYNTHETIC_MODELS = ("volatility", "state-space")
papers_model = partial(sve.sve_stochastic_volatility, priors="paper")
MEASURED_FILE = "with dates, then the columns close and realized"


def sp500_returns() -> pd.Series:
    return sve.log_returns(sp500.load()["Adj Close"])


def read_series(folder: Path | None) -> dict[str, pd.Series]:
    if folder is None:
        others = {"nasdaq": nasdaq.load()["Adj Close"], "wti": wti.load().iloc[:, 0].dropna()}
        return {"sp500": sp500_returns()} | {n: sve.log_returns(p) for n, p in others.items()}
    series = {}
    for file in sorted(folder.glob("*.csv")):
        if "returns" in file.stem:
            series[file.stem] = pd.read_csv(file, index_col=0, parse_dates=True).iloc[:, 0]
        else:
            series[file.stem] = sve.log_returns(sve.read_prices(file))
    return series


def read_measured(file: Path) -> tuple[pd.Series, pd.Series]:
    """Returns, and their measure."""
    table = pd.read_csv(file, index_col=0, parse_dates=True)
    return sve.log_returns(table["close"]), table["realized"]


def synthetic(model: str, seed: int = 0) -> pd.Series:
    """The data of the paper's synthetic study: 100 periods at level 6."""
    observing = {"sigma": 0.8} if model == "state-space" else {"rho": -0.5, "r": 0.0}
    return sve.simulate(100, **SYNTHETIC, **observing, level=6, random_seed=seed).iloc[:, 0]


def synthetic_model(data: pd.Series, model: str, level: int, coupling: Any) -> pm.Model:
    options = {"level": level, "coupling": coupling, "scale": 1, "priors": "paper"}
    with pm.Model() as built:
        if model == "state-space":
            sve.sve_state_space(data, sigma=0.8, **options)
        else:
            sve.sve_stochastic_volatility(data, **options)
    return built


def fit(model: pm.Model, var_names: list[str] | None, step: Any = None, **options: Any) -> Any:
    defaults = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    step = step or sve.ParticleMetropolis(model=model)
    return pm.sample(step=step, model=model, var_names=var_names, **defaults | options)


def timed_chain(
    model: pm.Model, draws: int, rng: np.random.Generator
) -> tuple[sve.MultilevelPosterior, float, float]:
    """One chain with every default, and its CPU seconds before its draws and during them."""
    names = [rv.name for rv in [*model.free_RVs, *model.deterministics]]
    names.remove("sve_increments")
    fit(model, names, draws=5, tune=0, chains=1)  # Compiles.
    start = time.process_time()
    trace = fit(model, names, draws=draws, chains=1, random_seed=rng)
    spent = time.process_time() - start
    sampling = float(trace["sample_stats"]["sve_cpu_seconds"].sum())
    return sve.combine_levels([trace]), spent - sampling, sampling


def timed_multilevel(build: Any, **options: Any) -> tuple[sve.MultilevelPosterior, float]:
    """The driver's result, and all its CPU seconds."""
    start = time.process_time()
    with ThreadPoolExecutor(1) as executor:
        result = sve.sample_multilevel(build, executor=executor, progressbar=False, **options)
    return result, time.process_time() - start


def smallest_ess(draws: Mapping[str, Any], names: list[str]) -> float:
    return min(float(az.ess(np.asarray(draws[name]))) for name in names)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def interleaved_medians(works: Mapping[Any, Callable[[], object]], rounds: int) -> dict[Any, float]:
    """Taking turns exposes every candidate to the same changes in the machine's load."""
    for work in works.values():
        work()
    times = [[seconds(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.median(times, axis=0).tolist(), strict=True))
