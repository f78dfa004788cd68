"""How many particles a run takes: more at the parameters and in the periods that are noisy.

The log of a noisy estimate is nearly always too low. So a chain seldom enters a noisy region, and
nothing in its draws shows that. The count may be any fixed function of the position, and the chain
stays exact. A filter's difficulty is the variance of its log likelihood, times its particles.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.filter.run import Filter
from .._numerics.simd.lanes import WIDTH
from .approximation import Approximation
from .evaluations import Evaluations
from .gaussian_process import Regression

# An effective draw takes exp(this times the log likelihood's variance) runs. It would be one if the
# noise were normal, but its tails are heavier, and more so if the twist is not portable.
_NOISE_COSTS = {True: 1.4, False: 2.2}
# A run's fixed costs: the twist's in particles, and Python's in steps of one particle. They are
# rough estimates for the default levels. The best count changes only with their root.
_OVERHEAD_PARTICLES, _OVERHEAD_STEPS = 4, 4000
_LEAD, _SHOCK_POWER, _MOST_DOUBLINGS = 0.4, 0.8, 6
_MOST_ANCESTORS = 2**27  # particles times periods
# Beyond a free part, each unit of a fall from the posterior's usual height excuses so much noise.
# A region that only looks low for its noise then gets more particles, and a hopeless one gets none.
_FREE_FALL, _EXCUSED = 4.0, 0.5
_CENTRES, _PRIOR_VARIANCE, _PRECISION = 100, 400.0, 10.0


@dataclass(frozen=True)
class Limits:
    """What the user has fixed; None leaves it to warm-up."""

    particles: int | None
    max_particles: int
    updates: int | None

    def bound_particles(self, wanted: float, periods: int) -> int:
        affordable = max(_MOST_ANCESTORS // periods, WIDTH)
        return self.particles or min(int(in_blocks(wanted)), self.max_particles, affordable)


AUTOMATIC = Limits(particles=None, max_particles=4096, updates=None)


def in_blocks(wanted: Any) -> Any:
    return WIDTH * np.maximum(np.rint(wanted / WIDTH), 1).astype(int)


def best_particles(difficulty: Any, filter_: Filter) -> Any:
    """The N that minimises (N + overhead) exp(a / N), for a variance of difficulty / N."""
    a = _noise_cost(filter_) * difficulty
    overhead = _OVERHEAD_PARTICLES + _OVERHEAD_STEPS / filter_.grid.steps
    return a / 2 + np.sqrt(a * (a / 4 + overhead))


def best_multiples(difficulties: np.ndarray, particles: int, filter_: Filter) -> np.ndarray:
    """Of the particles, for periods of these difficulties. A shock may take dozens of times more.

    The root of a period's gain would be best for the variance. A higher power also thins the tail.
    """
    difficulties = difficulties.copy()
    for period in range(len(difficulties) - 2, -1, -1):
        # The particles that meet a shock must differ in their past too.
        difficulties[period] = max(difficulties[period], _LEAD * difficulties[period + 1])
    gains = _noise_cost(filter_) * len(difficulties) * difficulties.clip(min=1e-9) / particles
    doublings = _SHOCK_POWER * np.log2(gains / max(np.median(gains), 1))
    return 2 ** np.floor(doublings).clip(0, _MOST_DOUBLINGS).astype(int)


def _noise_cost(filter_: Filter) -> float:
    return _NOISE_COSTS[filter_.twist.training().portable]


class Needs(NamedTuple):
    """What the place of each run asks for."""

    filter: Filter
    height: float  # the log posterior's usual one
    understatement: float  # by which factor a run's own report of its variance is too low
    most: int

    def of(self, runs: Evaluations) -> np.ndarray:
        falls = (self.height - _FREE_FALL - runs.corrected).clip(min=0)
        difficulties = self.understatement * runs.difficulties / (1 + _EXCUSED * falls)
        return np.minimum(best_particles(difficulties, self.filter), self.most)


class ParticleRule(NamedTuple):
    """The particles at each position."""

    log_count: Regression
    most: int

    @classmethod
    def fitted(
        cls, posterior: Approximation, runs: Evaluations, needs: Needs, rng: np.random.Generator
    ) -> "ParticleRule":
        logs = np.log(np.maximum(needs.of(runs), WIDTH / 2) / WIDTH)
        precisions, kernel = np.full(len(logs), _PRECISION), (_CENTRES, _PRIOR_VARIANCE)
        fit = Regression.fitted(posterior, runs.positions, logs, precisions, *kernel, rng)
        return cls(fit, int(min(needs.most, in_blocks(WIDTH * np.exp(logs.max())))))

    def scaled(self, factor: float) -> "ParticleRule":
        """For a filter that needs so many times more."""
        trend = self.log_count.trend.copy()
        trend[0, 0] += np.log(factor)
        most = min(int(in_blocks(factor * self.most)), AUTOMATIC.max_particles)
        return ParticleRule(self.log_count._replace(trend=trend), most)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        logs = self.log_count(positions).clip(max=np.log(self.most))
        return np.minimum(in_blocks(WIDTH * np.exp(logs)), self.most)
