"""Judging a finished fit by the checks that the step warns of."""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._multilevel.posterior import MultilevelPosterior
from .._sampler.chain import Chain
from .._sampler.checks import Finding, easier_model
from .._sampler.checks.chain import check_edge, check_noise, check_sticking
from .._sampler.checks.convergence import check_convergence, convergence_table
from .._sampler.checks.priors import JUDGED_DRAWS, PriorCheck
from .._sampler.edge import log_mass
from .._sampler.filter_tuning import AUTOMATIC
from .._sampler.warmup import find_edge
from .._storage.record import sample_stats
from .._support.threads import one_thread
from .fit import Fit, posterior_terms
from .tuned_chain import TunedChain, has_enough_draws, positions_of, tuned_chain

_CHAIN_STATS = {"sve_acceptance", "sve_log_likelihood", "sve_particles", "sve_updates"}


@one_thread()
def diagnose(idata: Any, *, model: pm.Model | None = None) -> pd.DataFrame:
    """What may be wrong with a finished fit: for each check, `passed`, a `finding` and a `remedy`.

    `idata` is a trace, fresh or reloaded, or a multilevel result. The checks are those that
    sampling warns of:

    - `convergence`: every parameter's bulk ESS and R-hat. A multilevel result has a row for each
      level instead, and its other checks are of the base level.
    - `sticking`: the longest stretch of draws in which a chain accepted nothing.
    - `noise`: the standard deviation of the log likelihood, with the fit's number of particles.
    - `edge`: whether the draws leave out a peak that is an artefact of the grid.
    - `priors`: whether a default prior is at odds with the data.

    The last three run the filter again, which takes some seconds and needs the model. Where a check
    cannot be made, `passed` is missing and the row says why.
    """
    terms = posterior_terms(idata)
    base, stats = terms[0], sample_stats(terms[0].trace)
    is_multilevel = isinstance(idata, MultilevelPosterior)
    if model is None:
        model = idata._model if is_multilevel else None
        model = model or pm.Model.get_context(error_if_none=False)
    fit = None if model is None else Fit(base.sides[0].draws if is_multilevel else idata, model, 0)

    rows: dict[str, tuple[Any, ...]] = {}
    if is_multilevel:
        rows |= {f"level {term.level}": _of_level(term.fault) for term in terms}
    else:
        advice = easier_model(fit.structure.problem) if fit else ""
        rows["convergence"] = check_convergence(idata, convergence_table(idata), advice)
    rows |= _of_chains(fit, stats)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=Finding._fields)
    return table.astype({"passed": "boolean"}).rename_axis("check")


def _of_level(fault: str | None) -> Finding:
    if fault is None:
        return Finding(True, "Its weights are even enough, and its draws move.")
    finding, _, remedy = fault.rpartition(". ")
    return Finding(False, f"{finding}.", remedy)


def _of_chains(fit: Fit | None, stats: xr.Dataset) -> dict[str, tuple[Any, ...]]:
    if not set(stats) >= _CHAIN_STATS:
        why = (None, "These draws were resampled, and are no chain.", "Pass the levels' result.")
        return dict.fromkeys(("sticking", "noise", "edge", "priors"), why)
    particles = int(stats["sve_particles"].max())
    positions = positions_of(fit) if fit else None
    if fit is None or positions is None or not has_enough_draws(positions):
        why = (None, "This needs the model.", "Pass model=..., built as it was for the fit.")
        if fit:
            why = (None, "The trace has too few distinct draws for this.", "Sample for longer.")
        sticking = _sticking(stats, particles, None)
        return {"sticking": sticking, **dict.fromkeys(("noise", "edge", "priors"), why)}
    tuned = tuned_chain(fit, positions, particles)
    return {
        "sticking": _sticking(stats, particles, tuned.chain),
        "noise": check_noise(tuned.chain, tuned.noise),
        "edge": _edge(tuned.chain),
        "priors": _priors(fit, tuned, stats, positions),
    }


def _sticking(stats: xr.Dataset, particles: int, chain: Chain | None) -> Finding:
    still = (stats["sve_acceptance"] == 0).transpose("chain", "draw").to_numpy()
    stretches = [(0, 0)]
    for is_still, updates in zip(still, stats["sve_updates"].max("draw").to_numpy(), strict=True):
        lengths = [len(list(stretch)) for flag, stretch in groupby(is_still) if flag]
        stretches += [(length, length * int(updates)) for length in lengths]
    return check_sticking(*max(stretches), particles, chain)


def _edge(chain: Chain) -> Finding:
    found, share = chain.tuning.approximation, 0.0
    if edge := find_edge(chain, found, AUTOMATIC):
        chain.allows = edge.allows
        share = edge.share(log_mass(chain, found))
    return check_edge(chain.target.structure.problem, share)


def _priors(fit: Fit, tuned: TunedChain, stats: xr.Dataset, positions: np.ndarray) -> Finding:
    check, name = PriorCheck(tuned.chain), "sve_log_likelihood"
    fit.draws = fit.draws.assign({name: stats[name]})
    for values in fit.spread(JUDGED_DRAWS, [*fit.structure.free_names, name]):
        check.try_slower_reversion(fit.structure.setting(values), float(values[name]))
    return check.finding(positions)
