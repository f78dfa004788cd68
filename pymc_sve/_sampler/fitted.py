"""A chain whose filter is tuned to a finished fit, for analyses that estimate the likelihood."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace

from .._model.graph.target import Target
from .._support.graph_function import GraphFunction
from .._support.results import require, spread
from .approximation import Approximation
from .chain import Chain
from .filter_tuning import AUTOMATIC, explore, retune_filter
from .importance import AdaptiveImportanceSampler, evaluate
from .warmup import initial_tuning

_FITTED_DRAWS = 1000
_TUNING_PASSES = 6
_NEAR_RUNS, _FAR_RUNS = 96, 48  # in a round of exploring


class TunedChain(NamedTuple):
    chain: Chain
    noise: float  # the standard deviation of its log likelihood


def tuned_chain(
    target: Target, positions: np.ndarray, rng: np.random.Generator, particles: int | None = None
) -> TunedChain:
    """Its approximation has the moments of the `positions`."""
    limits = replace(AUTOMATIC, particles=particles)
    tuning = replace(
        initial_tuning(target, positions[-1], limits), approximation=moments_of(positions)
    )
    chain = Chain(target, positions[-1], tuning, True, rng)
    for _ in range(_TUNING_PASSES):
        difficulty = retune_filter(chain, limits, positions, runs=36)
    return TunedChain(chain, (difficulty / chain.tuning.particles) ** 0.5)


def explored(chain: Chain, rounds: int) -> AdaptiveImportanceSampler:
    """A new sample that reaches beyond the chain's approximation. It tunes the particles there."""
    sampler = AdaptiveImportanceSampler(chain, chain.tuning.approximation)
    for _ in range(rounds if chain.target.size else 0):
        near = sampler.approximation
        sampler.add_round(near, evaluate(chain, near.draws(_NEAR_RUNS, chain.rng)))
        if sampler.effective_size:
            explore(sampler, AUTOMATIC, _FAR_RUNS)
    return sampler


def moments_of(positions: np.ndarray) -> Approximation:
    centred = positions - positions.mean(axis=0)
    return Approximation(positions.mean(axis=0), centred.T @ centred / len(positions))


def has_enough_draws(positions: np.ndarray) -> bool:
    size = positions.shape[1]
    return not size or len(np.unique(positions, axis=0)) > 2 * size


def positions_of(target: Target, draws: xr.Dataset) -> np.ndarray:
    """Posterior draws, on the unconstrained scale that the sampler works on.

    The target's held variables are put at their initial values.
    """
    model, moved = target.structure.model, target.moved
    if target.held:
        target.condition_on(model.initial_point(0))
    if not moved:
        return np.empty((1, 0))
    names = [rv.name for rv in moved]
    require(draws, names)
    inputs = {rv: rv.type() for rv in moved}
    transformed = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in moved
    ]
    joined = pt.concatenate([value.ravel() for value in transformed])
    forward = GraphFunction([*inputs.values()], clone_replace(joined, inputs), trust_input=False)
    positions = np.array([forward(*row.values()) for row in spread(draws, _FITTED_DRAWS, names)])
    return positions[np.isfinite(positions).all(axis=1)]
