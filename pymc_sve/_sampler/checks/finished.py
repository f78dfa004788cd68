"""The warnings that concern all the chains of a call of `pm.sample`."""

from typing import Any

import pymc as pm
from pymc.backends.base import MultiTrace

from ..._model.graph.structure import Structure
from ..._model.graph.target import target_at
from ..._storage.record import PRIORS, sample_stats
from ..._support.checks import warn
from ..._support.compat import Trace, group
from . import Finding, easier_model
from .artefacts import FEWEST_DRAWS, check_posterior
from .convergence import FEWEST_JUDGED, check_convergence, convergence_table


def warn_of_faults(model: pm.Model, judges_convergence: bool, result: Any) -> None:
    """`result` is whatever `pm.sample` returns."""
    if isinstance(result, MultiTrace) and not any(PRIORS in name for name in result.stat_names):
        return
    try:
        findings = _findings(_as_trace(result, model), model, judges_convergence)
    except Exception as error:  # A check must never cost the user a finished run.
        return warn(f"This posterior could not be checked: {error}")
    for finding in findings:
        if finding.warning:
            warn(finding.warning)


def _as_trace(result: Any, model: pm.Model) -> Trace:
    if isinstance(result, MultiTrace):
        return pm.to_inference_data(result, model=model)
    return result.to_inferencedata() if hasattr(result, "straces") else result


def _findings(trace: Trace, model: pm.Model, judges_convergence: bool) -> list[Finding]:
    draws, stats = group(trace, "posterior"), sample_stats(trace)
    if PRIORS not in stats or draws.sizes.get("draw", 0) < FEWEST_JUDGED:
        return []
    structure, findings = Structure(model), []
    problem = structure.problem
    if judges_convergence:
        findings.append(check_convergence(trace, convergence_table(trace), easier_model(problem)))
    is_whole = set(structure.free_names) <= draws.keys() and stats[PRIORS].size >= FEWEST_DRAWS
    if is_whole and not problem.coupling:
        findings += check_posterior(target_at(model, problem.grid.level), draws, stats).values()
    return findings
