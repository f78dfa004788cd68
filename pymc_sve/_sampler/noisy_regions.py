"""More particles where the filter is noisy, so that no part of the posterior goes missing.

The log of a noisy estimate is nearly always too low. So a chain seldom enters a noisy region, and
nothing in its draws shows that. The particle count may be any fixed function of the position, and
the chain stays exact.
"""

from typing import NamedTuple

import numpy as np

from .approximation import Approximation
from .regression import Regression
from .surrogate import Evaluations

# The variance that a run may report of itself, which is about half of the true one. It may be more
# by a share of its fall from the posterior's usual height, beyond a free part. A region that only
# looks low for its noise then gets more particles, and a hopeless one gets none.
_TOLERATED, _SHARE_OF_FALL, _FREE_FALL = 0.6, 0.25, 4.0
_FEWEST_NOISY = 4  # runs that want twice the usual count, for a rule to be worth having
_CENTRES, _PRIOR_VARIANCE, _PRECISION = 100, 400.0, 10.0


class ParticleRule(NamedTuple):
    """The particles that each position needs."""

    centre: np.ndarray
    deviations: np.ndarray
    log_count: Regression
    most: int

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        logs = self.log_count((positions - self.centre) / self.deviations)
        return np.exp(logs.clip(max=np.log(self.most)))


def wanted_particles(runs: Evaluations, height: float) -> np.ndarray:
    """`height` is the log posterior's usual one."""
    falls = (height - _FREE_FALL - runs.corrected).clip(min=0)
    return runs.difficulties / (_TOLERATED + _SHARE_OF_FALL * falls)


def fitted_rule(
    posterior: Approximation,
    runs: Evaluations,
    height: float,
    usual: int,
    most: int,
    rng: np.random.Generator,
) -> ParticleRule | None:
    """None if the `usual` count will do."""
    wanted = wanted_particles(runs, height)
    if most <= usual or np.sum(wanted > 2 * usual) < _FEWEST_NOISY:
        return None
    deviations = np.sqrt(posterior.covariance.diagonal())
    points, logs = (runs.positions - posterior.mean) / deviations, np.log(wanted / usual + 0.5)
    precisions = np.full(len(logs), _PRECISION)
    multiple = Regression.fitted(points, logs, precisions, _CENTRES, _PRIOR_VARIANCE, rng)
    most = int(min(most, wanted.max()))
    return ParticleRule(posterior.mean, deviations, multiple.shifted(np.log(usual)), most)
