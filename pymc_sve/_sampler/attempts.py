"""Sampling for callers that have no `pm.sample` of their own: briefly, then longer if need be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from .._model.graph.structure import Structure
from .._support.compat import Trace, group
from .._support.processes import forking_may_crash
from .checks import easier_model
from .checks.convergence import check_convergence, convergence_table
from .method import ParticleMetropolis

DRAWS = 1000
_SHORT, _LONG = (600, 400), (2000, 1000)  # draws, and warm-up draws


class Sampling(NamedTuple):
    chains: int
    draws: int | None
    tune: int | None
    particles: int | None
    cores: int = 1
    progressbar: bool = False
    start: Any = None  # an earlier fit


class Sampled(NamedTuple):
    trace: Trace
    convergence: pd.DataFrame
    warning: str  # if it has not converged

    @classmethod
    def of(cls, trace: Trace, model: pm.Model) -> "Sampled":
        table, easier = convergence_table(trace), easier_model(Structure(model).problem)
        return cls(trace, table, check_convergence(trace, table, easier).warning or "")


def sample(model: pm.Model, var_names: list[str], how: Sampling, rng: np.random.Generator) -> Trace:
    draws = how.draws or DRAWS
    with model:
        trace = pm.sample(
            draws,
            tune=DRAWS if how.tune is None else how.tune,
            step=ParticleMetropolis(particles=how.particles or "auto", start=how.start),
            chains=how.chains,
            cores=how.cores,
            mp_ctx="spawn" if forking_may_crash() else None,
            var_names=var_names,
            random_seed=rng,
            progressbar=how.progressbar,
            quiet=not how.progressbar,
            compute_convergence_checks=False,
        )
    sizes = group(trace, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != (how.chains, draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has.
    return trace


def converged(
    model: pm.Model,
    var_names: list[str],
    how: Sampling,
    rng: np.random.Generator,
    before_longer: Callable[[], None],
) -> Sampled:
    """A short run, and a long one afresh if that has not converged. A given length is kept."""
    if how.draws is None and how.tune is None:
        short = sample(model, var_names, how._replace(draws=_SHORT[0], tune=_SHORT[1]), rng)
        if not (fit := Sampled.of(short, model)).warning:
            return fit
        before_longer()
        how = how._replace(draws=_LONG[0], tune=_LONG[1], start=None)
    return Sampled.of(sample(model, var_names, how, rng), model)
