"""What `pymc-sve report` computes."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ... import _api as sve
from ..._analysis.backtest import in_sample
from ..._analysis.evidence import Evidence
from ..._analysis.fit import Fit
from ..._data.calendar import Clock
from ..._sampler.attempts import Sampling, sample
from ..._support.checks import warn
from ..._support.compat import Trace, group
from ..._support.workers import Workers
from ..inputs import Data
from ..messages import Notes
from ..sampling import check_drift, check_sizes, cores_of, quieten_pymc, sampled
from .pictures import Picture, picture_of_losses, pictures_of

CHECKED_BAND = 0.99
SHORTFALL = 0.025  # The Basel rules ask for the mean loss in this tail.
_PATHS = 50_000  # of the forecast, so that a 1% tail rests on 500
_LONG = 1500  # periods
_SHORT_RUN = {"draws": 300, "tune": 200}  # Evidence needs no more than a rough posterior.
_EVIDENCE_DRAWS = 1000


class KernelFit(NamedTuple):
    H: np.ndarray  # its median, and 5% and 95% quantiles
    evidence: Evidence
    warnings: list[str]


@dataclass(frozen=True)
class Results:
    data: Data
    clock: Clock
    trace: Trace
    convergence: pd.DataFrame
    described: pd.DataFrame
    forecasts: xr.Dataset
    filtered: xr.Dataset
    tested: xr.Dataset  # in sample
    checks: pd.DataFrame
    pictures: dict[str, Picture]
    rough: KernelFit
    classical: KernelFit


def analyse(data: Data, clock: Clock, options: Namespace, notes: Notes) -> Results:
    quieten_pymc()
    rng, *others = np.random.default_rng(options.seed).spawn(3)
    with pm.Model() as model:
        sv = sve.sve_log_volatility(data.returns, **_arguments(data, options))
    check_sizes(model, options, _PATHS)
    _tell(1, f"Fitting {data.summary}")
    if len(data.returns) > _LONG:
        print("So long a series takes some minutes. --start DATE would fit only its later part.")
    # Ranges make any volatility look rough, so the kernels are compared without them.
    compared = partial(_fit_kernel, data.without_ranges(), options)
    with _meanwhile(options) as start:
        classical = start(compared, 0.5, others[0])
        trace, convergence, _ = sampled(model, sv.var_names, options, notes, rng)
        # Only now is there a core to spare.
        rough = start(compared, None, others[1]) if data.has_ranges else None

        _tell(2, "Forecasting")
        common: dict[str, Any] = {"model": model, "random_seed": rng}
        per_year = clock.periods_per_year
        described = sve.describe(trace, periods_per_year=per_year, units="decimal", model=model)
        forecasts = sve.forecast(trace, options.horizon, paths=_PATHS, **common)
        check_drift(forecasts)

        _tell(3, "Checking the fit")
        filtered = sve.filtered(trace, draws=10, **common)
        levels = np.unique([0.01, SHORTFALL, 0.05, options.probability])
        tested = in_sample(Fit(trace, model, rng), levels)
        checks = sve.predictive_checks(trace, probability=CHECKED_BAND, **common)

        _tell(4, "Drawing")
        pictures = pictures_of(trace, forecasts, filtered, checks, clock, len(convergence))
        pictures["losses"] = picture_of_losses(tested, options.probability, clock)

        _tell(5, "Comparing with the classical kernel")
        kernels = (rough() if rough else _summed_up(trace, model, rng), classical())
    for text in (text for kernel in kernels for text in kernel.warnings):
        warn(f"In the comparison of kernels: {text}")
    found = (convergence, described, forecasts, filtered, tested, checks, pictures, *kernels)
    return Results(data, clock, trace, *found)


def _arguments(data: Data, options: Namespace) -> dict[str, Any]:
    return {"r": 0.0 if options.zero_mean else None, **data.arguments}


def _tell(stage: int, doing: str) -> None:
    print(f"[{stage}/5] {doing}.", flush=True)


@contextmanager
def _meanwhile(options: Namespace) -> Iterator[Callable[..., Callable[[], KernelFit]]]:
    """Gives `start(function, *arguments)`, which returns a function that waits for the result.

    The call runs in another process, or with one core when its result is asked for.
    """
    if cores_of(options) == 1:
        yield partial
        return
    with Workers(None, 1) as workers:
        yield lambda *call: workers.submit(*call).result


def _fit_kernel(
    data: Data, options: Namespace, H: float | None, rng: np.random.Generator
) -> KernelFit:
    quieten_pymc()
    with Notes(quiet=True), pm.Model() as model:  # The main fit has warned of the data.
        sv = sve.sve_log_volatility(
            data.returns, **_arguments(data, options), kernel=sve.RoughKernel(H)
        )
        # --draws and --tune scale this run too, so that they are the remedy for its warnings.
        sizes = {
            n: (getattr(options, n) or 1000) * usual // 1000 for n, usual in _SHORT_RUN.items()
        }
        sizes = {name: max(size, 100) for name, size in sizes.items()}
        short = Sampling(1, sizes["draws"], sizes["tune"], options.particles)
        trace = sample(model, sv.parameter_names, short, rng)
    return _summed_up(trace, model, rng)


def _summed_up(trace: Trace, model: pm.Model, rng: np.random.Generator) -> KernelFit:
    with Notes(quiet=True) as notes:
        evidence = sve.log_evidence(trace, draws=_EVIDENCE_DRAWS, model=model, random_seed=rng)
    H = np.quantile(group(trace, "posterior").get("H", 0.5), [0.5, 0.05, 0.95])
    return KernelFit(H, evidence, notes.texts)
