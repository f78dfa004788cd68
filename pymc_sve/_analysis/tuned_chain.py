"""A chain whose filter is tuned to a finished fit, for analyses that estimate the likelihood."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from .._sampler.approximation import Approximation
from .._sampler.chain import Chain
from .._sampler.filter_tuning import AUTOMATIC, retune_filter
from .._sampler.warmup import initial_tuning
from .._support.graph_function import GraphFunction
from .fit import Fit

_FITTED_DRAWS = 1000
_TUNING_PASSES = 6


class TunedChain(NamedTuple):
    chain: Chain
    noise: float  # the standard deviation of its log likelihood


def tuned_chain(fit: Fit, positions: np.ndarray, particles: int | None = None) -> TunedChain:
    """Its approximation has the moments of the `positions`."""
    target, limits = fit.target, replace(AUTOMATIC, particles=particles)
    if target.held:
        target.condition_on(fit.structure.model.initial_point(0))
    centred = positions - positions.mean(axis=0)
    moments = Approximation(positions.mean(axis=0), centred.T @ centred / len(positions))
    tuning = replace(initial_tuning(target, positions[-1], limits), approximation=moments)
    chain = Chain(target, positions[-1], tuning, True, fit.rng)
    for _ in range(_TUNING_PASSES):
        difficulty = retune_filter(chain, limits, positions, runs=36)
    return TunedChain(chain, (difficulty / chain.tuning.particles) ** 0.5)


def has_enough_draws(positions: np.ndarray) -> bool:
    size = positions.shape[1]
    return not size or len(np.unique(positions, axis=0)) > 2 * size


def positions_of(fit: Fit) -> np.ndarray:
    """Posterior draws, on the unconstrained scale that the sampler works on."""
    model, moved = fit.structure.model, fit.target.moved
    if not moved:
        return np.empty((1, 0))
    names = [rv.name for rv in moved]
    fit.require(names)
    inputs = {rv: rv.type() for rv in moved}
    transformed = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in moved
    ]
    joined = pt.concatenate([value.ravel() for value in transformed])
    forward = GraphFunction([*inputs.values()], clone_replace(joined, inputs), trust_input=False)
    positions = np.array([forward(*row.values()) for row in fit.spread(_FITTED_DRAWS, names)])
    return positions[np.isfinite(positions).all(axis=1)]
