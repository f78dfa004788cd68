"""Sampling as the flags ask, and judging the result."""

import logging
import sys
from argparse import Namespace
from typing import NamedTuple

import loky
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._analysis.forecast import check_forecast_size
from .._model.graph.structure import Structure
from .._numerics.simd.jit import LOG
from .._sampler.checks import easier_model
from .._sampler.checks.convergence import check_convergence, convergence_table
from .._sampler.method import ParticleMetropolis
from .._support.checks import warn
from .._support.compat import Trace, group
from .._support.processes import forking_may_crash
from .messages import Notes

_DRAWS = 1000
# The second runs only if the first has not converged. Flags replace both.
_ATTEMPTS = ({"draws": 600, "tune": 400}, {"draws": 2000, "tune": 1000})
_LARGE_DRIFT = 0.5  # in standard deviations of the return over the horizon
_FORECAST_COPIES = 3  # Its losses and its plots are made from copies.


def quieten_pymc() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    LOG.setLevel(logging.INFO)


def cores_of(options: Namespace) -> int:
    return min(options.chains, options.cores or loky.cpu_count())  # PyMC would use only half.


def check_sizes(model: pm.Model, options: Namespace, least_paths: int = 0) -> None:
    """Refuse now a forecast that could not be made once the sampling is done."""
    paths = max(options.chains * (options.draws or _DRAWS), least_paths)
    check_forecast_size(Structure(model).problem, options.horizon, paths, _FORECAST_COPIES)


def sample(
    var_names: list[str], options: Namespace, rng: np.random.Generator, progressbar: bool = True
) -> Trace:
    draws = options.draws or _DRAWS
    trace = pm.sample(
        draws,
        tune=1000 if options.tune is None else options.tune,
        step=ParticleMetropolis(particles=options.particles or "auto"),
        chains=options.chains,
        cores=cores_of(options),
        mp_ctx="spawn" if forking_may_crash() else None,
        var_names=var_names,
        random_seed=rng,
        progressbar=progressbar,
        compute_convergence_checks=False,
    )
    sizes = group(trace, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != (options.chains, draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has.
    return trace


def diagnostics(trace: Trace, model: pm.Model) -> pd.DataFrame:
    table = convergence_table(trace)
    if warning := check_convergence(trace, table, easier_model(Structure(model).problem)).warning:
        warn(warning)
    return table


class Sampled(NamedTuple):
    trace: Trace
    convergence: pd.DataFrame
    is_converged: bool


def converged(
    model: pm.Model,
    var_names: list[str],
    options: Namespace,
    notes: Notes,
    rng: np.random.Generator,
    is_quiet: bool = False,
) -> Sampled:
    """The last attempt, with only that attempt's warnings."""
    is_chosen, earlier = {options.draws, options.tune} != {None}, len(notes.texts)
    for number, sizes in enumerate([{}] if is_chosen else _ATTEMPTS):
        if number and not is_quiet:
            print("The chains have not converged yet. Sampling again, for longer.", flush=True)
        del notes.texts[earlier:]
        attempt = Namespace(**vars(options) | sizes)
        with model:
            trace = sample(var_names, attempt, rng, not is_quiet and sys.stdout.isatty())
        with Notes(quiet=True) as judged:
            table = diagnostics(trace, model)
        if not judged.texts:
            break
    for text in judged.texts:
        warn(text)
    return Sampled(trace, table, not judged.texts)


def check_drift(forecasts: xr.Dataset) -> None:
    total = forecasts["returns"].sum("horizon", skipna=False)
    low, median, high = np.nanquantile(total, [0.16, 0.5, 0.84])
    if abs(median) > _LARGE_DRIFT * (high - low) / 2:
        warn(
            f"The forecast continues the data's trend, a change of {np.expm1(median):+.1%} over "
            f"the horizon, which makes its losses much {'smaller' if median > 0 else 'larger'}. A "
            "past trend is a poor guide; fit a longer series, or use --zero-mean."
        )
