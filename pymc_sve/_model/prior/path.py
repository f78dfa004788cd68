"""Adding a path's noise to a model, and solving the equation that it drives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._numerics.grid import Grid
from ..functions.drift_and_diffusion import Terms
from ..functions.native import ScalarFunction
from .ops import VolterraSolution


class Guess(NamedTuple):
    """Gaussian pseudo-observations of the state at each period's end."""

    mean: Variable
    precision: Variable  # zero where there is none


class Discretised:
    """One equation on one grid, for series of the shape `leading`, which it treats as one axis.

    Without a `guess`, a step's standardised increment is the noise itself. With one, the noise is
    that increment standardised by its law given the guess, as the filter's guided proposal has it.
    """

    def __init__(
        self,
        terms: Terms,
        grid: Grid,
        decays: np.ndarray,
        leading: tuple[int, ...],
        guess: Guess | None = None,
    ) -> None:
        self._terms, self._grid, self._leading, self._guess = terms, grid, leading, guess
        self._decays, self._series = decays, math.prod(leading)
        x, (upcoming, noise, gain) = terms.x, pt.dscalars(3)
        guessed = pt.dscalars(3) if guess else []
        inputs = [x, upcoming, noise, gain, *terms.inputs, *guessed]
        length = np.float64(1 / grid.steps_per_period)
        drift, spread = terms.drift * length, terms.diffusion * np.sqrt(length)
        mean, variance = pt.constant(np.float64(0)), pt.constant(np.float64(1))
        if guess:
            target, precision, steps_left = guessed
            effect = gain * spread  # of the increment, on the next x
            if grid.level:
                precision /= 1 + precision * steps_left * effect**2
            variance = 1 / (1 + precision * effect**2)
            mean = variance * precision * effect * (target - upcoming - gain * drift)
        increment = mean + pt.sqrt(variance) * noise
        self._forcing = ScalarFunction(inputs, drift + spread * increment)
        self._plain_forcing = ScalarFunction(inputs, drift + spread * noise)
        self._noise_of_increment = ScalarFunction(inputs, (noise - mean) / pt.sqrt(variance))
        log_density = (pt.log(variance / (2 * np.pi)) - increment**2) / 2
        self._log_density = ScalarFunction(inputs, log_density)

    def add(
        self, name: str, start: Variable, weights: Variable, memory: Variable, dims: Any
    ) -> list[Variable]:
        """Add the noise, and give the solution. The three arrays have the series first."""
        coefficients = [(weights.sum(axis=1), (self._series, 1)), *self._coefficients()]
        self._shapes = [shape for _, shape in coefficients]
        inputs = [start, weights, memory, *(values for values, _ in coefficients)]
        shape = (*self._leading, self._grid.steps)
        noise = pm.CustomDist(
            name,
            *inputs,
            dist=self._drawn,
            logp=self._logp,
            support_point=lambda *unused: pt.zeros(shape),
            shape=shape,
            dims=None if self._grid.level else dims,
        )
        return self._solved(self._forcing, noise, inputs)

    def _coefficients(self) -> list[tuple[Variable, tuple[int, int]]]:
        terms, steps = self._terms, self._grid.steps_per_period
        pairs = zip(terms.coefficients, terms.examples, strict=True)
        found = [self._by_step(values, example.shape) for values, example in pairs]
        if self._guess:
            found += [self._by_step(x, (*self._leading, self._grid.periods)) for x in self._guess]
            steps_left = np.tile(np.arange(steps, dtype=float)[::-1], self._grid.periods)
            found.append((pt.as_tensor(steps_left), (1, self._grid.steps)))
        return found

    def _by_step(
        self, values: Variable, shape: tuple[int, ...]
    ) -> tuple[Variable, tuple[int, int]]:
        """As a vector, and the series and steps that it has values for: all of them, or one."""
        series, periods = math.prod(shape[:-1]), shape[-1]
        if 1 < series < self._series:
            values = pt.broadcast_to(values.reshape(shape), (*self._leading, periods))
            series = self._series
        if periods > 1 and self._grid.level:
            values, periods = (
                pt.repeat(values.ravel(), self._grid.steps_per_period),
                self._grid.steps,
            )
        return values.ravel(), (series, periods)

    def _solved(self, forcing: ScalarFunction, noise: Variable, inputs: Sequence[Variable]) -> Any:
        op = VolterraSolution(forcing, self._decays, self._shapes)
        return op(*inputs[:3], noise.reshape((self._series, self._grid.steps)), *inputs[3:])

    def _along(self, function: ScalarFunction, solution: Sequence[Variable]) -> Variable:
        """Its value in each step."""
        x, upcoming, *_ = solution
        op, (_, _, _, noise, *coefficients) = x.owner.op, x.owner.inputs
        return function.at(x[:, :-1], upcoming, noise, *op.matrices(coefficients))

    def _drawn(self, *inputs_and_size: Variable) -> Variable:
        increments = pm.Normal.dist(shape=(*self._leading, self._grid.steps))
        if not self._guess:
            return increments
        solution = self._solved(self._plain_forcing, increments, inputs_and_size[:-1])
        return self._along(self._noise_of_increment, solution).reshape(increments.type.shape)

    def _logp(self, noise: Variable, *inputs: Variable) -> Variable:
        solution = self._solved(self._forcing, noise, inputs)
        densities = pt.switch(
            solution[3][:, None], self._along(self._log_density, solution), -np.inf
        )
        return densities.reshape((*self._leading, self._grid.steps))
