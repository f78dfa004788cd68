"""The peak at the edge of the scheme's stability, which is an artefact of the grid.

Just below the lam at which the Euler scheme explodes, each step overshoots and the state swings
from side to side. The swing's size fades slowly, so it can pass for volatility with a long memory,
and it gets a razor-thin peak of its own, far beyond a deep valley. The equation has no such peak.
Default priors keep clear of it. Under others, a chain samples one peak and never sees the second.
"""

from copy import copy
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._model.graph.target import Target
from .._numerics.proposals.twists import UNTRAINED
from .chain import Chain
from .fitted import tuned_chain
from .importance import AdaptiveImportanceSampler, log_mean, log_weights_of
from .particles import AUTOMATIC
from .warmup import prior_widths, search_particles

# Values of the scheme's overshoot, which is one at the edge itself.
_VALLEY = 0.8  # the bottom of the valley before it
_SEPARATE, _USUAL = 0.9, 0.97  # the least of a separate peak, and where one is sought
_FEWEST_PERIODS = 60  # fewer leave no valley, and the edge is only the posterior's tail
_REACH = 8.0  # in the prior's standard deviations
_RULED_OUT = 15.0  # A log prior this much lower rules it out. Crisis years make up for about 10.
_JUDGED_DRAWS = 300
_WEIGHING_RUNS, _FEWEST_ROUNDS = 100, 12
_NEGLIGIBLE = 10.0  # in log mass, at a first look
_HOPELESS = 0.2  # a gap in log posterior, for each period
_CLOSER_LOOK = 4


def share_at_edge(target: Target, positions: np.ndarray, rng: np.random.Generator) -> float:
    """Of the posterior's mass, whether or not these draws from it lie there."""
    if target.filter.grid.rows < _FEWEST_PERIODS or not target.size:
        return 0.0
    overshoot = partial(_overshoot, target)
    some = positions[:: len(positions) // _JUDGED_DRAWS + 1]
    if share := np.mean([overshoot(position) > _SEPARATE for position in some]):
        return float(share)
    if (start := _approach(target, positions.mean(axis=0))) is None:
        return 0.0
    chain = tuned_chain(target, positions, rng).chain
    chain.allows = lambda setting: target.structure.problem.overshoot(setting) < _VALLEY
    ordinary = log_mean(log_weights_of(chain, chain.tuning.proposal, _WEIGHING_RUNS))
    peak = _peak(copy(chain), *start, ordinary)
    is_separate = overshoot(peak.approximation.mean) > _SEPARATE
    return float(expit(peak.log_mass - ordinary)) if is_separate else 0.0


def _overshoot(target: Target, position: np.ndarray) -> float:
    setting = target.evaluate(position)[1]
    return target.structure.problem.overshoot(setting) if setting else 0.0


def _approach(target: Target, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The nearest point of the edge along an axis, and the widths to search it by."""

    def distance(way: np.ndarray, goal: float) -> float:
        return brentq(lambda x: _overshoot(target, centre + x * way) - goal, 0, 1, xtol=1e-5)

    widths = prior_widths(target, centre)
    reaches = _REACH * np.diag(widths)
    ways = [way for way in (*reaches, *-reaches) if _overshoot(target, centre + way) > _USUAL]
    if not ways or _overshoot(target, centre) > _VALLEY:
        return None
    way = min(ways, key=lambda way: distance(way, _USUAL))
    near, far = (centre + distance(way, goal) * way for goal in (_SEPARATE, _USUAL))
    if target.evaluate(far)[0] < target.evaluate(centre)[0] - _RULED_OUT:
        return None
    return far, np.where(way, np.abs(far - near) / 4, widths / 2)


def _peak(
    chain: Chain, start: np.ndarray, widths: np.ndarray, ordinary_log_mass: float
) -> AdaptiveImportanceSampler:
    """A sample of the posterior beyond the valley."""
    overshoot = chain.target.structure.problem.overshoot
    particles = search_particles(chain.target, AUTOMATIC)  # A tuned chain has many more.
    chain.retune(twist=UNTRAINED, particles=particles)
    chain.allows = lambda setting: overshoot(setting) > _SEPARATE
    search = AdaptiveImportanceSampler.around(chain, start, widths)
    floor = ordinary_log_mass - _HOPELESS * chain.target.filter.grid.rows
    while len(search.heights) < _FEWEST_ROUNDS or not (
        search.has_arrived(0.5) or search.heights[-1] < floor
    ):
        search.search()
    if search.log_mass > ordinary_log_mass - _NEGLIGIBLE:
        # Few particles understate the noisiest part of the peak, and hold the search back.
        chain.allows = lambda setting: overshoot(setting) >= _VALLEY
        chain.retune(particles=_CLOSER_LOOK * particles)
        search = AdaptiveImportanceSampler(chain, search.approximation)
        while len(search.heights) < _FEWEST_ROUNDS or not search.has_converged:
            search.search()
    return search
