"""Whether a finished posterior is that of the model that the user meant."""

import numpy as np
import xarray as xr

from ..._model.graph.target import Target
from ..._model.problem import Problem
from ..._support.remedies import Setting
from ..._support.threads import one_thread
from ..edge import share_at_edge
from ..fitted import has_enough_draws, positions_of
from . import Finding
from .prior_conflict import check_priors

CHECKS = ("edge", "priors", "sign")
OFTEN_NEGATIVE = 0.05  # of the periods
FEWEST_DRAWS = 100
_NOTABLE_EDGE = 0.01  # of the posterior


@one_thread()
def check_posterior(target: Target, draws: xr.Dataset, stats: xr.Dataset) -> dict[str, Finding]:
    """Those of the `CHECKS` that these draws of chains allow.

    Its random numbers are fixed, so that sampling and `diagnose` say the same of one trace.
    """
    structure, found = target.structure, {}
    if draws.sizes["chain"] * draws.sizes["draw"] < FEWEST_DRAWS:
        return {}
    if {*structure.free_names, *(rv.name for rv in target.moved)} <= draws.keys():
        positions = positions_of(target, draws)
        if has_enough_draws(positions):
            found["edge"] = check_edge(target, positions)
            found["priors"] = check_priors(
                target, draws, stats, positions, np.random.default_rng(0)
            )
    if "V" in draws:
        found["sign"] = check_sign(structure.problem, float((draws["V"] < 0).mean()))
    return found


def check_edge(target: Target, positions: np.ndarray) -> Finding:
    problem, share = (
        target.structure.problem,
        share_at_edge(target, positions, np.random.default_rng(0)),
    )
    if not share > _NOTABLE_EDGE:
        return Finding(True, "No notable peak lies where the grid's steps overshoot.")
    rate = problem.dynamics.reversion
    remedy = f"give {rate} a prior that keeps it well below that"
    if problem.priors == "paper" and rate in problem.defaulted:
        remedy = f"pass {Setting('priors', 'wide')}"
    return Finding(
        False,
        f"About {share:.0%} of the posterior lies in a peak just below the {rate} at which level "
        f"{problem.grid.level} explodes, and a chain hardly ever crosses to it or from it. The "
        "variance there swings from step to step, so that peak is an artefact of the grid.",
        f"To remove it, {remedy}.{problem.dynamics.alternative}",
    )


def check_sign(problem: Problem, negative_share: float) -> Finding:
    """The share is that of the periods in which V is below zero."""
    if not problem.hides_sign:
        return Finding(True, "This model does not take a negative V for a variance.")
    finding = f"V is negative in {negative_share:.0%} of periods"
    if negative_share <= OFTEN_NEGATIVE:
        return Finding(True, f"{finding}.")
    return Finding(
        False,
        f"{finding}. The model then takes |V| for the variance, so its parameters are not "
        "Heston's, and it gives no option prices.",
        f"Fit {Setting('model', 'heston')} or {Setting('model', 'log')}, which keep V positive.",
    )
