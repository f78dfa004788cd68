"""The user's law of an observation, given the state."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from ..._numerics.parameters import Tabulated
from ..._support.graph_function import GraphFunction
from . import Function
from .coefficients import Layout
from .covariates import Covariates
from .graphs import (
    GRAPH_ERRORS,
    as_scalar_graph,
    check_not_nan,
    coefficients_of,
    drawn_values,
    evaluated,
    is_constant,
    rebuilt,
    rewritten,
    traced,
    typical_values,
)
from .native import ScalarFunction, TensorFunction

Observation: TypeAlias = Callable[[Variable], Variable]

_EXAMPLE = "such as lambda V: pm.Poisson.dist(pt.exp(V))"
# No mixture is likely to have this many components, and so broadcast by chance.
_TRIED_STATES = 37
_PROBED_STATES = (0.3, 1.1, 2.7)


def tabulated_observation(observation: Any, series: pd.Series, covariates: Covariates) -> Tabulated:
    """If it is a usable function for this column of the data."""
    values, length = series.to_numpy(), None
    if not callable(observation):
        raise TypeError(f"observation must be a function from V to a distribution, {_EXAMPLE}.")
    try:
        is_steady = _distribution(observation, pt.dscalar()).type.ndim == 0
    except ValueError:
        is_steady = False  # It may need a vector. Any other fault shows again below.
    if not is_steady:
        distribution = _distribution(observation, V := pt.dvector())
        length = covariates.length_among(coefficients_of([distribution], V))
        _check_shape(distribution, length)
    # A mixture needs an axis of its own for its components.
    for candidate in (observation, partial(_on_a_column, observation)):
        try:
            law = Law(candidate, length, series.name)
            table = law.table()
            if law.treats_each_alone(table, values):
                _check_whole_numbers(law, values)
                return Tabulated(law, law.aligned_table(covariates, series.notna().to_numpy()))
        except _Unsuited:
            continue
    raise ValueError(
        "The observation function does not treat each entry of a vector of V on its own. Keep it "
        "elementwise, and put a mixture's components on the last axis, as in "
        "mu=pt.stack([V, 2 * V], axis=-1). If periods must be mixed, use VolterraEquation.prior."
    )


class _Unsuited(Exception):
    pass


def _on_a_column(observation: Observation, V: Variable) -> Variable:
    return observation(V[:, None])


def _distribution(observation: Observation, V: Variable) -> Variable:
    distribution = traced(observation, V, "observation")
    owner = getattr(distribution, "owner", None)
    if owner is None or not isinstance(owner.op, MeasurableOp):
        raise TypeError(f"The observation function must return a distribution, {_EXAMPLE}.")
    return distribution


def _check_shape(distribution: Variable, periods: int) -> None:
    shape = distribution.type.shape
    if len(shape) != 1 or shape[0] not in (None, periods):
        raise ValueError(_one_for_each(periods, shape))


def _one_for_each(periods: int, shape: tuple[Any, ...]) -> str:
    return (
        f"The observation function must give one value for each of the {periods} periods, but "
        f"its distribution has the shape {shape}. Give its other arguments as scalars, or "
        "with a value for each period, the unobserved ones included."
    )


def _check_whole_numbers(law: "Law", values: np.ndarray) -> None:
    fractional = np.flatnonzero(values % 1 > 0)
    if law.dtype.startswith(("int", "uint")) and len(fractional):
        raise ValueError(
            f"The observation distribution is discrete, but position {fractional[0]} holds "
            f"{values[fractional[0]]}. Pass whole numbers, or use a continuous distribution."
        )


class Law(Function):
    """`observation` takes a vector of V. With `periods`, its coefficients may differ by period."""

    moves_path: ClassVar[bool] = False

    def __init__(self, observation: Observation, periods: int | None, column: Any) -> None:
        self._observation, self._V = observation, pt.dvector("V")
        self._column, self._is_realigned = column, False
        try:
            distribution = _distribution(observation, self._V)
        except ValueError as error:
            raise _Unsuited from error
        if distribution.type.ndim != 1:
            raise _Unsuited
        self.dtype = distribution.dtype
        found = coefficients_of([distribution], self._V)
        # PyMC derives some densities from their constants, so those stay where they are.
        examples = {
            x: example
            for x, example in zip(found, typical_values(found), strict=True)
            if not is_constant(x) or (periods in example.shape and x.type.ndim)
        }
        for example in examples.values():
            check_not_nan(example, "observation")
        self._coefficients, self._inputs = list(examples), [x.type() for x in examples]
        self._layout = Layout(list(examples.values()), periods)
        self.by_period, self._periods = self._layout.by_period, periods or _TRIED_STATES
        inputs = dict(zip(self._coefficients, self._inputs, strict=True))
        self._template = graph_replace(distribution, inputs) if inputs else distribution
        self._y = pt.dvector("y")
        try:
            self._together = pm.logp(self._template, self._y.astype(self.dtype), warn_rvs=False)
            self._density = self._as_tensors()
            self._native = self._as_scalars() or self._density
        except GRAPH_ERRORS as error:
            raise _Unsuited from error

    def _for_one_state(self, V: Variable, y: Variable, coefficients: list[Variable]) -> Variable:
        """PyMC's checks of parameters fail a whole vector, and particles must die one by one."""
        new = dict(zip(self._inputs, coefficients, strict=True))
        (density,) = rebuilt([self._together], new | {self._V: V[None], self._y: y[None]})
        # A mixture's density may mention its components, though only for their shapes.
        return rewritten(density[0], "ShapeOpt", "canonicalize")

    def _as_tensors(self) -> TensorFunction:
        V, y, row = pt.dscalar(), pt.dscalar(), pt.tensor(shape=(max(self._layout.width, 1),))
        return TensorFunction(
            V, y, row, self._for_one_state(V, y, self._layout.unpacked(row[None]))
        )

    def _as_scalars(self) -> ScalarFunction | None:
        """Most densities are elementwise, and those run and compile several times as fast."""
        if self._layout.width != len(self._inputs):
            return None
        inputs = [pt.dscalar() for _ in range(3 + self._layout.width)]
        pairs = zip(inputs[3:], self._inputs, strict=True)
        coefficients = [pt.cast(pt.shape_padright(x, like.ndim), like.dtype) for x, like in pairs]
        density = as_scalar_graph(self._for_one_state(inputs[0], inputs[1], coefficients), inputs)
        return None if density is None else ScalarFunction(inputs, density, varying=(0,))

    def table(self) -> Variable:
        return self._layout.packed(self._coefficients)

    def aligned_table(self, covariates: Covariates, observed: np.ndarray) -> Variable:
        """With the model's rows. The distribution itself keeps the length that it was made with."""
        length = self._periods if self.by_period else 1
        aligned = [covariates.aligned(x, length, observed) for x in self._coefficients]
        self._is_realigned = aligned != self._coefficients
        table = self._layout.packed(aligned)
        if self.by_period and len(typical_values([table])[0]) != len(observed):
            raise ValueError(_one_for_each(len(observed), (length,)))
        return table

    @property
    def address(self) -> int:
        return self._native.address

    def treats_each_alone(self, table: Variable, values: np.ndarray) -> bool:
        count = self._periods
        V, y = np.linspace(0.1, 0.9, count), np.resize(values[~np.isnan(values)], count)
        # At its starting value a coefficient is often zero, which would hide what it multiplies.
        for (rows,) in [typical_values([table]), *drawn_values([table], 2)]:
            V, y, rows = map(pt.as_tensor, (V, y, rows))
            new = dict(zip(self._inputs, self._layout.unpacked(rows), strict=True))
            try:
                together = rebuilt([self._together], new | {self._V: V, self._y: y})[0]
                together, alone = evaluated([together, self.log_densities(V, y, rows)])
            except GRAPH_ERRORS:
                return False
            if together.shape != alone.shape:
                return False
            comparable = np.isfinite(together) & np.isfinite(alone)
            if not np.allclose(together[comparable], alone[comparable]):
                return False
        return True

    def log_densities(self, V: Variable, y: Variable, rows: Variable) -> Variable:
        """Of each y given its V, and minus infinity where that is undefined."""
        densities = self._density.at(V, y, rows if self.by_period else rows[0])
        return pt.switch(pt.isinf(V) | pt.isnan(densities), -np.inf, densities)

    def distribution(self, V: Variable, rows: Variable) -> Variable:
        """For the observed periods, which may be fewer than the user's function is made for."""
        if not self.by_period or (V.type.shape == (self._periods,) and not self._is_realigned):
            return self._observation(V)
        return pm.CustomDist.dist(
            V,
            rows,
            dist=self._in_some_periods,
            logp=lambda y, V, rows: self.log_densities(V, pt.cast(y, "float64"), rows),
            signature="(n),(n,k)->(n)",
            dtype=self.dtype,
        )

    def _in_some_periods(self, V: Variable, rows: Variable, size: Any = None) -> Variable:
        """A mixture keeps the length that it was made with, so the entries repeat up to that."""
        if self.by_period:
            repeated = pt.arange(self._periods) % V.shape[0]
            V, rows, count = V[repeated], rows[repeated], V.shape[0]
        new = dict(zip(self._inputs, self._layout.unpacked(rows), strict=True))
        drawn = graph_replace(self._template, new | {self._V: V}, strict=False)
        return drawn[:count] if self.by_period else drawn

    @cached_property
    def _draw(self) -> tuple[GraphFunction, list[Any]]:
        V, rows = pt.dvector(), pt.dmatrix()
        drawn = self._in_some_periods(V, rows)
        return GraphFunction([V, rows], drawn, trust_input=False), find_rng_nodes([drawn])

    def draw(self, V: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An observation for each V. There is one row, or one for each."""
        function, generators = self._draw
        reseed_rngs(generators, int(rng.integers(2**62)))
        if not self.by_period:
            return function(V, rows)
        rows, drawn = np.broadcast_to(rows, (len(V), rows.shape[1])), np.empty(len(V))
        for first in range(0, len(V), self._periods):
            batch = slice(first, first + self._periods)
            drawn[batch] = function(V[batch], np.array(rows[batch]))
        return drawn

    def probed(self, rows: np.ndarray, data: pd.DataFrame) -> np.ndarray:
        """In every observed period if they differ, and otherwise in the first three."""
        series = data[self._column]
        observed = np.flatnonzero(series.notna())[: None if self.by_period else 3]
        values = [
            self._native.values([_PROBED_STATES, y, y], rows[period if self.by_period else 0])
            for period, y in zip(observed, series.to_numpy()[observed], strict=True)
        ]
        return np.where(np.isnan(values), -np.inf, values)
