"""The posterior of the parameters, as a sampler sees it: one unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from threading import get_ident

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._numerics.measurements.own import OBSERVATION
from ..._numerics.parameters import Parameters
from ..._storage.identity import PROBES, Identity, Probe
from ..._support.compat import major_version
from ..._support.graph_function import GraphFunction
from ..parts.domains import in_domain
from .structure import Structure

Point = dict[str, np.ndarray]


class Target:
    """A position joins the transformed values of `moved`, by default all that the likelihood and
    its priors depend on. The model's other free variables stay where `condition_on` last put them.
    """

    def __init__(self, structure: Structure, moved: Sequence[Variable] | None = None) -> None:
        model = structure.model
        if moved is None:
            continuous = [rv for rv in structure.hyperparameters if _is_continuous(rv)]
            moved = [*structure.parents, *continuous]
        _check_moved(structure, moved)
        self.structure = structure
        self.filter = structure.problem.make_filter()
        free = sorted(set(model.free_RVs) - {structure.increments}, key=lambda rv: rv.name)
        self.moved = [rv for rv in free if rv in moved]
        self.held = [rv for rv in free if rv not in moved]
        inputs = [model.rvs_to_values[rv] for rv in [*self.moved, *self.held]]
        if any(None in value.type.shape for value in inputs):
            start = model.initial_point(0)
            shapes = [start[value.name].shape for value in inputs]
        else:
            shapes = [value.type.shape for value in inputs]
        self._inputs = [(v.name, shape, v.dtype) for v, shape in zip(inputs, shapes, strict=True)]

        self._layout, self.size = [], 0
        for name, shape, dtype in self._inputs[: len(self.moved)]:
            end = self.size + int(np.prod(shape))
            self._layout.append((name, slice(self.size, end), shape, dtype))
            self.size = end
        self._all_scalars = all(entry[2:] == ((), "float64") for entry in self._layout)
        self._held_values = [np.zeros(shape, t) for _, shape, t in self._inputs[len(self.moved) :]]

        terms = sorted(structure.other_terms, key=lambda term: term.name)
        self._term_names = [term.name for term in terms]
        log_priors = [term.sum() for term in model.logp(terms, sum=False)] if terms else []
        natural = model.replace_rvs_by_values(
            [*structure.scalars.values(), *structure.arrays.values()]
        )
        count = len(structure.scalars)
        scalars = [pt.cast(x, "float64") for x in [*natural[:count], *log_priors]]
        head = pt.stack(scalars) if scalars else pt.zeros(0)
        self._evaluate = GraphFunction(inputs, [head, *natural[count:]])

    @property
    def names(self) -> list[str]:
        """Of the variable behind each entry of a position."""
        places = zip(self.moved, self._layout, strict=True)
        return [rv.name for rv, (_, part, *_) in places for _ in range(part.start, part.stop)]

    def position(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        position = np.empty(self.size)
        for name, part, _, _ in self._layout:
            position[part] = np.ravel(point[name])
        return position

    def point(self, position: np.ndarray) -> Point:
        layout = self._layout
        return {name: position[at].reshape(shape).astype(t) for name, at, shape, t in layout}

    def condition_on(self, point: Mapping[str, np.ndarray]) -> None:
        held = self._inputs[len(self.moved) :]
        self._held_values = [np.array(point[name], dtype) for name, _, dtype in held]

    def values(self, position: np.ndarray) -> list[np.ndarray]:
        """The transformed values of `moved`, then of `held`."""
        if self._all_scalars:
            return [*map(np.array, position.tolist()), *self._held_values]
        return [*self.point(position).values(), *self._held_values]

    def evaluate(self, position: np.ndarray) -> tuple[float, Parameters | None]:
        """The log prior, and the filter's input; None where the posterior is zero."""
        parameters, terms = self._natural(*self.values(position))
        log_prior = sum(terms)
        if not (
            -np.inf < log_prior < np.inf and in_domain(parameters, self.structure.problem.domains)
        ):
            return -np.inf, None
        return log_prior, parameters

    def _natural(self, *values: np.ndarray) -> tuple[Parameters, list[float]]:
        """The parameters, and the terms of the log prior."""
        head, *arrays = self._evaluate(*values)
        numbers, count = head.tolist(), len(self.structure.scalars)
        return self.structure.joined(numbers[:count], arrays), numbers[count:]

    @property
    def identity(self) -> Identity:
        return self.identity_with({})

    def identity_with(self, log_priors: Mapping[str, Callable[[Point], float]]) -> Identity:
        """As it would be if the variables of these names had these log priors.

        Priors are compared by their values at fixed probes, since graphs differ by version.
        """
        problem, probed = self.structure.problem, []
        # Which variables are moved must not matter, so probes go by name.
        names = sorted(name for name, _, _ in self._inputs)
        for probe in range(PROBES):
            point = {
                name: np.full(shape, np.sin(1 + 7 * probe + names.index(name)) + probe).astype(
                    dtype
                )
                for name, shape, dtype in self._inputs
            }
            with np.errstate(all="ignore"):
                p, terms = self._natural(*point.values())
                for name, log_prior in log_priors.items():
                    terms[self._term_names.index(name)] = float(log_prior(point))
                probed.append(self._probe(p, terms))
        data, kernel = problem.data_fingerprint, problem.kernel_fingerprint
        return Identity.of(data, kernel, problem.data_digest, major_version(pm.__version__), probed)

    def _probe(self, p: Parameters, terms: list[float]) -> Probe:
        structure, densities, tables = self.structure, np.empty(0), []
        for name in structure.arrays:
            function = structure.problem.functions.get(name)
            values = function.probed(p[name].rows, structure.problem.data) if function else p[name]
            if function and name == OBSERVATION and not function.by_period:
                densities = values  # Format 1 has these, each by itself.
            else:
                tables.append(values)
        scalars = {name: p[name] for name in structure.scalars}
        return Probe.of(sum(terms), terms, scalars, densities, tables)


def target_at(model: pm.Model, level: int, afresh: bool = False) -> Target:
    """That of the model at this level, with no coupling. Later calls share it."""
    if afresh:
        _target.cache_clear()
    return _target(model, level, (len(model.named_vars), get_ident()))


@lru_cache(maxsize=4)
def _target(model: pm.Model, level: int, key: tuple[int, int]) -> Target:
    """Compiling it takes longer than many an analysis. The key tells a grown model or a thread."""
    structure = Structure(model)
    structure.problem = structure.problem.uncoupled_at(level)
    return Target(structure)


def _is_continuous(rv: Variable) -> bool:
    return rv.type.dtype.startswith("float")


def _check_moved(structure: Structure, moved: Sequence[Variable]) -> None:
    if discrete := [rv.name for rv in {*structure.parents, *moved} if not _is_continuous(rv)]:
        raise ValueError(
            f"ParticleMetropolis moves continuous variables only, and {discrete} are discrete. "
            "Fit each of their values as a model of its own, and compare by log_evidence."
        )
    if missing := [rv.name for rv in structure.parents if rv not in moved]:
        raise ValueError(
            f"The likelihood depends on {missing}, so no other step may move them: the filter's "
            "estimate would go stale. Use pm.sample(step=ParticleMetropolis()) without `vars`."
        )
