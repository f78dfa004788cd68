"""Which periods make the filter's work hard."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from .._checks import Seed, whole_number
from .fit import Fit

_SETTINGS, _RUNS = 8, 8


def filter_health(
    idata: Any, *, particles: int = 256, model: pm.Model | None = None, random_seed: Seed = None
) -> pd.DataFrame:
    """By period: the `noise` (standard deviation) of its log likelihood under the guided filter,
    the `effective_share` of particles after it, and `negative_share`, the chance that V < 0.
    """
    particles = whole_number("particles", particles, 1)
    fit = Fit(idata, model, random_seed)
    fit.require(["V"])
    run, setting = fit.target.filter.run, fit.structure.setting
    records = [
        [run(setting(values), particles, fit.rng).record for _ in range(_RUNS)]
        for values in fit.spread(_SETTINGS)
    ]
    increments = np.array([[record.increments for record in runs] for runs in records])
    with np.errstate(invalid="ignore"):
        variance = increments.var(axis=1, ddof=1).mean(axis=0)
    ess = np.mean([record.ess for runs in records for record in runs], axis=0)
    columns = {
        "noise": np.sqrt(np.where(np.isnan(variance), np.inf, variance)),
        "effective_share": ess / particles,
        "negative_share": (fit.draws["V"] < 0).mean(("chain", "draw")).to_numpy(),
    }
    return pd.DataFrame(columns, fit.structure.problem.series.index)
