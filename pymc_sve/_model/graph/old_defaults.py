"""Telling which argument opens a result that was stored when the defaults were others."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pymc as pm

from ..._storage.identity import Identity
from ..parts.priors import Priors, domains_of
from .target import Point, Target


def advice_on_old_defaults(target: Target, stored: Identity) -> str:
    """The rest of a sentence whose subject is the result. Empty if no default is the cause."""
    problem, difference = (
        target.structure.problem,
        stored.difference(target.identity, is_strict=True),
    )
    if difference == "data" and not (problem.has_given_rows or problem.measurement.moves_price):
        return (
            "has other data than this model, whose periods follow the index. If it took each row "
            "as one period, as all did before version 0.4, pass the values with .to_numpy()."
        )
    if difference == "data" and not problem.has_given_rows:
        return (
            "has other data than this model, in which returns span stale prices. If it was sampled "
            'with zeros="keep", as all were before version 0.4, build the model with that.'
        )
    found, wanted = {}, target.identity
    if (
        difference != "data"
        and problem.kernel_fingerprint != stored.kernel == problem.euler_fingerprint
    ):
        found["Euler's scheme"] = 'scheme="euler"'
    if difference and problem.priors == "wide" and problem.dynamics.has_paper_priors:
        # Apart from any scheme, the paper's priors must explain all of the difference.
        stored = replace(stored, kernel=wanted.kernel) if found else stored
        papers = target.identity_with(_papers_log_priors(target))
        if stored.difference(wanted, is_strict=True) and not stored.difference(
            papers, is_strict=True
        ):
            found["the paper's priors"] = 'priors="paper"'
    old, arguments = " and ".join(found), " and ".join(found.values())
    return f"was sampled with {old}. Build the model with {arguments}." if found else ""


def _papers_log_priors(target: Target) -> dict[str, Callable[[Point], float]]:
    problem = target.structure.problem
    parts, scale = (problem.dynamics, problem.measurement), problem.scale
    names = problem.defaulted & domains_of(parts).keys() & {rv.name for rv in target.moved}
    with pm.Model(model=None) as scratch:
        variance = problem.measurement.variance_of(scale)
        priors = Priors(scratch, dict.fromkeys(names), parts, None, scale, variance, wide=False)
        variables = [priors[name] for name in names]

    def log_prior(rv: pm.Distribution, point: Point) -> float:
        value = scratch.rvs_to_values[rv]
        return scratch.logp(rv).eval({value: point[value.name]}, mode="FAST_COMPILE")

    return {rv.name: partial(log_prior, rv) for rv in variables}
