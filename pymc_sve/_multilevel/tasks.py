"""A task: one stretch of one chain at one level. Its seed fixes its result anywhere."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from threadpoolctl import threadpool_limits

from .. import _record
from .._identity import Identity
from .._model.structure import Structure, present_value
from .._numerics.filter import Coupling
from .._step.chain import Tuning
from .._step.method import ParticleMetropolis

Build: TypeAlias = Callable[[int, Coupling], pm.Model]
State: TypeAlias = tuple[np.ndarray, Tuning]

# A continued chain estimates its likelihood afresh, and needs a few draws to forget that.
_SETTLING_DRAWS = 4
# PyTensor's compiler and Python's warning filters are not safe in threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Task:
    level: int
    coupling: Coupling
    stretch: int
    chain: int
    tune: int
    draws: int
    start: State | None

    @property
    def name(self) -> str:
        kind = "coupled" if self.coupling else "single"
        return f"level{self.level}-{kind}-stretch{self.stretch}-chain{self.chain}"


@dataclass(frozen=True)
class Stretch:
    """A finished task: the groups of a one-chain trace, where it ended, and what it warned of."""

    groups: dict[str, xr.Dataset]
    state: State
    warnings: list[str]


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


class _Sampler(ParticleMetropolis):
    """Samples without `pm.sample`, whose compiling would cost a short task more than its draws."""

    def _announce(self) -> None:
        self._model = model = self._target.structure.model
        coupled = self._target.structure.problem.coupling is not None
        is_free = zip(
            model.coords[_record.PARAMETER], present_value(model[_record.IS_FREE]), strict=True
        )
        self._names = [name for name, free in is_free if free] + _record.path_names(coupled)
        outputs = model.replace_rvs_by_values([model[name] for name in self._names])
        self._outputs = compile_graph(
            self._vars, outputs, on_unused_input="ignore", trust_input=True
        )

    @staticmethod
    def _set_particles(count: int) -> str:
        return f"fit this level alone, with ParticleMetropolis(particles={count})"

    def run(self, task: Task, rng: np.random.Generator) -> tuple[dict[str, xr.Dataset], State]:
        self.set_rng(rng)
        self._inherited = task.start
        point = {} if task.start else self._model.initial_point(int(rng.integers(2**30)))
        values, stats = [], []
        for draw in range(-(task.tune or _SETTLING_DRAWS), task.draws):
            self.tune = draw < 0 < task.tune
            point, (draw_stats,) = self.step(point)
            if draw >= 0:
                values.append(self._outputs(*(point[variable.name] for variable in self._vars)))
                stats.append(draw_stats)
        assert self._chain is not None
        kept = [name for name in self.stats_dtypes_shapes if name != "warning"]
        model, chain = self._model, ("chain", "draw")
        columns = {
            name: np.array([row[i] for row in values])[None] for i, name in enumerate(self._names)
        }
        groups = {
            "posterior": self._dataset(columns, chain),
            "sample_stats": self._dataset(
                {n: np.array([[s[n] for s in stats]]) for n in kept}, chain
            ),
            "constant_data": self._dataset({n: present_value(model[n]) for n in _record.CONSTANTS}),
        }
        problem = self._target.structure.problem
        if not problem.coupling:
            observed = {name: series.dropna().to_numpy() for name, series in problem.data.items()}
            groups["observed_data"] = self._dataset(observed)
        return groups, (self._chain.position, self._chain.tuning)

    def _dataset(self, arrays: dict[str, np.ndarray], leading: tuple[str, ...] = ()) -> xr.Dataset:
        model, variables = self._model, {}
        for name, array in arrays.items():
            unnamed = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(leading))]
            variables[name] = ((*leading, *model.named_vars_to_dims.get(name, unnamed)), array)
        dataset = xr.Dataset(variables)
        labelled = [name for name in dataset.dims if model.coords.get(name) is not None]
        return dataset.assign_coords({name: list(model.coords[name]) for name in labelled})


@lru_cache(maxsize=16)
def _sampler(run_id: str, build: bytes, level: int, coupling: Coupling) -> _Sampler:
    # The id keeps apart runs whose `build` pickles alike but reads different data.
    return _Sampler(model=checked_structure(cloudpickle.loads(build), level, coupling).model)


def run_task(run_id: str, build: bytes, identity: Identity, entropy: int, task: Task) -> Stretch:
    key = (task.level, bool(task.coupling), task.stretch, task.chain)
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=tuple(map(int, key))))
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        # The caller has built the model too, and has seen what that warns of.
        warnings.simplefilter("ignore")
        sampler = _sampler(run_id, build, task.level, task.coupling)
        if difference := identity.difference(sampler._target.identity):
            raise ValueError(
                f"At level {task.level}, `build` gave a worker a model with different {difference} "
                "than it gave here. Workers import its module afresh, so they miss globals that "
                "were changed since. Pass the data in, as with functools.partial(build, data=...), "
                "and let only level and coupling differ between calls."
            )
        warnings.simplefilter("always", UserWarning)
        groups, state = sampler.run(task, rng)
    return Stretch(groups, state, [str(warning.message) for warning in caught])
