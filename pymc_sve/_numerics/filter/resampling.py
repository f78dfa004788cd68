"""Systematic resampling in place: survivors stay put, and copies replace the others."""

import numpy as np

from ..cloud import INHERITED
from ..simd.jit import inlined
from ..simd.lanes import WIDTH


def make_scratch(particles: int) -> np.ndarray:
    return np.empty((2, particles + 3), dtype=np.uint32)


@inlined
def resample(
    cloud: np.ndarray,
    weights: np.ndarray,
    scale: float,
    uniform: float,
    ancestors: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Particle i gets weights[i] * scale offspring on average; `ancestors` gets the parents.

    There may be more or fewer of those than of the weights.
    """
    count, vacant, spare = len(ancestors), scratch[0], scratch[1]
    cumulative, placed, vacancies, spares = uniform, 0, 0, 0
    # Offspring counts are unpredictable, so the common ones are handled without branching.
    for particle in range(max(count, len(weights))):
        cumulative += weights[particle] * scale if particle < len(weights) else 0.0
        offspring = min(int(cumulative), count) - placed
        placed += offspring
        if particle < count:
            ancestors[particle] = particle
            vacant[np.uint64(vacancies)] = particle
            vacancies += offspring == 0
            offspring -= 1
        for copy in range(3):
            spare[np.uint64(spares + copy)] = particle
        for copy in range(3, offspring):
            spare[np.uint64(spares + copy)] = particle
        spares += max(offspring, 0)
    if spares < vacancies:  # Rounding lost the last offspring.
        last = len(weights) - 1
        while weights[last] == 0:
            last -= 1
        spare[spares] = last
    numbers, rows = cloud.reshape(-1), cloud.shape[1]
    for index in range(vacancies):
        source, target = spare[index], vacant[index]
        ancestors[target] = source
        origin = source // WIDTH * rows * WIDTH + source % WIDTH
        destination = target // WIDTH * rows * WIDTH + target % WIDTH
        for row in range(INHERITED, rows):
            # Numba tests a signed index for being negative, which takes longer than the copy.
            numbers[np.uint64(destination + row * WIDTH)] = numbers[np.uint64(origin + row * WIDTH)]
