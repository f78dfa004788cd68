"""Where the filter keeps its particles.

A cloud has shape (blocks, rows, WIDTH). Particles run along the last axis, and each block is small
enough to stay in the processor's first cache for a period.
"""

from typing import Any, NamedTuple

import numpy as np

from .simd.jit import compiled, inlined
from .simd.lanes import WIDTH, aligned_zeros
from .state import MODES

UNCOUPLED, MAX_COUPLING, MIXTURE_COUPLING = range(3)

# These rows are written anew in every period.
LOG_WEIGHT = 0
FINE_DENSITY, COARSE_DENSITY = 1, 2  # the log density of the latest observation at each level
SCRATCH = 3  # seven rows for the proposal

# Resampling copies the rows from here on.
INHERITED = SCRATCH + 7
LOOKAHEAD = INHERITED  # the part of LOG_WEIGHT that stands for later data
FINE_SHARE, COARSE_SHARE = INHERITED + 1, INHERITED + 2  # logs, of a mixture coupling's likelihood
CARRIED = INHERITED + 3  # nine rows for the proposal
STATE = CARRIED + 9  # the fine level's state, then any coarse level's


@inlined
def coarse_row(fine: Any) -> int:
    """Where the coarse level's state starts. `fine` is the other level's scheme."""
    return STATE + MODES + len(fine.decays)


def pick(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn systematically: each appears within one of `count` times its share."""
    cumulative = np.cumsum(weights)
    spots = (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    return np.searchsorted(
        cumulative, spots.clip(max=np.nextafter(cumulative[-1], 0)), side="right"
    )


class Population(NamedTuple):
    """The weighted particles of an uncoupled filter between two periods."""

    states: np.ndarray  # (blocks, rows from STATE on, WIDTH)
    weights: np.ndarray  # (blocks, WIDTH)

    def fill(self, cloud: np.ndarray, count: int, uniform: float) -> None:
        """Put so many equally weighted states into a cloud's last rows, and clear the others."""
        compiled(_fill)(self.states, self.weights, count, uniform, cloud)

    def draw(self, blocks: int, rng: np.random.Generator) -> np.ndarray:
        states = aligned_zeros(blocks, self.states.shape[1])
        self.fill(states, blocks * WIDTH, rng.random())
        return states


def _fill(
    states: np.ndarray, weights: np.ndarray, count: int, uniform: float, cloud: np.ndarray
) -> None:
    """By systematic sampling. The lanes that pad the last block repeat the last state."""
    mass, last = 0.0, 0
    for particle in range(weights.size):
        weight = weights[particle // WIDTH, particle % WIDTH]
        if weight > 0:
            mass, last = mass + weight, particle
    first, source, reached = cloud.shape[1] - states.shape[1], 0, weights[0, 0]
    for index in range(len(cloud)):
        for row in range(first):
            for lane in range(WIDTH):
                cloud[index, row, lane] = 0.0
        for lane in range(WIDTH):
            spot = (min(index * WIDTH + lane, count - 1) + uniform) * (mass / count)
            while reached <= spot and source < last:
                source += 1
                reached += weights[source // WIDTH, source % WIDTH]
            block, place = np.uint64(source // WIDTH), np.uint64(source % WIDTH)
            for row in range(states.shape[1]):
                cloud[index, np.uint64(first + row), lane] = states[block, row, place]


class Ensemble(NamedTuple):
    """A population for each of several parameter values, just before a period."""

    period: int
    states: np.ndarray  # (draws, blocks, rows, WIDTH), in single or double precision
    weights: np.ndarray  # (draws, blocks, WIDTH)
    log_likelihoods: np.ndarray  # up to here; minus infinity once a draw's particles have all died
    ess: np.ndarray  # the fewest effective particles on the way from the last ensemble

    @property
    def living(self) -> list[int]:
        return np.flatnonzero(self.log_likelihoods > -np.inf).tolist()

    def gains(self, before: "Ensemble") -> np.ndarray:
        """Each draw's log likelihood of the periods in between."""
        gains, living = np.full(len(self.ess), -np.inf), self.living
        gains[living] = self.log_likelihoods[living] - before.log_likelihoods[living]
        return gains

    def population(self, draw: int) -> Population:
        return Population(self.states[draw], self.weights[draw])

    def thinned(self, blocks: int, rng: np.random.Generator) -> "Ensemble":
        states = np.zeros((len(self.states), blocks, *self.states.shape[2:]), self.states.dtype)
        for draw in self.living:
            self.population(draw).fill(states[draw], blocks * WIDTH, rng.random())
        return self._replace(states=states, weights=np.ones((len(states), blocks, WIDTH)))
