"""A chain whose filter is tuned to a finished fit, for analyses that estimate the likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace

from .._model.graph.target import Target
from .._support.compat import group
from .._support.graph_function import GraphFunction
from .._support.results import TRACE, expect, require, spread
from .approximation import Approximation
from .chain import Chain
from .filter_tuning import Difficulty, explore, retune_filter
from .importance import AdaptiveImportanceSampler
from .particles import AUTOMATIC
from .warmup import initial_tuning

_FITTED_DRAWS = 1000
_TUNING_PASSES = 6
_NEAR_RUNS = 96  # in a round of exploring


class TunedChain(NamedTuple):
    chain: Chain
    difficulty: Difficulty

    def explored(self, rounds: int) -> AdaptiveImportanceSampler:
        """A new sample that reaches beyond the approximation. It tunes the particles there."""
        sampler = AdaptiveImportanceSampler(self.chain, self.chain.tuning.approximation)
        for _ in range(rounds if self.chain.target.size else 0):
            sampler.draw_round(sampler.approximation.student, _NEAR_RUNS)
            if sampler.effective_size:
                explore(sampler, AUTOMATIC, self.difficulty)
        return sampler


def tuned_chain(
    target: Target, positions: np.ndarray, rng: np.random.Generator, particles: int | None = None
) -> TunedChain:
    """Its approximation has the moments of the `positions`."""
    limits = replace(AUTOMATIC, particles=particles)
    tuning = initial_tuning(target, Approximation.of(positions), limits)
    chain = Chain(target, positions[-1], tuning, True, rng)
    for _ in range(_TUNING_PASSES):
        difficulty = retune_filter(chain, limits, positions)
    return TunedChain(chain, difficulty)


def moments_of(earlier: Any, target: Target) -> Approximation | None:
    """Of a trace's or a tracker's posterior, unless it has too few draws that the priors allow."""
    if hasattr(earlier, "_covering_draws"):
        draws = earlier._covering_draws()
    else:
        expect(TRACE, earlier)
        draws = group(earlier, "posterior")
    if missing := [rv.name for rv in target.moved if rv.name not in draws]:
        raise ValueError(
            f"start has no draws of {missing}. Give a fit of the same model, or leave start out."
        )
    positions = positions_of(target, draws)
    return Approximation.of(positions) if has_enough_draws(positions) else None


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
    rows = spread(draws, _FITTED_DRAWS, names)
    with np.errstate(invalid="ignore"):
        positions = np.array([forward(*row.values()) for row in rows])
    return positions[np.isfinite(positions).all(axis=1)]
