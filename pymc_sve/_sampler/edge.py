"""The peak at the edge of the scheme's stability, which is an artefact of the grid.

Just below the lam at which the Euler scheme explodes, each step overshoots and the state swings
from side to side. The swing's size fades slowly, so it can pass for volatility with a long memory,
and it gets a razor-thin peak of its own, far beyond a deep valley. The equation has no such peak,
and a chain that strays there never returns. So warm-up keeps clear of it, and weighs it.
"""

from copy import copy

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._model.graph.target import Target
from .._numerics.parameters import Parameters
from .._numerics.proposals.twists import UNTRAINED
from .approximation import Approximation
from .chain import Chain
from .importance import FEWEST_ROUNDS, AdaptiveImportanceSampler, log_mean, log_weights_of

# Values of the scheme's overshoot, which is one at the edge itself.
_SLOPE, _VALLEY = 0.65, 0.8  # where the valley starts, and its bottom
_SEPARATE, _USUAL = 0.9, 0.97  # the least of a separate peak, and where one is sought
_FEWEST_PERIODS = 60  # fewer leave no valley, and the edge is only the posterior's tail
_REACH = 8.0  # in the prior's standard deviations
_RULED_OUT = 15.0  # A log prior this much lower rules it out. Crisis years make up for about 10.
_JUDGED_DRAWS, _MOST_IN_VALLEY = 300, 0.02
_WEIGHING_RUNS = 100
_NEGLIGIBLE = 10.0  # in log mass, at a first look
_HOPELESS = 0.2  # a gap in log posterior, for each period
_CLOSER_LOOK = 4


class Edge:
    """`allows` tells the values that are clear of it."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.sampler: AdaptiveImportanceSampler

    @classmethod
    def beyond(
        cls,
        chain: Chain,
        found: Approximation,
        widths: np.ndarray,
        particles: int,
    ) -> "Edge | None":
        """The edge, if it has a peak apart from the one `found`. `widths` are the prior's."""
        edge = cls(chain.target)
        if chain.target.filter.coupling or chain.target.filter.grid.periods < _FEWEST_PERIODS:
            return None
        if (start := edge._approach(found.mean, widths)) is None:
            return None
        steps = (found.normal_step(chain.rng) for _ in range(_JUDGED_DRAWS))
        if np.mean([not edge.is_clear(found.mean + step) for step in steps]) > _MOST_IN_VALLEY:
            return None
        side = copy(chain)
        side.retune(approximation=found, surrogate=None, twist=UNTRAINED, particles=particles)
        side.allows = lambda setting: edge._overshoot(setting) > _SEPARATE
        search = AdaptiveImportanceSampler.around(side, *start)
        ordinary = log_mass(chain, found)
        floor = ordinary - _HOPELESS * chain.target.filter.grid.periods
        while len(search.heights) < FEWEST_ROUNDS or not (
            search.has_arrived(0.5) or search.heights[-1] < floor
        ):
            search.search()
        side.allows = lambda setting: not edge.allows(setting)
        if search.log_mass > ordinary - _NEGLIGIBLE:
            # Few particles understate the noisiest part of the peak, and hold the search back.
            side.retune(particles=_CLOSER_LOOK * particles)
            search = AdaptiveImportanceSampler(side, search.approximation)
            while not search.has_converged:
                search.search()
        edge.sampler = search
        return edge if edge._at(search.approximation.mean) > _SEPARATE else None

    def share(self, ordinary_log_mass: float) -> float:
        """Of the posterior's mass, given that of the other peak."""
        return float(expit(self.sampler.log_mass - ordinary_log_mass))

    def allows(self, setting: Parameters) -> bool:
        return self._overshoot(setting) < _VALLEY

    def is_reached(self, visited: np.ndarray) -> bool:
        """Whether a chain comes so near that a ridge, and not a valley, must lie between."""
        return bool(np.mean([self._at(x) > _SLOPE for x in visited]) > _MOST_IN_VALLEY)

    def is_clear(self, position: np.ndarray) -> bool:
        return self._at(position) < _VALLEY

    def _overshoot(self, setting: Parameters) -> float:
        return self._target.structure.problem.overshoot(setting)

    def _at(self, position: np.ndarray) -> float:
        setting = self._target.evaluate(position)[1]
        return self._overshoot(setting) if setting else 0.0

    def _approach(
        self, centre: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The nearest point of the edge along an axis, and the widths to search it by."""
        if not self.is_clear(centre):
            return None

        def distance(way: np.ndarray, goal: float) -> float:
            return brentq(lambda x: self._at(centre + x * way) - goal, 0, 1, xtol=1e-5)

        reaches = _REACH * np.diag(widths)
        ways = [way for way in (*reaches, *-reaches) if self._at(centre + way) > _USUAL]
        if not ways:
            return None
        way = min(ways, key=lambda way: distance(way, _USUAL))
        near, far = (centre + distance(way, goal) * way for goal in (_SEPARATE, _USUAL))
        if self._target.evaluate(far)[0] < self._target.evaluate(centre)[0] - _RULED_OUT:
            return None
        return far, np.where(way, np.abs(far - near) / 4, widths / 2)


def log_mass(chain: Chain, peak: Approximation) -> float:
    return log_mean(log_weights_of(chain, peak, _WEIGHING_RUNS))
