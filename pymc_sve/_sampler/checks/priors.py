"""Noticing when a default prior, rather than the data, decides where the posterior is."""

import math

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from scipy.special import logsumexp, ndtri_exp

from ..._numerics.parameters import Parameters
from ..chain import Chain
from . import Finding

# PyMC 5 does not tell a step which draw is its last, so a chain's first ones stand for the rest.
JUDGED_DRAWS = 100
# The posterior median's normal score in the prior: beyond its 1% or its 0.05% at either end.
_FAR_OUT = {"paper": 2.33, "wide": 3.3}
_SLOWER = 10.0
_CLEAR_BAYES_FACTOR = 3.0

_REMEDIES = {
    "paper": 'Unless you mean to use the paper\'s priors, pass priors="wide".',
    "wide": "Check the data and `scale`, or give a prior of your own.",
}


class PriorCheck:
    """Its warnings hold no figures, so that Python shows one however many chains agree."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._problem = problem = chain.target.structure.problem
        self._variables = [rv for rv in chain.target.moved if rv.name in problem.defaulted]
        self._names = [rv.name for rv in self._variables]
        self._slowing_gains: list[float] = []

    def try_slower_reversion(self, setting: Parameters, log_likelihood: float) -> None:
        """Take in a posterior draw, with the estimate that the chain held there.

        The paper's priors can hold the reversion near one although the data prefer far less. The
        posterior is then in the prior's bulk, and only the likelihood further out shows the
        conflict. The posterior mean of the likelihood ratio is the Bayes factor of slower priors.
        """
        problem = self._problem
        if problem.priors == "paper" and problem.dynamics.reversion in self._names:
            slowed = {n: x for n, x in problem.slowed(setting, _SLOWER).items() if n in self._names}
            run = next(self._chain.runs([{**setting, **slowed}]))
            self._slowing_gains.append(run.log_likelihood - log_likelihood)

    def finding(self, positions: np.ndarray) -> Finding:
        """For these posterior draws."""
        problem, gains = self._problem, self._slowing_gains
        if self._is_cut_off(positions):
            return Finding(
                False,
                "The posterior reaches values at which a sum of exponentials can hardly match the "
                "kernel. Those beyond get a density of zero, so it is probably cut off.",
                "Use a smoother kernel, or priors that keep clear of those values.",
            )
        if gains and logsumexp(gains) > math.log(_CLEAR_BAYES_FACTOR * len(gains)):
            return Finding(
                False,
                f"The data prefer a {problem.dynamics.reversion} far out in the default prior's "
                "lower tail: the variance reverts more slowly than this posterior says.",
                _REMEDIES[problem.priors],
            )
        found = [
            f"{name} is very {'high' if score > 0 else 'low'}"
            for name, score in zip(self._names, self._normal_scores(positions), strict=True)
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
            _REMEDIES[problem.priors],
        )

    def _is_cut_off(self, positions: np.ndarray) -> bool:
        grid, some = self._problem.grid, positions[:: len(positions) // JUDGED_DRAWS + 1]
        settings = (self._chain.target.evaluate(position)[1] for position in some)
        return not grid.kernel.is_power and any(p and grid.mismatch(p) > 0.7 for p in settings)

    def _normal_scores(self, positions: np.ndarray) -> np.ndarray:
        if not self._variables:
            return np.zeros(0)
        target = self._chain.target
        model = target.structure.model
        logs = [pm.logcdf(rv, rv, warn_rvs=False) for rv in self._variables]
        inputs = [model.rvs_to_values[rv] for rv in [*target.moved, *target.held]]
        # It runs once, so neither rewriting nor machine code would pay.
        function = compile_graph(
            inputs,
            model.replace_rvs_by_values(logs),
            mode=Mode("py", None),
            on_unused_input="ignore",
        )
        with np.errstate(all="ignore"):
            return ndtri_exp(function(*target.values(np.median(positions, axis=0))))
