"""A level's draws from a Markov chain: the paper's Algorithm 3, or if coupled its Algorithm 4."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._model.graph.structure import Structure
from .._model.graph.target import Point, Target
from .._sampler.chain import State
from .._sampler.chain_run import ChainRun
from .._sampler.particles import AUTOMATIC
from .._support.checks import warn
from .recording import compile_reader, groups_of, sampled_names

# A continued chain estimates its likelihood afresh, and needs a few draws to forget that.
_SETTLING_DRAWS = 4
# Plans allow for autocorrelation, so draws need not be independent. If that would take n updates,
# and recording a draw costs about one, then n to this power gives the least error for the work.
_THINNING = 2 / 3


class ChainSampler:
    def __init__(self, model: pm.Model) -> None:
        structure = Structure(model)
        structure.check_priors()
        self.target = Target(structure)
        self._inputs = [
            model.rvs_to_values[rv] for rv in [*self.target.moved, structure.increments]
        ]
        self._names = sampled_names(model) + structure.problem.path_names
        self._read = compile_reader(model, self._inputs, self._names)

    def run(
        self, start: State | None, tune: int, draws: int, rng: np.random.Generator
    ) -> tuple[dict[str, xr.Dataset], State]:
        run, point = _warmed_up(self.target, start, tune, rng)
        rows, stats = [], []
        for _ in range(draws):
            point, draw_stats = _draw(run, point, is_tuning=False)
            rows.append(self._read(*(point[variable.name] for variable in self._inputs)))
            stats.append(draw_stats)
        columns = {name: [row[name] for row in rows] for name in self._names}
        kept = {name: [draw[name] for draw in stats] for name in stats[0]}
        return groups_of(self.target.structure, columns, kept), run.state


def tuned_afresh(target: Target, tune: int, rng: np.random.Generator) -> State:
    return _warmed_up(target, None, tune, rng)[0].state


def _warmed_up(
    target: Target, start: State | None, tune: int, rng: np.random.Generator
) -> tuple[ChainRun, Point]:
    run = ChainRun(target, AUTOMATIC, True, rng, start=start)
    point = {} if start else target.structure.model.initial_point(int(rng.integers(2**30)))
    for _ in range(tune):
        point, _ = _draw(run, point, is_tuning=True)
    for _ in range(1 if tune else _SETTLING_DRAWS):
        point, _ = _draw(run, point, is_tuning=False)
    if tune and run.chain:
        run.chain.retune(updates=int(run.chain.tuning.updates**_THINNING))
    return run, point


def _draw(run: ChainRun, point: Point, is_tuning: bool) -> tuple[Point, dict[str, Any]]:
    point, stats, message = run.draw(point, is_tuning)
    if message:
        warn(f"{message} Such a setting needs a fit of this level alone.")
    return point, stats
