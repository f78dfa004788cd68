"""The user's drift and diffusion."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from ..._numerics.parameters import Tabulated
from . import Function
from .coefficients import Layout
from .covariates import Covariates
from .graphs import (
    as_scalar_graph,
    as_tensor,
    check_not_nan,
    coefficients_of,
    is_constant,
    rebuilt,
    traced,
    typical_values,
)
from .native import ScalarFunction

# A function of the state, or a value that does not depend on it.
Term: TypeAlias = Callable[[Variable], Any] | Any

_PROBED_STATES = np.ravel(np.outer([-1, 1], np.geomspace(0.0031, 3100, 8)))


class Terms(NamedTuple):
    """A drift and a diffusion, as graphs of scalars: the state `x`, and the `inputs`."""

    x: Variable
    inputs: list[Variable]
    drift: Variable
    diffusion: Variable
    coefficients: list[Variable]  # what the inputs stand for, each with all of the state's axes
    examples: list[np.ndarray]  # of the coefficients

    @classmethod
    def of(
        cls, drift: Term, diffusion: Term, leading: Sequence[int], covariates: Covariates
    ) -> "Terms":
        """The state has the `leading` axes, and then time."""
        shape = (*leading, covariates.periods)
        state = pt.tensor("x", shape=(None,) * len(shape))
        graphs = {
            name: as_tensor(traced(term, state, name) if callable(term) else term, f"The {name}")
            for name, term in (("drift", drift), ("diffusion", diffusion))
        }
        x, new, kept = pt.dscalar("x"), {}, {}
        for name, graph in graphs.items():
            found = [c for c in coefficients_of([graph], state) if c not in new]
            _check_elementwise(rebuilt([graph], {state: state})[0], state, name)
            for coefficient, example in zip(found, typical_values(found), strict=True):
                aligned = covariates.aligned(coefficient, np.atleast_1d(example).shape[-1])
                example = example if aligned is coefficient else typical_values([aligned])[0]
                check_shape(example, shape, f"A value in the {name}")
                if is_constant(coefficient) and example.size == 1:
                    new[coefficient] = pt.constant(example.item(), dtype=coefficient.dtype)
                    continue
                check_not_nan(example, name)
                kept[aligned] = pt.dscalar(), np.array(example, ndmin=len(shape))
                new[coefficient] = pt.cast(kept[aligned][0], coefficient.dtype)
        inputs = [placeholder for placeholder, _ in kept.values()]
        # A compound operation's own constants keep the state's axes, until this removes them.
        drift, diffusion = (
            as_scalar_graph(graph, [x, *inputs])
            for graph in rebuilt(list(graphs.values()), new | {state: x})
        )
        if drift is None or diffusion is None:
            raise ValueError("The drift and the diffusion must act element by element.")
        return cls(
            x,
            inputs,
            drift,
            diffusion,
            [pt.cast(pt.atleast_Nd(c, n=len(shape)), "float64") for c in kept],
            [example for _, example in kept.values()],
        )


def _check_elementwise(graph: Variable, state: Variable, name: str) -> None:
    outside = coefficients_of([graph], state)
    for node in toposort([graph], blockers=outside):
        if node.outputs[0] in outside or isinstance(node.op, Elemwise):
            continue
        if isinstance(node.op, DimShuffle) and node.outputs[0].ndim > state.ndim:
            raise ValueError(
                f"The {name} has more axes than the state, which has {state.ndim}. For several "
                "series, use prior with shape=(series, periods)."
            )
        raise ValueError(
            f"The {name} applies {node.op} to the state, but must act on it element by element: a "
            "step may use only its own series' present state. The kernel brings in the past."
        )


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    lengths = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(given in (1, wanted) for given, wanted in lengths)


def check_shape(example: np.ndarray, shape: Sequence[int], name: str) -> None:
    if not broadcasts(example.shape, shape):
        remedy = "Give a scalar, or a value for each period"
        if len(shape) > 1:
            remedy += "; a value for each series is a column, such as lam[:, None]"
        raise ValueError(
            f"{name} has the shape {example.shape}, and the state has {tuple(shape)}. {remedy}."
        )


def tabulated_equation(
    start: Any, drift: Term, diffusion: Term, covariates: Covariates
) -> Tabulated:
    """For one series."""
    terms, start = Terms.of(drift, diffusion, (), covariates), as_tensor(start, "start")
    (example,) = typical_values([start])
    if example.size != 1:
        raise ValueError(
            f"start has the shape {example.shape}, and this model has one series. Give a scalar."
        )
    layout = Layout(
        [example, *terms.examples], covariates.periods if covariates.periods > 1 else None
    )
    # They take two more arguments that they ignore, and a row starts with x_0.
    inputs = [terms.x, *pt.dscalars(3), *terms.inputs]
    compiled = _CompiledTerms(
        drift=ScalarFunction(inputs, terms.drift, varying=(0,)),
        diffusion=ScalarFunction(inputs, terms.diffusion, varying=(0,)),
        by_period=layout.by_period,
    )
    return Tabulated(compiled, layout.packed([start, *terms.coefficients]))


class _CompiledTerms(Function):
    def __init__(self, drift: ScalarFunction, diffusion: ScalarFunction, by_period: bool) -> None:
        self.drift, self.diffusion, self.by_period = drift, diffusion, by_period

    def probed(self, rows: np.ndarray, data: pd.DataFrame) -> np.ndarray:
        """x_0, and the z of two steps."""
        arguments, probed = [_PROBED_STATES] * 3, []
        for row in rows:
            drift, diffusion = (f.values(arguments, row) for f in (self.drift, self.diffusion))
            with np.errstate(all="ignore"):
                probed.append([row[0], *drift + 0.37 * diffusion, *0.1 * drift - 1.3 * diffusion])
        return np.array(probed)
