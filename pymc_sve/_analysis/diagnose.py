"""Judging a finished fit by the checks that the step warns of."""

from itertools import groupby
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from .._model.graph.target import Target, target_at
from .._multilevel.posterior import MultilevelPosterior
from .._sampler.chain import Chain
from .._sampler.checks import Finding, easier_model
from .._sampler.checks.artefacts import CHECKS, check_posterior
from .._sampler.checks.convergence import check_convergence, convergence_table
from .._sampler.checks.grid_bias import check_grid
from .._sampler.checks.missing_tails import check_tails
from .._sampler.checks.one_chain import check_noise, check_sticking
from .._sampler.fitted import has_enough_draws, positions_of, tuned_chain
from .._storage.record import sample_stats
from .._support.threads import one_thread
from .fit import Fit, posterior_terms

_ROUNDS = 8  # of exploring, which weigh a tail to about 2% of the posterior
_CHAIN_STATS = {"sve_acceptance", "sve_log_likelihood", "sve_particles", "sve_updates"}


@one_thread()
def diagnose(idata: Any, *, model: pm.Model | None = None) -> pd.DataFrame:
    """What may be wrong with a finished fit: for each check, `passed`, a `finding` and a `remedy`.

    `idata` is a trace, fresh or reloaded, or a multilevel result. Sampling warns of all these
    checks but the last two:

    - `convergence`: every parameter's bulk ESS and R-hat. A multilevel result has a row for each
      level instead, and its other checks are of the base level.
    - `sticking`: the longest stretch of draws in which a chain accepted nothing.
    - `noise`: the standard deviation of the log likelihood, with the fit's number of particles.
    - `edge`: whether the posterior has a peak that is an artefact of the grid.
    - `priors`: whether a default prior is at odds with the data.
    - `sign`: whether the square-root model's V is often negative.
    - `tails`: whether fresh runs beyond the draws find a part of the posterior that they lack.
    - `grid`: how far the next level would move each parameter. A result of several levels has its
      own corrections for that, and no such row.

    The last six need the model, and take a part of the fit's time. Where a check cannot be made,
    `passed` is missing and the row says why.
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
    rows |= _of_chains(fit, stats, checks_grid=len(terms) == 1)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=Finding._fields)
    return table.astype({"passed": "boolean"}).rename_axis("check")


def _of_level(fault: str | None) -> Finding:
    if fault is None:
        return Finding(True, "Its weights are even enough, and its draws move.")
    finding, _, remedy = fault.rpartition(". ")
    return Finding(False, f"{finding}.", remedy)


def _of_chains(fit: Fit | None, stats: xr.Dataset, checks_grid: bool) -> dict[str, tuple[Any, ...]]:
    why = ("This needs the model.", "Pass model=..., built as it was for the fit.")
    found: dict[str, Finding] = {}
    if not set(stats) >= _CHAIN_STATS:
        why = ("These draws were resampled, and are no chain.", "Pass the levels' result.")
    else:
        particles, chain = int(stats["sve_particles"].max()), None
        if fit:
            why = ("The trace has too few draws for this, or lacks V.", "Sample for longer.")
            found = check_posterior(fit.target, fit.draws, stats)
            if has_enough_draws(positions := positions_of(fit.target, fit.draws)):
                tuned = tuned_chain(fit.target, positions, fit.rng, particles)
                chain, sampler = tuned.chain, tuned.explored(_ROUNDS)
                found["noise"] = check_noise(sampler, tuned.difficulty)
                found["tails"] = check_tails(sampler, positions)
                if checks_grid:
                    found["grid"] = check_grid(chain, _next_level(fit), positions)
        found["sticking"] = _sticking(stats, particles, chain)
    names = ["sticking", "noise", *CHECKS, "tails", *(["grid"] if checks_grid else [])]
    return {name: found.get(name, (None, *why)) for name in names}


def _next_level(fit: Fit) -> Target:
    model = fit.structure.model
    target = target_at(model, fit.structure.problem.grid.level + 1)
    if target.held:
        target.condition_on(model.initial_point(0))
    return target


def _sticking(stats: xr.Dataset, particles: int, chain: Chain | None) -> Finding:
    still = (stats["sve_acceptance"] == 0).transpose("chain", "draw").to_numpy()
    stretches = [(0, 0)]
    for is_still, updates in zip(still, stats["sve_updates"].max("draw").to_numpy(), strict=True):
        lengths = [len(list(stretch)) for flag, stretch in groupby(is_still) if flag]
        stretches += [(length, length * int(updates)) for length in lengths]
    return check_sticking(*max(stretches), particles, chain)
