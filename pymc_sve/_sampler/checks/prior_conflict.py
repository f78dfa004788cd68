"""Noticing when a default prior, rather than the data, decides where the posterior is."""

import math

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from scipy.special import logsumexp, ndtri_exp

from ..._model.graph.target import Target
from ..._support.remedies import Setting
from ..._support.results import spread
from . import Finding

_JUDGED_DRAWS = 100
# The posterior median's normal score in the prior: beyond its 1% or its 0.05% at either end.
_FAR_OUT = {"paper": 2.33, "wide": 3.3}
_SLOWER = 10.0
_CLEAR_BAYES_FACTOR = 3.0
_FEWEST_PARTICLES = 64  # for a filter that has no twist


def check_priors(
    target: Target,
    draws: xr.Dataset,
    stats: xr.Dataset,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> Finding:
    problem = target.structure.problem
    if _is_cut_off(target, positions):
        return Finding(
            False,
            "The posterior reaches values at which a sum of exponentials can hardly match the "
            "kernel. Those beyond get a density of zero, so it is probably cut off.",
            "Use a smoother kernel, or priors that keep clear of those values.",
        )
    if _prefers_slower_reversion(target, draws, stats, rng):
        return Finding(
            False,
            f"The data prefer a {problem.dynamics.reversion} far out in the default prior's "
            "lower tail: the variance reverts more slowly than this posterior says.",
            _remedy(problem.priors),
        )
    found = [
        f"{name} is very {'high' if score > 0 else 'low'}"
        for name, score in _normal_scores(target, positions).items()
        if abs(score) > _FAR_OUT[problem.priors]
    ]
    if not found:
        return Finding(True, "No default prior is at odds with the data.")
    if doubt := problem.measurement.doubt_about(problem.data):
        cause, _, remedy = doubt.rpartition(". ")
        return Finding(
            False, f"In this fit {' and '.join(found)}, probably because {cause}.", remedy
        )
    return Finding(
        False,
        f"The posterior lies far out in a default prior's tail ({', '.join(found)}), so the "
        "prior may be pulling it from where the data would put it.",
        _remedy(problem.priors),
    )


def _remedy(priors: str) -> str:
    if priors == "paper":
        return f"Unless you mean to use the paper's priors, pass {Setting('priors', 'wide')}."
    return "Check the data and `scale`, or give a prior of your own."


def _is_cut_off(target: Target, positions: np.ndarray) -> bool:
    grid, some = target.structure.problem.grid, positions[:: len(positions) // _JUDGED_DRAWS + 1]
    settings = (target.evaluate(position)[1] for position in some)
    return not grid.kernel.is_power and any(p and grid.mismatch(p) > 0.7 for p in settings)


def _prefers_slower_reversion(
    target: Target, draws: xr.Dataset, stats: xr.Dataset, rng: np.random.Generator
) -> bool:
    """The paper's priors can hold the reversion near one although the data prefer far less.

    The posterior is then in the prior's bulk, and only the likelihood further out shows the
    conflict. The posterior mean of the likelihood ratio is the Bayes factor of slower priors.
    """
    structure, problem, held = target.structure, target.structure.problem, "sve_log_likelihood"
    if problem.priors != "paper" or problem.dynamics.reversion not in problem.defaulted:
        return False
    rows = spread(draws.assign({held: stats[held]}), _JUDGED_DRAWS, [*structure.free_names, held])
    slowed = [
        {**p, **{n: x for n, x in problem.slowed(p, _SLOWER).items() if n in problem.defaulted}}
        for p in map(structure.setting, rows)
    ]
    runs = target.filter.runs(
        slowed, max(int(stats["sve_particles"].max()), _FEWEST_PARTICLES), rng
    )
    gains = [run.log_likelihood - row[held] for run, row in zip(runs, rows, strict=True)]
    # The ratios have a heavy tail, and one or two alone must not decide.
    return logsumexp(np.sort(gains)[:-2]) > math.log(_CLEAR_BAYES_FACTOR * len(gains))


def _normal_scores(target: Target, positions: np.ndarray) -> dict[str, float]:
    model, defaulted = target.structure.model, target.structure.problem.defaulted
    logs = {
        rv.name: pm.logcdf(rv, rv, warn_rvs=False) for rv in target.moved if rv.name in defaulted
    }
    if not logs:
        return {}
    inputs = [model.rvs_to_values[rv] for rv in [*target.moved, *target.held]]
    # It runs once, so neither rewriting nor machine code would pay.
    function = compile_graph(
        inputs,
        model.replace_rvs_by_values(list(logs.values())),
        mode=Mode("py", None),
        on_unused_input="ignore",
    )
    with np.errstate(all="ignore"):
        scores = ndtri_exp(function(*target.values(np.median(positions, axis=0))))
    return dict(zip(logs, scores, strict=True))
