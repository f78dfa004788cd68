"""Fit the sampler's constants again. They change its speed, and never the posterior."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import minimize, nnls
from scipy.special import logsumexp

import pymc_sve as sve
from benchmarks import common
from pymc_sve._analysis.fit import Fit
from pymc_sve._numerics.proposals.guided.calibration import Calibration
from pymc_sve._sampler import surrogate
from pymc_sve._sampler.chain import Chain
from pymc_sve._sampler.fitted import positions_of, tuned_chain
from pymc_sve._sampler.importance import evaluate
from pymc_sve._sampler.particles import AUTOMATIC
from pymc_sve._sampler.warmup import Warmup, about, initial_tuning

# The logarithm of what is to be made small, for one posterior and these constants.
Loss = Callable[[dict[str, float]], float]

# Half of these are fitted to, and the others are held out.
YEARS = list(product(("sp500", "nasdaq"), ("2001", "2007", "2011", "2016")))
FIELDS = Calibration._fields
GROUPS = {
    "normal": FIELDS[:4],
    "student": FIELDS[4:7],
    "heston": FIELDS[7:],
}
TRIALS, WARMUP_DRAWS = 100, 700
SURROGATE = ("_DEFENSIVE", "_PRIOR_VARIANCE", "_NUGGET", "_DEEPEST", "_POWER")


def refit(shipped: dict[str, float], losses: Sequence[Loss]) -> pd.DataFrame:
    """Fit to every other loss, starting from the shipped constants, and judge on the rest."""

    def mean_loss(logs: np.ndarray, chosen: Sequence[Loss]) -> float:
        constants = dict(zip(shipped, np.exp(logs), strict=True))
        return float(np.mean([loss(constants) for loss in chosen]))

    start = np.log(list(shipped.values()))
    options = {"maxfev": TRIALS, "initial_simplex": [start, *start + 0.4 * np.eye(len(start))]}
    best = minimize(mean_loss, start, (losses[::2],), "Nelder-Mead", options=options).x
    table = pd.DataFrame(np.exp([start, best]).T, list(shipped), ["shipped", "refitted"])
    for name, chosen in {"fitted loss": losses[::2], "held-out loss": losses[1::2]}.items():
        table.loc[name] = [1.0, np.exp(mean_loss(best, chosen) - mean_loss(start, chosen))]
    return table


def posterior(
    returns: pd.Series, function: Any = sve.sve_log_volatility, **options: Any
) -> tuple[Chain, np.ndarray]:
    """A chain with a tuned filter, and draws on its scale."""
    with pm.Model() as model:
        sv = function(returns, **options)
    fit = Fit(common.fit(model, sv.var_names, draws=400, chains=1, random_seed=0), model, 0)
    positions = positions_of(fit.target, fit.draws)
    return tuned_chain(fit.target, positions, fit.rng).chain, positions


def filter_noise(chain: Chain, positions: np.ndarray) -> Loss:
    """The variance of the filter's weights, in the same random numbers for all constants."""
    settings = [chain.target.evaluate(x)[1] for x in positions[::10]]

    def loss(constants: dict[str, float]) -> float:
        chain.target.filter.proposal.calibration = Calibration(**constants)
        chain.rng = np.random.default_rng(0)
        runs = chain.runs(settings, chain.tuning.particles_at(positions[::10]))
        return float(np.mean([np.log(run.variance()) for run in runs]))

    return loss


def surrogate_misfit(tuned: Chain, positions: np.ndarray) -> Loss:
    """The mean importance weight of posterior draws that a new warm-up's surrogate has not seen."""
    held_out = evaluate(tuned, positions).log_posteriors
    target, start = tuned.target, positions[0]
    chain = Chain(
        target, start, initial_tuning(target, about(target, start), AUTOMATIC), True, tuned.rng
    )
    warmup = Warmup(chain, AUTOMATIC, warm=False)
    for _ in range(WARMUP_DRAWS):
        warmup.draw()

    def loss(constants: dict[str, float]) -> float:
        rng = np.random.default_rng(0)
        with patch.multiple(surrogate, **constants):
            last, sampler = chain.tuning.surrogate, warmup.sampler
            parts = sampler.approximation, last.envelope, sampler.evaluations
            fitted = surrogate.Surrogate.fitted(*parts, rng, last)
            return float(logsumexp(held_out - fitted.log_density(positions)))

    return loss


def refit_proposal(options: argparse.Namespace) -> None:
    series = common.read_series(None)
    years = [series[name][year] for name, year in YEARS]
    rough_square_root = {"function": sve.sve_stochastic_volatility, "kernel": sve.RoughKernel()}
    cases = {
        "normal": [(returns, rough_square_root) for returns in years],
        "student": [(returns, {}) for returns in years],
        "heston": [(returns, {"function": sve.sve_rough_heston}) for returns in years],
    }
    for group, own in cases.items():
        losses = [filter_noise(*posterior(y, **more)) for y, more in own]
        shipped = {name: getattr(Calibration(), name) for name in GROUPS[group]}
        print(group, refit(shipped, losses).round(3), sep="\n", flush=True)


def refit_surrogate(options: argparse.Namespace) -> None:
    series = common.read_series(None)
    functions = np.repeat([sve.sve_log_volatility, common.papers_model], len(YEARS) // 2)
    losses = [
        surrogate_misfit(*posterior(series[name][year], function))
        for (name, year), function in zip(YEARS, functions, strict=True)
    ]
    print(refit({name: getattr(surrogate, name) for name in SURROGATE}, losses).round(3))


def measure_costs(options: argparse.Namespace) -> None:
    """Regress the time of an update on its work. Costs are in steps of one particle."""
    returns, rows = common.sp500_returns(), {}
    for name, function in {"log": sve.sve_log_volatility, "paper's": common.papers_model}.items():
        works = {}
        for periods, level in product((60, 250), (1, 4)):
            chain, _ = posterior(returns["2005":].iloc[:periods], function, level=level)
            for particles in (16, 64, 256):
                work = (particles * periods << level, particles * periods, periods << level, 1)
                works[work] = partial(updates, chain, particles)
        seconds = common.interleaved_medians(works, 7)
        design = np.array([np.array(work) / time for work, time in seconds.items()])
        step, *others = nnls(design, np.ones(len(design)))[0]
        rows[name] = np.array(others) / step
    names = ["a particle in a period", "a step, for any particles", "a run"]
    print(pd.DataFrame(rows, names).round(1))


def updates(chain: Chain, particles: int) -> None:
    chain.retune(particles=particles, rule=None, multiples=None)
    for _ in range(20):
        chain.update()


def main() -> None:
    studies = {"proposal": refit_proposal, "surrogate": refit_surrogate, "costs": measure_costs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    studies[options.study](options)


if __name__ == "__main__":
    main()
