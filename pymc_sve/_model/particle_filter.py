"""The particle filter of a model, for given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from .._numerics.schemes.paths import solve
from .._support.checks import Seed, one_of, whole_number
from .graph.structure import Structure
from .parts.domains import fixed_value


@dataclass(frozen=True)
class FilterResult:
    """One run of the filter. Where every particle dies, the estimate is -inf and the path NaN."""

    log_likelihood: float
    """The logarithm of an unbiased estimate of the likelihood."""
    increments: pd.Series
    """Each period's part of `log_likelihood`."""
    ess: pd.Series
    """The effective number of particles after each period's observation."""
    path: pd.DataFrame
    """`V` and any `volatility` along one particle, drawn by its final weight."""


def check_proposal(proposal: Any) -> bool:
    """Whether the proposal is guided."""
    return one_of("proposal", proposal, ("guided", "bootstrap")) == "guided"


class ParticleFilter:
    """The particle filter of `model`, by default the current one; the delta filter if coupled.

    A "guided" proposal draws each period's increments in the light of its observation; a
    "bootstrap" one draws them from the prior.
    """

    def __init__(
        self,
        model: pm.Model | None = None,
        *,
        particles: int,
        proposal: Literal["guided", "bootstrap"] = "guided",
    ) -> None:
        self._particles = whole_number("particles", particles, 1)
        self._guided = check_proposal(proposal)
        self._structure = Structure(model)
        self._structure.problem.check_particles(self._particles)
        self._filter = self._structure.problem.make_filter()

    def run(
        self, params: Mapping[str, Any] | None = None, random_seed: Seed = None
    ) -> FilterResult:
        """Filter the data. `params` holds the natural-scale value of every free parameter."""
        setting = self._structure.setting(self._checked({} if params is None else dict(params)))
        for name, domain in self._structure.problem.domains.items():
            for value in np.unique(setting[name]):  # A pm.Data may have left its domain.
                fixed_value(name, value, domain)
        rng = np.random.default_rng(random_seed)
        run = self._filter.run(setting, self._particles, rng, guided=self._guided)
        problem = self._structure.problem
        path = dict.fromkeys(problem.dynamics.reports, np.nan)
        if run.log_likelihood > -np.inf:
            solved = solve(problem.scheme(setting), self._filter.draw_increments(run, rng))
            path = problem.dynamics.reported(problem.regressors.applied(solved, setting)[0])
        index = problem.series.index
        return FilterResult(
            run.log_likelihood,
            pd.Series(run.record.increments, index),
            pd.Series(run.record.ess, index),
            pd.DataFrame(path, index),
        )

    def _checked(self, params: dict[str, Any]) -> dict[str, Any]:
        structure = self._structure
        needed = structure.free_names
        if missing := [name for name in needed if name not in params]:
            raise ValueError(f"params lacks {missing}. Give a value for each of {needed}.")
        known = {*needed, *(rv.name for rv in [*structure.parents, *structure.hyperparameters])}
        if unknown := [name for name in params if name not in known]:
            raise ValueError(f"{unknown} are not free in this model; its parameters are {needed}.")
        for name, domain in structure.problem.domains.items():
            if name in params and name in structure.scalars:
                fixed_value(name, params[name], domain)
        return params
