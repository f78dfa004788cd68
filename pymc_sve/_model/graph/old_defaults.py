"""Telling which argument opens a result that was stored when the defaults were others."""

from collections.abc import Callable
from functools import partial

import pymc as pm

from ..._numerics.kernels import TWICE_AVERAGED
from ..._storage.identity import Identity
from ..parts.priors import Priors, domains_of
from .target import Point, Target


def advice_on_old_defaults(target: Target, stored: Identity) -> str:
    """The rest of a sentence whose subject is the result. Empty if no default is the cause."""
    problem, difference = (
        target.structure.problem,
        stored.difference(target.identity, is_strict=True),
    )
    if difference == "data" and not problem.has_given_rows:
        return (
            "has other data than this model, in which returns span stale prices. If it was sampled "
            'with zeros="keep", as all were before version 0.4, build the model with that.'
        )
    has_means = problem.grid.kernel.averaged == TWICE_AVERAGED
    if difference != "data" and has_means and stored.kernel == problem.euler_fingerprint:
        return 'was sampled with Euler\'s scheme. Build the model with scheme="euler".'
    if difference and problem.priors == "wide" and problem.dynamics.has_paper_priors:
        papers = target.identity_with(_papers_log_priors(target))
        if not stored.difference(papers, is_strict=True):
            return 'was sampled with the paper\'s priors. Build the model with priors="paper".'
    return ""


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
