"""Sampling as the flags ask, and judging the result."""

import logging
import sys
from argparse import Namespace

import loky
import numpy as np
import pymc as pm
import xarray as xr

from .._analysis.forecast import check_forecast_size
from .._book.outlook import doubt_about_trend
from .._model.graph.structure import Structure
from .._numerics.simd.jit import LOG
from .._sampler.attempts import DRAWS, Sampled, Sampling, converged
from .._support.checks import warn
from .messages import Notes

_FORECAST_COPIES = 3  # Its losses and its plots are made from copies.


def quieten_pymc() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    LOG.setLevel(logging.INFO)


def cores_of(options: Namespace) -> int:
    return min(options.chains, options.cores or loky.cpu_count())  # PyMC would use only half.


def check_sizes(model: pm.Model, options: Namespace, least_paths: int = 0) -> None:
    """Refuse now a forecast that could not be made once the sampling is done."""
    paths = max(options.chains * (options.draws or DRAWS), least_paths)
    check_forecast_size(Structure(model).problem, options.horizon, paths, _FORECAST_COPIES)


def sampling_of(options: Namespace, progressbar: bool) -> Sampling:
    sizes = (options.chains, options.draws, options.tune, options.particles)
    return Sampling(*sizes, cores_of(options), progressbar)


def sampled(
    model: pm.Model,
    var_names: list[str],
    options: Namespace,
    notes: Notes,
    rng: np.random.Generator,
) -> Sampled:
    """The last attempt, with only that attempt's warnings."""
    earlier = len(notes.texts)

    def again() -> None:
        print("The chains have not converged yet. Sampling again, for longer.", flush=True)
        del notes.texts[earlier:]

    fit = converged(model, var_names, sampling_of(options, sys.stdout.isatty()), rng, again)
    if fit.warning:
        warn(fit.warning)
    return fit


def check_drift(forecasts: xr.Dataset) -> None:
    total = forecasts["returns"].sum("horizon", skipna=False)
    if doubt := doubt_about_trend(*np.nanquantile(total, [0.16, 0.5, 0.84])):
        warn(doubt)
