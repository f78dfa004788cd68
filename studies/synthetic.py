"""The paper's claim: how cost grows as the error from the continuous-time posterior mean falls.

The driver is given ever smaller targets, and chooses its levels. An estimate's mean squared error
is its squared standard error plus the squared bias of its finest level, which long runs of all the
corrections up to level 10 measure. One chain's time is scaled to the same error.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pymc_sve as sve
from benchmarks import common
from pymc_sve._multilevel.chains import ChainSampler
from pymc_sve._multilevel.terms import Term
from pymc_sve._multilevel.weighted import PATHS, WeightedSampler
from pymc_sve._support.compat import make_trace

TARGETS = np.geomspace(0.05, 0.004, 6)  # in posterior standard deviations
REPEATS = 3  # Runs at one target differ severalfold in cost, with the tails that they happen on.
LONG_CHAIN = (1000, 4000)  # its warm-up and draws
RUNS_BY_LEVEL = {2: 20_000, 3: 40_000, 4: 50_000, 5: 40_000, 6: 16_000, 7: 8000, 8: 4000}
RUNS_BY_LEVEL |= {9: 2000, 10: 1000}
DRIVER, SAME_LEVEL, BEST_LEVEL = (
    "driver",
    "one chain at the driver's finest level",
    "one chain at the best level, in hindsight",
)


class Run(NamedTuple):
    level: int
    mean: np.ndarray  # of each of the paper's parameters
    variance: np.ndarray  # of that
    fixed_seconds: float  # that would not grow with more draws
    seconds: float
    units: float  # the paper's cost: 4^level for each run of the filter after warm-up


def transformed(draws: xr.Dataset) -> xr.DataArray:
    values = {f"log {name}": np.log(draws[name]) for name in common.SYNTHETIC}
    if "rho" in draws:
        values |= {"2 artanh rho": 2 * np.arctanh(draws["rho"]), "r": draws["r"]}
    return xr.Dataset(values).to_dataarray("parameter")


def as_run(result: sve.MultilevelPosterior, fixed_seconds: float, seconds: float) -> Run:
    estimate, units = result.expectation(transformed), 0.0
    for level, trace in zip(result.levels.index, result.traces, strict=True):
        work = trace["sample_stats"]
        units += 4.0**level * float((work["sve_updates"] / work.get("sve_paths_per_run", 1)).sum())
    return Run(level, estimate.value.values, estimate.mcse.values**2, fixed_seconds, seconds, units)


class Study:
    def __init__(self, model: str) -> None:
        self.data, self.rng = common.synthetic(model), np.random.default_rng(0)
        self.build = partial(common.synthetic_model, self.data, model)
        groups, self.learned = ChainSampler(self.build(4, None)).run(None, *LONG_CHAIN, self.rng)
        result = sve.combine_levels([make_trace(groups)])
        self.sd = result.summary()["sd"]
        self.variances = transformed(groups["posterior"]).var(["chain", "draw"]).to_series()

    def squared_biases(self) -> dict[int, np.ndarray]:
        """By level, less the variance of their estimates. Beyond the last, corrections halve."""
        bias = noise = 0.0
        squares = {}
        for level, runs in reversed(RUNS_BY_LEVEL.items()):
            sampler = WeightedSampler(self.build(level, "mixture"))
            term = Term(make_trace(sampler.run(self.learned, 24, PATHS * runs, self.rng)[0]))
            value, _, variance = term.contribution(term.evaluate(transformed, skip_nan=False)[0])
            count = 2 if not squares else 1
            squares.setdefault(level, (value**2 - variance).clip(min=0))
            bias, noise = bias + count * value, noise + count**2 * variance
            squares[level - 1] = (bias**2 - noise).clip(min=0)
        return squares

    def driver(self, target: float) -> Run:
        result, seconds = common.timed_multilevel(
            self.build, target_mcse=dict(target * self.sd), random_seed=self.rng
        )
        return as_run(result, 0.0, seconds)

    def one_chain(self, level: int) -> Run:
        return as_run(*common.timed_chain(self.build(level, None), 1000, self.rng))


def tabulate(
    variances: pd.Series, biases: dict[int, np.ndarray], drivers: list[Run], chains: list[Run]
) -> pd.DataFrame:
    """A row for each method and run of the driver. Errors are in posterior variances."""

    def scaled(run: Run, goal: float) -> dict[str, float]:
        """As it would be with the draws that give this mean squared error, if any do."""
        room = goal - np.mean(biases[run.level] / variances)
        factor = np.mean(run.variance / variances) / room if room > 0 else np.inf
        errors = (run.variance / factor + biases[run.level]) / variances
        costs = {"seconds": run.fixed_seconds + factor * run.seconds, "units": factor * run.units}
        return {"level": run.level, **costs, **errors, "mean": errors.mean()}

    rows = {}
    for index, run in enumerate(drivers):
        goal = np.mean((run.variance + biases[run.level]) / variances)
        rivals = {chain.level: scaled(chain, goal) for chain in chains}
        rows[DRIVER, index], rows[SAME_LEVEL, index] = scaled(run, goal), rivals[run.level]
        rows[BEST_LEVEL, index] = min(rivals.values(), key=lambda row: row["seconds"])
    return pd.DataFrame.from_dict(rows, orient="index").sort_index()


def misses(biases: dict[int, np.ndarray], drivers: list[Run]) -> float:
    """The runs' squared distances from the last one, over what their errors predict."""
    *others, last = drivers
    expected = [run.variance + last.variance + biases[run.level] for run in others]
    return float(np.mean(np.square([run.mean - last.mean for run in others]) / expected))


def measure(model: str) -> pd.DataFrame:
    study = Study(model)
    biases = study.squared_biases()
    drivers = [study.driver(target) for target in np.tile(TARGETS, REPEATS)]
    chains = [study.one_chain(level) for level in range(1, max(x.level for x in drivers) + 1)]
    print(f"{model}: actual squared errors are {misses(biases, drivers):.2f} of those used")
    table = tabulate(study.variances, biases, drivers, chains)
    print(table.to_string(), slopes(table).to_string(), sep="\n", flush=True)
    return table


def slopes(table: pd.DataFrame) -> pd.DataFrame:
    """Of log cost on log mean squared error, with the regression's standard errors."""
    columns = {}
    for unit in ("seconds", "units"):
        for method, rows in np.log(table).groupby(level=0):
            fits = {name: stats.linregress(rows[name], rows[unit]) for name in rows.columns[3:]}
            columns[unit, method] = {n: f"{x.slope:.2f} ± {x.stderr:.2f}" for n, x in fits.items()}
    return pd.DataFrame(columns)


def draw(tables: dict[str, pd.DataFrame], file: Path) -> None:
    figure = plt.figure(figsize=(10, 4), layout="constrained")
    (axes,) = figure.subplots(1, len(tables), sharey=True, squeeze=False)
    for ax, (model, table) in zip(axes, tables.items(), strict=True):
        for method, style in {SAME_LEVEL: "sC3", DRIVER: "oC0", BEST_LEVEL: ".C7"}.items():
            errors, seconds = table.loc[method, "mean"], table.loc[method, "seconds"]
            line = np.polynomial.Polynomial.fit(np.log(errors), np.log(seconds), 1)
            ax.loglog(errors, seconds, style, label=method, alpha=0.7)
            ax.plot(*np.exp(line.linspace(2)), style[1:], linewidth=1)
        ax.set(title=f"The {model} model", xlabel="mean squared error, in posterior variances")
    axes[0].set_ylabel("CPU seconds")
    axes[0].legend(frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("cost.png"))
    parser.add_argument("--workers", type=int, default=2)
    options, models = parser.parse_args(), common.SYNTHETIC_MODELS
    with ProcessPoolExecutor(options.workers) as pool:
        tables = dict(zip(models, pool.map(measure, models), strict=True))
    draw(tables, options.picture)


if __name__ == "__main__":
    main()
