"""A task: one stretch of one chain at one level. Its seed fixes its result anywhere."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from .._model.graph.structure import Structure
from .._numerics.filter.coupling import Coupling
from .._sampler.chain import State
from .._storage.identity import Identity, fingerprint
from .._storage.plan import KINDS, WEIGHTED, Request
from .._support.threads import alone
from .chains import ChainSampler, tuned_afresh
from .weighted import WeightedSampler

Build: TypeAlias = Callable[[int, Coupling], pm.Model]

COLD_WARMUP = 500  # draws, for a chain that starts from nothing


@dataclass(frozen=True)
class Task:
    request: Request
    chain: int
    coupling: Coupling
    start: State | None  # None at the first level, and where the cache of tunings was dropped

    @property
    def name(self) -> str:
        return self.request.task_name(self.chain)


@dataclass(frozen=True)
class Stretch:
    """A finished task."""

    groups: dict[str, xr.Dataset]  # of a trace of one chain
    state: State | None  # where it ended, unless the cache of tunings was dropped
    warnings: list[str]
    proposal: int  # a fingerprint of its proposals; weights from different ones differ in scale


def proposal_fingerprint(state: State | None) -> int:
    return (
        fingerprint(state[1].approximation.mean, state[1].approximation.covariance) if state else 0
    )


def checked_structure(build: Build, level: int, coupling: Coupling) -> Structure:
    model = build(level, coupling)
    if not isinstance(model, pm.Model):
        raise TypeError(f"build(level, coupling) must return a pm.Model, not {model!r}.")
    structure = Structure(model)
    built = (structure.problem.grid.level, structure.problem.coupling)
    if built != (level, coupling):
        raise ValueError(
            f"build{(level, coupling)} made a model with level and coupling {built}. Pass both "
            "arguments on to the model function."
        )
    return structure


@lru_cache(maxsize=16)
def _sampler(
    run_id: str, build: bytes, level: int, coupling: Coupling, weighted: bool
) -> ChainSampler | WeightedSampler:
    # The id keeps apart runs whose `build` pickles alike but reads different data.
    model = checked_structure(cloudpickle.loads(build), level, coupling).model
    return WeightedSampler(model) if weighted else ChainSampler(model)


def run_task(run_id: str, build: bytes, identity: Identity, entropy: int, task: Task) -> Stretch:
    (level, kind), stretch, tune, draws, _ = task.request
    key = (level, KINDS.index(kind), stretch, task.chain)
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=tuple(map(int, key))))
    with alone(), warnings.catch_warnings(record=True) as caught:
        # The caller has built the model too, and has seen what that warns of.
        warnings.simplefilter("ignore")
        sampler = _sampler(run_id, build, level, task.coupling, kind == WEIGHTED)
        if difference := identity.difference(sampler.target.identity):
            raise ValueError(
                f"At level {level}, `build` gave a worker a model with different {difference} "
                "than it gave here. Workers import its module afresh, so they miss globals that "
                "were changed since. Pass the data in, as with functools.partial(build, data=...), "
                "and let only level and coupling differ between calls."
            )
        warnings.simplefilter("always", UserWarning)
        start = task.start
        if start is None and tune < COLD_WARMUP:
            start = tuned_afresh(sampler.target, COLD_WARMUP, rng)
        groups, state = sampler.run(start, tune, draws, rng)
    return Stretch(groups, state, [str(x.message) for x in caught], proposal_fingerprint(state))
