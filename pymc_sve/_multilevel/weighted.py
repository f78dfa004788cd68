"""A coupled level's draws from independent runs of the filter, with importance weights.

This follows Franks, Jasra, Law and Vihola, except that the parameters come from the proposals that
the base level's chain learned, and not from its draws. So the levels stay independent, and the
weights hold one filter's noise, not two.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from .._model.graph.structure import Structure
from .._model.graph.target import Target
from .._numerics.cloud import pick
from .._numerics.filter.lineages import lineages, rows_to_record
from .._numerics.filter.run import FilterRun
from .._numerics.parameters import Parameters
from .._numerics.state import Path
from .._sampler.chain import Chain, State, Trial
from .._sampler.filter_tuning import retune_filter
from .._sampler.particles import AUTOMATIC
from .._storage.record import LOG_WEIGHT, MEMORY, PATHS_PER_RUN, SIDES, UNSEEN, encode_priors
from .recording import compile_reader, groups_of, sampled_names

# Most of a correction's variance is between the paths of one run. More than this gains little.
PATHS = 8
# Levels differ most in the posterior's tails, so those need more than their share of runs.
_TEMPERING = 0.35
_BATCH, _MOST_FAILURES = 64, 1000


class WeightedSampler:
    def __init__(self, model: pm.Model) -> None:
        self.target = target = Target(Structure(model))
        inputs = [model.rvs_to_values[rv] for rv in target.moved]
        self._read = compile_reader(model, inputs, sampled_names(model))

    def run(
        self, start: State | None, tune: int, draws: int, rng: np.random.Generator
    ) -> tuple[dict[str, xr.Dataset], State]:
        """`tune` runs are spent on the particle count. `draws` is rounded up to whole runs."""
        assert start is not None
        chain = Chain(self.target, *start, True, rng)  # Only its filter is used.
        if tune:
            retune_filter(chain, AUTOMATIC, chain.tuning.proposal.draws(tune, rng), tune)
            if rule := start[1].rule:
                chain.retune(rule=rule.scaled(chain.tuning.particles / start[1].particles))
        columns: dict[str, list[Any]] = defaultdict(list)
        structure, runs, started = self.target.structure, [], time.thread_time()
        for trial, log_weight in islice(_runs(chain), math.ceil(draws / PATHS)):
            position, _, setting, run = trial
            for name, value in self._read(*self.target.values(position)).items():
                columns[name] += [value] * PATHS
            for name, values in weighted_paths(structure, log_weight, setting, run, rng).items():
                columns[name].extend(values)
            runs.append((run.log_likelihood, run.particles))
        size = PATHS * len(runs)
        stats: dict[str, Any] = {
            "sve_acceptance": 1.0,
            "sve_log_likelihood": np.repeat([estimate for estimate, _ in runs], PATHS),
            "sve_particles": np.repeat([particles for _, particles in runs], PATHS),
            "sve_updates": 1,
            "sve_cpu_seconds": (time.thread_time() - started) / size,
            PATHS_PER_RUN: PATHS,
            **encode_priors(self.target.identity),
        }
        stats = {name: np.broadcast_to(value, size) for name, value in stats.items()}
        return groups_of(structure, columns, stats), (start[0], chain.tuning)


def weighted_paths(
    structure: Structure,
    log_weight: float,
    setting: Parameters,
    run: FilterRun,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """What a coupled trace holds of several of the run's particles, which share its weight."""
    problem = structure.problem
    columns: dict[str, np.ndarray] = {}
    for side, level in zip(SIDES, lineages(run, pick(run.weights, PATHS, rng)), strict=True):
        path = Path(level.V, np.zeros(1), level.variance, level.memory)
        reported = problem.dynamics.reported(problem.regressors.applied(path, setting)[0])
        columns |= {name + side: x.astype(np.float32) for name, x in reported.items()}
        columns |= {
            MEMORY + side: level.memory,
            LOG_WEIGHT + side: log_weight + level.log_weight,
        }
        if problem.stale[-1]:
            columns[UNSEEN + side] = level.unseen
    return columns


def with_unit_weights(draws: xr.Dataset, proposals: np.ndarray) -> xr.Dataset:
    """Scaled so that the two sides' weights sum to 2 on average, as a chain's do in every draw.

    Weights are known up to a constant for each proposal, and `proposals` names each draw's.
    """
    names = [LOG_WEIGHT + side for side in SIDES]
    logs, scales = np.array([draws[name] for name in names]), np.empty(proposals.shape)
    for proposal in np.unique(proposals):
        own = logs.reshape(2, -1).compress(np.ravel(proposals == proposal), axis=1)
        scales[proposals == proposal] = logsumexp(own, b=1 / own.size)
    return draws.assign({name: draws[name] - scales for name in names})


def _runs(chain: Chain) -> Iterator[tuple[Trial, float]]:
    """Runs, with their log weights up to a constant, where the weight is not zero."""
    surrogate = chain.tuning.surrogate
    proposal = surrogate.tempered(_TEMPERING) if surrogate else chain.tuning.proposal
    rows, failures = rows_to_record(chain.target.filter.grid), 0
    while failures < _MOST_FAILURES:
        positions = proposal.draws(_BATCH, chain.rng)
        trials = chain.trials(positions, rows=rows)
        for trial, log_density in zip(trials, proposal.log_density(positions), strict=True):
            failures = 0 if trial else failures + 1
            if trial:
                yield trial, trial.log_posterior - log_density
    raise ValueError(
        f"At level {chain.target.filter.grid.level}, every particle has zero likelihood wherever "
        "the level below has its posterior. Give a finer base_level."
    )
