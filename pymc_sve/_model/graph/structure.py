"""Finding the Volterra series in a PyMC model, which may since have been extended or copied."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from ..._numerics.parameters import Parameters
from ..._storage.record import INCREMENTS
from ..._support.graph_function import GraphFunction
from ..functions.graphs import rebuilt
from ..parts.priors import check_inside_domains
from ..problem import Problem, check_rows
from .path_guard import REPLACED, is_from_path
from .path_op import VolterraPath


def present_value(variable: Variable) -> np.ndarray:
    """Of a constant, a `pm.Data`, or an expression of those."""
    if isinstance(variable, Constant):
        return variable.data
    return variable.get_value() if hasattr(variable, "get_value") else variable.eval()


def current_model(model: pm.Model | None) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("No model was given. Pass model=..., or call this inside `with model:`.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not a {type(model).__name__}.")
    return model


class Structure:
    """How a model's likelihood hangs together. Models that the filter cannot represent are refused.

    `parents` are the free variables that the likelihood depends on directly, `hyperparameters`
    those behind their priors, and `other_terms` all of the log density that the filter leaves out.
    The filter's parameters are the `scalars` and the `arrays`, which are graphs by name.
    """

    def __init__(self, model: pm.Model | None) -> None:
        self.model = model = current_model(model)
        node = _find_path(model)
        self.problem: Problem = node.op.problem
        self.increments = model[INCREMENTS]
        names, inputs = [*self.problem.domains, *self.problem.functions], node.inputs[1:]
        self.scalars = {name: x for name, x in zip(names, inputs, strict=True) if not x.type.ndim}
        self.arrays = {name: x for name, x in zip(names, inputs, strict=True) if x.type.ndim}
        self.periods = self.problem.grid.rows  # that those cover

        direct = set(ancestors(inputs, blockers=model.basic_RVs))
        upstream = set(ancestors(inputs))
        self.parents = [rv for rv in model.free_RVs if rv in direct]
        self.hyperparameters = [rv for rv in model.free_RVs if rv in upstream - direct]
        terms = [*model.basic_RVs, *model.potentials]
        likelihood = [term for term in terms if term.name in self.problem.likelihood_names]
        self.other_terms = [term for term in terms if term not in (*likelihood, self.increments)]
        self._check_terms(likelihood)

    def _check_terms(self, likelihood: list[Variable]) -> None:
        if self.increments not in self.model.free_RVs:
            raise ValueError(f"{INCREMENTS} must stay a free variable: the filter draws it.")
        paths = set(self.problem.path_names) & self.model.named_vars.keys()
        if not all(is_from_path(self.model[name]) for name in paths):
            raise ValueError(REPLACED)
        for term in self.other_terms:
            if self.increments in ancestors([term], blockers=likelihood):
                raise ValueError(
                    f"{term.name!r} depends on the path of V, and the particle filter would leave "
                    "it out of the posterior. Only a pm.Deterministic may depend on V; for other "
                    "observations of V, use sve_state_space(..., observation=...). For any term "
                    "at all, write the path with VolterraEquation(...).prior and sample with NUTS."
                )
        values = {term.name: self.model.rvs_to_values.get(term) for term in likelihood}
        for name, series in () if self.problem.coupling else self.problem.data.items():
            if not np.array_equal(getattr(values.get(name), "data", []), series.dropna()):
                raise ValueError(
                    f"The observed {name} were replaced after the model was built. "
                    "Build a new model from the new data."
                )

    def check_priors(self) -> None:
        """For sampling and for evidence. A stored fit needs its model whatever the priors are."""
        problem = self.problem
        given = {
            n: x for n, x in self.scalars.items() if n not in {*problem.defaulted, *self._fixed}
        }
        check_inside_domains(given, problem.domains)

    @cached_property
    def _fixed(self) -> dict[str, Variable]:
        """Not their values, since `pm.set_data` may change those."""
        fixed = {}
        for name, variable in self.scalars.items():
            if isinstance(variable, Constant):
                fixed[name] = variable
            elif not set(self.parents) & set(ancestors([variable], blockers=self.model.basic_RVs)):
                fixed[name] = self.model.replace_rvs_by_values([variable])[0]
        return fixed

    @cached_property
    def _behind_arrays(self) -> list[Variable]:
        reached = set(ancestors(self.arrays.values(), blockers=self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in reached]

    @cached_property
    def _evaluate_arrays(self) -> GraphFunction:
        inputs = {rv: rv.type() for rv in self._behind_arrays}
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        graphs = rebuilt(list(self.arrays.values()), observed | inputs)
        return GraphFunction(list(inputs.values()), graphs, trust_input=False)

    @property
    def free_names(self) -> list[str]:
        """The names that `setting` needs values for."""
        names = [name for name in self.scalars if name not in self._fixed]
        return list(dict.fromkeys([*names, *(rv.name for rv in self._behind_arrays)]))

    def setting(self, values: Mapping[str, Any]) -> Parameters:
        """The filter's input for natural-scale values."""
        fixed = {name: present_value(variable) for name, variable in self._fixed.items()}
        numbers = [float(fixed[name] if name in fixed else values[name]) for name in self.scalars]
        given = (values[rv.name] for rv in self._behind_arrays)
        return self.joined(numbers, self._evaluate_arrays(*given) if self.arrays else ())

    def joined(self, scalars: Sequence[float], arrays: Sequence[np.ndarray]) -> Parameters:
        """The same, from the values of the `scalars` and the `arrays`."""
        values = dict(zip(self.scalars, scalars, strict=True))
        if not self.arrays:
            return values
        for name, array in zip(self.arrays, arrays, strict=True):
            check_rows(array, name in self.by_period, self.periods)
        return self.problem.parameters(values | dict(zip(self.arrays, arrays, strict=True)))

    @cached_property
    def by_period(self) -> list[str]:
        """The arrays that have a row for each period."""
        functions = self.problem.functions
        return [name for name in self.arrays if name not in functions or functions[name].by_period]

    def over(self, periods: int, arrays: dict[str, Variable]) -> "Structure":
        """With these arrays replaced by longer ones."""
        longer = copy(self)
        longer.periods, longer.arrays = periods, self.arrays | arrays
        for name in ("_behind_arrays", "_evaluate_arrays"):
            vars(longer).pop(name, None)
        return longer


def _find_path(model: pm.Model) -> Any:
    for term in [*model.observed_RVs, *model.potentials]:
        for variable in ancestors([term], blockers=model.free_RVs):
            op = variable.owner and variable.owner.op
            if isinstance(op, VolterraPath) and term.name in op.problem.likelihood_names:
                return variable.owner
    raise ValueError(
        "This model has no Volterra series. Call sve_log_volatility, sve_stochastic_volatility "
        "or sve_state_space inside it first. A path from VolterraEquation.prior needs none of "
        "this: sample it with a plain pm.sample(), and forecast it with conditional."
    )
