"""The warnings that concern a whole call of `pm.sample`, and those from its other processes."""

from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS

from ._analysis.fit import Fit
from ._model.graph.structure import Structure
from ._sampler.checks import easier_model
from ._sampler.checks.convergence import FEWEST_JUDGED, check_convergence, convergence_table
from ._sampler.checks.posterior import FEWEST_DRAWS, check_posterior
from ._sampler.method import RELAYED, ParticleMetropolis
from ._storage.record import PRIORS, sample_stats
from ._support.checks import warn
from ._support.compat import Trace, group
from ._support.processes import forking_may_crash
from ._support.pymc_internals import SampleCall, remember_indexes, watch_sampling


def install() -> None:
    """Offer ParticleMetropolis to `pm.sample`, and follow the calls that use it."""
    STEP_METHODS.append(ParticleMetropolis)
    remember_indexes()
    watch_sampling(started=_started, forking=_forking, drawn=_drawn, ended=_ended)


def _started(step: Any, call: SampleCall) -> None:
    if isinstance(step, ParticleMetropolis):
        step._prepare_for(call)


def _forking(step: Any) -> None:
    if isinstance(step, ParticleMetropolis) and forking_may_crash():
        warn(
            "These chains will run in forked processes, in which Apple's linear algebra can crash. "
            'Use pm.sample(mp_ctx="spawn"), or cores=1.'
        )


def _drawn(stats: dict[str, Any]) -> None:
    """PyMC would only log a chain's warning, where the user can neither filter nor catch it."""
    if getattr(stats.get("warning"), "extra", None) == RELAYED:
        message, stats["warning"] = stats["warning"].message, None
        warn(message)


def _ended(trace: Trace, model: pm.Model, judges_convergence: bool) -> None:
    draws, stats = group(trace, "posterior"), sample_stats(trace)
    if PRIORS not in stats or draws.sizes.get("draw", 0) < FEWEST_JUDGED:
        return
    structure, findings = Structure(model), []
    if judges_convergence:
        table = convergence_table(trace)
        findings.append(check_convergence(trace, table, easier_model(structure.problem)))
    is_whole = set(structure.free_names) <= draws.keys() and stats[PRIORS].size >= FEWEST_DRAWS
    if is_whole and not structure.problem.coupling:
        try:
            findings += check_posterior(Fit(trace, model, 0).target, draws, stats).values()
        except Exception as error:  # A check must never cost the user a finished run.
            warn(f"This posterior could not be checked: {error}")
    for finding in findings:
        if finding.warning:
            warn(finding.warning)
