"""The work that each choice of levels would take, from measured variances and counted costs."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .posterior import monitored
from .telescope import Telescope
from .terms import Term

Goal: TypeAlias = float | Mapping[str, float] | None

_DEFAULT_SHARE_OF_SD = 0.05
# Pilots go on while they cost under this share of one level alone, since early ones are noisy.
_CHEAP_PILOTS = 0.1
_SHRINKS = 0.7  # the variance's fall from one level to the next
_HOPELESS_VARIANCE, _USELESS_VARIANCE = 2.0, 10.0  # over the posterior's
_MARGIN = 1.06
# Corrections are heavy-tailed, so a short pilot usually understates their variance.
_PILOT_ALLOWANCE = 1.5


class Measurements:
    """What a base term and the coupled terms above it say about the work that the goal needs.

    Moving to another base costs `warm_up` of its draws.
    """

    def __init__(self, terms: Sequence[Term], goal: Goal, warm_up: int = 0) -> None:
        self.terms, self.warm_up = terms, warm_up
        self.telescope = Telescope(terms, monitored(terms))
        base_variance = self.telescope.contributions[0].variance.clip(min=1e-300)
        self.names = [str(name) for name in self.telescope.template["name"].values]
        if goal is None:
            self.tolerance = _DEFAULT_SHARE_OF_SD * np.sqrt(base_variance)
        elif isinstance(goal, Mapping):
            self.tolerance = np.array([goal.get(n.split("[")[0], np.inf) for n in self.names])
        else:
            self.tolerance = np.full(len(self.names), goal)
        # Draws that each term would need for each quantity, if it were the only term.
        needs, relative = [], []
        for term, part in zip(terms, self.telescope.contributions, strict=True):
            useless = _USELESS_VARIANCE * base_variance
            variance = useless if term.fault else part.error_variance * term.size
            needs.append(variance / self.tolerance**2)
            relative.append(np.mean((useless if term.fault else part.variance) / base_variance))
        self.needs = np.array(needs)
        self.relative_variances = np.array(relative[1:]).clip(1e-300, _USELESS_VARIANCE)

    @property
    def goal_is_met(self) -> bool:
        return bool(np.all(self.telescope.mcse <= self.tolerance))

    @property
    def bias_is_small(self) -> bool:
        return bool(np.all(self.telescope.remaining_bias(len(self.terms) - 1) <= self.tolerance))

    @property
    def fall(self) -> float:
        """The factor by which the corrections' variance has lately changed from level to level."""
        logs = np.log(self.relative_variances[-4:])
        return math.exp(np.polyfit(np.arange(len(logs)), logs, 1)[0]) if len(logs) > 1 else 0.25

    @property
    def shrinking(self) -> bool:
        variances = self.relative_variances
        if len(variances) < 2:
            return bool(np.all(variances < 1))
        return bool(self.fall < _SHRINKS or variances[-1] < 0.05)

    def costs_by_base(self, finest: int) -> dict[int, float]:
        """The work to reach the goal from each base, extrapolating to levels not yet piloted."""
        base, last = self.terms[0], self.terms[-1]
        roots = {}
        for level in range(base.level + 1, finest + 1):
            index = min(level, last.level) - base.level
            need = self.needs[index].max() * min(max(self.fall, 0.25), 1) ** max(
                level - last.level, 0
            )
            need *= _PILOT_ALLOWANCE
            term = self.terms[index]
            # However cheap it looks, a faulty term would spoil the result.
            cost = math.inf if term.fault else need * term.effort.cost_of_draw(level)
            roots[level] = math.sqrt(cost)
        return {
            level: (
                math.sqrt(self.needs[0].max() * base.effort.cost_of_draw(level))
                + sum(root for above, root in roots.items() if above > level)
            )
            ** 2
            + (level > base.level) * self.warm_up * base.effort.cost_of_draw(level)
            for level in range(base.level, finest + 1)
        }

    def worth_another_pilot(self, finest: int) -> bool:
        # It takes two coupled levels to see a trend, unless the first is hopeless at any rate.
        if len(self.terms) <= 2 and not any(self.relative_variances > _HOPELESS_VARIANCE):
            return True
        costs, last = self.costs_by_base(finest), self.terms[-1]
        # Each pilot costs about as much as all those before it.
        pilots = 4 * last.size * last.cost_of_draw
        return pilots < _CHEAP_PILOTS * costs[finest] or min(costs.values()) < 0.8 * costs[finest]

    def best_base(self, finest: int) -> int:
        if self.terms[-1].level < finest:
            return finest
        costs = self.costs_by_base(finest)
        return min(costs, key=lambda level: costs[level])

    def wanted_draws(self) -> np.ndarray:
        """Total draws for each term: as sqrt(variance / cost), and never fewer than now."""
        sizes = np.array([term.size for term in self.terms])
        shape = np.sqrt(self.needs.max(axis=1) / [term.cost_of_draw for term in self.terms])
        low, high = (
            0.0,
            2 * _MARGIN * float((self.needs.max(axis=1) / shape.clip(min=1e-300)).sum()),
        )
        # Bisection, for the least multiple of that shape at which every quantity meets its goal.
        for _ in range(50):
            middle = (low + high) / 2
            squared_errors = (self.needs / np.maximum(sizes, middle * shape)[:, None]).sum(axis=0)
            low, high = (middle, high) if _MARGIN * squared_errors.max() > 1 else (low, middle)
        return np.maximum(sizes, high * shape)
