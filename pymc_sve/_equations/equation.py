"""A stochastic Volterra equation of the user's own."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from .._data.regressor_rows import Times
from .._model.functions.covariates import Covariates
from .._model.functions.drift_and_diffusion import Term, Terms, tabulated_equation
from .._model.graph.build import model_to_add_to
from .._model.parts.domains import Domains
from .._model.parts.dynamics import Dynamics
from .._model.parts.kernels import Kernel, check_size, kernel_part, make_grid
from .._model.parts.priors import Priors
from .._model.prior.arguments import (
    by_series,
    checked_guess,
    covariates_of,
    path_shape,
    series_weights,
)
from .._model.prior.ops import VolterraSolution
from .._model.prior.path import Discretised
from .._numerics.dynamics import equation
from .._numerics.grid import Grid
from .._numerics.kernels import AVERAGED, MATCHED
from .._numerics.parameters import Tabulated
from .._support.checks import one_of, whole_number
from .._support.memory import check_memory

EquationScheme: TypeAlias = Literal["matched", "euler"]
# Within 5% of the continuous variances where reversion takes some periods; level 1 is within 7%.
DEFAULT_LEVEL = 2
_BYTES_A_STEP = 100  # of a path, its noise and their gradients, in one evaluation
_SMALLER = "Use fewer series or periods, or a lower level."


class _Origin(NamedTuple):
    """How `prior` made a path. It stays with the path's graph, so the equation holds no state."""

    equation: object
    name: str
    leading: tuple[int, ...]
    times: Times
    grid: Grid
    at: str


@dataclass(frozen=True, eq=False, kw_only=True)
class VolterraEquation:
    """x(t) = start + the integral of K(t - s) [drift(x(s)) ds + diffusion(x(s)) dW(s)].

    One unit of time is one period. Use `prior` to put its path into any PyMC model and sample with
    NUTS, or pass it to `sve_state_space` for the particle step and multilevel sampling.

    Parameters
    ----------
    start : number or PyMC expression
        With `prior`, it may have a value for each series.
    drift, diffusion : function of the state, number or PyMC expression
        A function gets the state as a tensor with time last, and must act on it element by element.
        All else in it may be a scalar, or have a value for each period or each series.
    kernel : RoughKernel, PowerKernel or function of the lag
        Such as `lambda t: t ** (H - 0.5) * pt.exp(-t / 20)`. It may use the model's variables.
    scheme : "matched" or "euler"
        "matched" gives the state the variance that it has in continuous time, even at a low level.
        "euler" only averages K over each step, which loses much of a rough kernel's variance. That
        suits a discrete-time model, whose parameters belong to their level.
    """

    start: Any
    drift: Term
    diffusion: Term
    kernel: Kernel
    scheme: EquationScheme = "matched"
    _identity: object = field(default_factory=object, init=False, repr=False)

    def __post_init__(self) -> None:
        kernel_part(self.kernel)
        averaging_of(self.scheme)
        for name in ("start", "drift", "diffusion"):
            value = getattr(self, name)
            if value is None or isinstance(value, str) or (name == "start" and callable(value)):
                kinds = "a number" if name == "start" else "a function of the state, a number"
                raise TypeError(f"{name} must be {kinds} or a PyMC expression, not {value!r}.")

    def prior(
        self,
        name: str,
        *,
        shape: int | tuple[int, ...] | None = None,
        dims: str | tuple[str, ...] | None = None,
        level: int = DEFAULT_LEVEL,
        at: Literal["start", "end"] = "start",
        guess: Any = None,
        guess_sd: Any = None,
    ) -> Variable:
        """Add the path to the current model, with its noise as `{name}_noise`, and return it.

        Parameters
        ----------
        shape, dims
            Give either. Time is the last axis, and any others are independent series.
        level : int
            Each period takes 2**level steps.
        at : "start" or "end"
            Of each period, where the state is taken. With "start", the first value is `start`.
            "end" gives the state that `sve_state_space` observes.
        guess, guess_sd : array, and number, array or PyMC expression
            Roughly where each period's data alone put the state, and their standard deviation;
            NaN for no guess. They change the coordinates that NUTS moves in, and never the model.
            Give them if the data are informative and NUTS is slow or diverges.
        """
        model = model_to_add_to()
        one_of("at", at, ("start", "end"))
        lengths = path_shape(model, name, shape, dims)
        leading = lengths[:-1]
        grid = make_grid(lengths[-1], level, self.kernel, averaging_of(self.scheme))
        check_memory(
            _BYTES_A_STEP * math.prod(leading) * grid.steps,
            f"A path of the shape {lengths}",
            _SMALLER,
        )
        covariates, start = covariates_of(model, dims, lengths[-1]), by_series(self.start, leading)
        terms = Terms.of(self.drift, self.diffusion, leading, covariates)
        guessed = checked_guess(guess, guess_sd, leading, covariates, at)
        path = Discretised(terms, grid, grid.decays, leading, guessed)
        weights = series_weights(self.kernel, grid, leading, name)
        solution = path.add(f"{name}_noise", start, weights, pt.zeros(weights.type.shape), dims)
        origin = _Origin(self._identity, model.name_for(name), leading, covariates.times, grid, at)
        solution[0].owner.op.origin = origin
        return _add_states(name, solution[0], origin, dims)

    def conditional(
        self,
        name: str,
        periods: int,
        *,
        given: Variable | str | None = None,
        drift: Term = None,
        diffusion: Term = None,
        dims: str | tuple[str, ...] | None = None,
    ) -> Variable:
        """Add the next `periods` of a path, which remember all of it, and return them.

        Call it after sampling, and then `pm.sample_posterior_predictive(idata, var_names=[name])`.

        Parameters
        ----------
        given : variable or name, optional
            The path, if the model has several from this equation's `prior`.
        drift, diffusion : optional
            Those of the periods ahead. Give one if it has values for each period.
        """
        model = model_to_add_to()
        node = self._path_in(model, given)
        origin, start, z = node.op.origin, node.inputs[0], node.outputs[2]
        leading, past = origin.leading, origin.grid
        periods = whole_number("periods", periods, 1)
        lengths = path_shape(model, name, (*leading, periods), dims)
        ahead = {"drift": drift, "diffusion": diffusion}
        for term in (term for term, value in ahead.items() if value is None):
            ahead[term] = getattr(self, term)
            examples = Terms.of(ahead[term], 0.0, leading, Covariates(origin.times)).examples
            if any(example.shape[-1] > 1 for example in examples):
                raise ValueError(
                    f"The {term} has values for each fitted period. Pass the one for the "
                    f"{periods} period(s) ahead as {term}=..."
                )
        whole = past.ahead(periods)
        check_size(whole.periods, whole.level)
        check_memory(
            _BYTES_A_STEP * math.prod(leading) * whole.steps,
            f"A path of the shape {lengths}",
            _SMALLER,
        )
        covariates = covariates_of(model, dims, periods)
        terms = Terms.of(ahead["drift"], ahead["diffusion"], leading, covariates)
        weights = series_weights(self.kernel, whole, leading, origin.name)
        memory = pt.dot(z, whole.decays ** np.arange(past.steps)[::-1, None])
        path = Discretised(terms, replace(past, periods=periods), whole.decays, leading)
        solution = path.add(f"{name}_noise", start, weights, memory, dims)
        solution[0].owner.op.continues = origin.name
        return _add_states(name, solution[0], origin, dims)

    def _path_in(self, model: pm.Model, given: Variable | str | None) -> Apply:
        nodes = {}
        for variable in ancestors(model.deterministics):
            op = variable.owner and variable.owner.op
            if (
                isinstance(op, VolterraSolution)
                and op.origin
                and op.origin.equation is self._identity
            ):
                nodes[op.origin.name] = variable.owner
        if not nodes:
            raise ValueError("The model has no path from this equation. Call its prior first.")
        if given is None and len(nodes) == 1:
            return next(iter(nodes.values()))
        if (name := model.name_for(str(getattr(given, "name", given)))) not in nodes:
            raise ValueError(f"Say which path to continue: given= must be one of {list(nodes)}.")
        return nodes[name]


def averaging_of(scheme: Any) -> int:
    """How a `scheme` argument lays the kernel on the grid."""
    return MATCHED if one_of("scheme", scheme, ("matched", "euler")) == "matched" else AVERAGED


class Equation(Dynamics):
    """For the particle step. Its parameters are variables of the user's model, so it adds none."""

    numerics = equation.Equation
    domains: ClassVar[Domains] = {}
    has_paper_priors = has_euler_scheme = True
    reports = ("V",)  # Its state need not be a variance.

    def __init__(self, start: Any, drift: Term, diffusion: Term, scheme: EquationScheme) -> None:
        self._terms, self.averages_kernel = (start, drift, diffusion), averaging_of(scheme)

    def functions(self, covariates: Covariates) -> dict[str, Tabulated]:
        return {equation.EQUATION: tabulated_equation(*self._terms, covariates)}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        raise KeyError(name)


def dynamics_of(equation: Any, replaced: dict[str, Any], scheme: Any = None) -> Equation:
    """For an `equation` argument. The `replaced` ones must be None."""
    if not isinstance(equation, VolterraEquation):
        raise TypeError(f"equation must be a VolterraEquation(...), not {equation!r}.")
    if given := [name for name, value in replaced.items() if value is not None]:
        raise ValueError(
            f"equation= replaces the square-root equation that {given} belong to. Leave them out, "
            "and write what you need into the equation."
        )
    return Equation(equation.start, equation.drift, equation.diffusion, scheme or equation.scheme)


def _add_states(name: str, x: Variable, origin: _Origin, dims: Any) -> Variable:
    stride = origin.grid.steps_per_period
    states = x[:, :-1:stride] if origin.at == "start" else x[:, stride::stride]
    periods = (x.type.shape[1] - 1) // stride
    return pm.Deterministic(name, states.reshape((*origin.leading, periods)), dims=dims)
