"""What each mechanism earns: the smallest bulk ESS per CPU second without it, over that with it."""

import argparse
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import product
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common
from pymc_sve._numerics.filter import run
from pymc_sve._numerics.proposals.guided.proposal import GuidedProposal
from pymc_sve._sampler import (
    chain,
    filter_tuning,
    gaussian_process,
    importance,
    mixture,
    particles,
    surrogate,
    warmup,
)


def two_peaks(returns: pd.Series) -> Any:
    """A year says little about lam, so both peaks of this prior stay in the posterior."""
    log_lam = pm.NormalMixture("log_lam", [0.5, 0.5], mu=[-4.0, -2.0], sigma=0.3)
    return sve.sve_log_volatility(returns, lam=pm.math.exp(log_lam))


CASES = {
    "log, oil": (sve.sve_log_volatility, "wti", "1991", "1991"),
    "log, index": (sve.sve_log_volatility, "sp500", "2018", "2018"),
    "two peaks": (two_peaks, "nasdaq", "2015", "2015"),
    "paper's, 2018": (sve.sve_stochastic_volatility, "sp500", "2018", "2018"),
    "paper's, 2016": (sve.sve_stochastic_volatility, "nasdaq", "2016", "2016"),
    "log, decade": (sve.sve_log_volatility, "sp500", "2005", "2014"),
}
DEFAULT, REPEAT = "nothing", "nothing, other seeds"
# Without these limits, a crippled sampler would take hours.
LIMITS = {"max_particles": 256, "updates": 5}


def never_adapted(proposal: GuidedProposal, *parts: Any, set_up: Any = GuidedProposal.__init__):
    set_up(proposal, *parts)
    proposal._can_adapt = False


# For each mechanism, the replacements that switch it off.
SWITCHES: dict[str, list[tuple[Any, str, Any]]] = {
    DEFAULT: [],
    REPEAT: [],
    "adaptation to the observation": [(GuidedProposal, "__init__", never_adapted)],
    "the twist": [(filter_tuning, "train_twist", lambda filter_, settings, twist, *_, **__: twist)],
    "stratification": [(run, "lattice_strides", lambda particles: run.INDEPENDENT)],
    "the surrogate": [(surrogate.Surrogate, "fitted", lambda *given: None)],
    "the envelope's components": [(mixture, "_MOST_COMPONENTS", 1)],
    "the kernel's own length for each axis": [
        (gaussian_process.Regression, "relevance_at", lambda *_: 1.0)
    ],
    "exploring": [(importance.AdaptiveImportanceSampler, "explore", lambda *_: None)],
    "particles by parameters": [(particles.ParticleRule, "fitted", lambda *_: None)],
    "walks by weight": [(chain, "_MOST_WALKS", 0)],
    "particles by period": [(particles, "_MOST_DOUBLINGS", 0)],
    "resampling onwards": [(warmup, "log_mean", lambda log_weights: np.nan)],
}


@contextmanager
def switched_off(mechanism: str) -> Iterator[None]:
    with ExitStack() as stack:
        for owner, name, replacement in SWITCHES[mechanism]:
            stack.enter_context(patch.object(owner, name, replacement))
        yield


def measure(case: str, mechanism: str, chains: int, seed: int) -> dict[str, float]:
    function, series, first, last = CASES[case]
    with pm.Model() as model:
        sv = function(common.read_series(None)[series][first:last])
    warnings.simplefilter("ignore")
    with switched_off(mechanism):
        common.fit(model, sv.var_names, draws=5, tune=0, chains=1)  # Compiles.
        step = sve.ParticleMetropolis(model=model, **LIMITS)
        start = time.process_time()
        rng = np.random.default_rng([seed, mechanism == REPEAT])
        trace = common.fit(model, sv.var_names, step, chains=chains, random_seed=rng)
    found = {
        "seconds": time.process_time() - start,
        "ESS": common.smallest_ess(trace["posterior"], sv.parameter_names),
        "particles": float(trace["sample_stats"]["sve_particles"].mean()),
    }
    print(case, "without", mechanism, {name: round(x) for name, x in found.items()}, flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES)[:-1])
    parser.add_argument("--without", nargs="+", choices=SWITCHES, default=list(SWITCHES)[2:])
    options = parser.parse_args()
    switches = [DEFAULT, REPEAT, *options.without]
    with ProcessPoolExecutor(options.cores, mp_context=get_context("spawn")) as pool:
        futures = {
            key: pool.submit(measure, *key, options.chains, options.seed)
            for key in product(options.cases, switches)
        }
        table = pd.DataFrame({key: future.result() for key, future in futures.items()}).T
    speeds = (table["ESS"] / table["seconds"]).unstack(0).loc[switches, options.cases]
    whole = np.sqrt(speeds.loc[DEFAULT] * speeds.loc[REPEAT])
    print("ESS per CPU second, with everything:", whole.round(1).to_dict())
    print((speeds / whole).round(1).to_string())


if __name__ == "__main__":
    main()
