"""Judging all the chains of a finished trace together."""

import math

import arviz as az
import numpy as np
import pandas as pd

from ..._storage.record import read_record, sample_stats
from ..._support.compat import Trace, group
from ..._support.remedies import Setting
from . import Finding

FEWEST_JUDGED = 8  # draws in a chain
# As Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021) recommend.
_FEWEST_EFFECTIVE, _LARGEST_R_HAT = 400, 1.01
_APART = 1.1  # an R-hat that more draws alone will hardly mend


def convergence_table(trace: Trace) -> pd.DataFrame:
    """Each parameter's `ess_bulk` and `r_hat`; a vector's are its worst. One chain has no R-hat.

    If the trace leaves out any parameter, the log likelihood is judged in its place.
    """
    names, draws = read_record(trace).parameter_names, group(trace, "posterior")
    stats = sample_stats(trace)
    series = {name: draws[name] for name in names if name in draws}
    if len(series) < len(names) and "sve_log_likelihood" in stats:
        series["the log likelihood"] = stats["sve_log_likelihood"]
    has_moved = "sve_acceptance" not in stats or bool(stats["sve_acceptance"].any())
    rows = {}
    for name, variable in series.items():
        values = variable.transpose("chain", "draw", ...).to_numpy().astype(float)
        entries = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
        # A constant in a chain that moves is fixed, as a pm.Data is.
        if figures := [_ess_and_r_hat(x) for x in entries if np.ptp(x) > 0 or not has_moved]:
            rows[name] = np.min(figures, axis=0)[0], np.max(figures, axis=0)[1]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["ess_bulk", "r_hat"], dtype=float)


def _ess_and_r_hat(draws: np.ndarray) -> tuple[float, float]:
    if not np.ptp(draws) > 0:
        return 0.0, np.nan
    return float(az.ess(draws)), float(az.rhat(draws)) if len(draws) > 1 else np.nan


def falls_short(table: pd.DataFrame) -> pd.Series:
    return ~(table["ess_bulk"] >= _FEWEST_EFFECTIVE) | (table["r_hat"] > _LARGEST_R_HAT)


def check_convergence(trace: Trace, table: pd.DataFrame, advice: str) -> Finding:
    """`table` is the trace's `convergence_table`, and `advice` would make the model easier."""
    if table.empty:
        return Finding(True, "The model has no free parameters.")
    short = table[falls_short(table)]
    worst = table if short.empty else short
    ess, r_hat = worst["ess_bulk"].fillna(0).min(), worst["r_hat"].max()
    figures = f"bulk ESS {ess:.0f}" + (f", R-hat {r_hat:.3f}" if r_hat > 0 else "")
    if short.empty:
        return Finding(True, f"The worst figures are: {figures}.")
    posterior = group(trace, "posterior")
    draws, tune = posterior.sizes["draw"], int(posterior.attrs.get("tuning_steps", 1000))
    # R-hat passes reliably only from about twice the least ESS.
    more = max(draws * min(math.ceil(2 * _FEWEST_EFFECTIVE / max(ess, 1)), 8), 2 * draws, 1000)
    longer = Setting("tune", 2 * tune if tune >= 1000 else 1000)
    remedy = f"Sample again with {Setting('draws', more)} and {longer}."
    if r_hat > _APART and min(draws, tune) >= 500:
        remedy += f" If the chains still disagree, the posterior has several peaks. {advice}"
    return Finding(
        False,
        f"The chains have not converged for {', '.join(short.index)}: {figures}, where at least "
        f"{_FEWEST_EFFECTIVE} and at most {_LARGEST_R_HAT} are needed.",
        remedy.strip(),
    )
