"""The solution of the user's equation, and its adjoint, as PyTensor operations."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_canonicalize

from ..._numerics.schemes import adjoint
from ..._support.checks import warn
from ..._support.pymc_internals import constant_data_in, first_draw_in, running_call
from ..functions.graphs import evaluated, is_constant, is_drawn, rebuilt
from ..functions.native import ScalarFunction

_RESIZED = (
    "A value in the drift or the diffusion has changed its length, as by pm.set_data, and the path "
    "cannot follow. Build the model again, or forecast with conditional."
)


class _NumbaOp(Op):
    """One Python function serves both PyTensor's own backend and Numba's."""

    def implementation(self, node: Apply) -> Callable[..., tuple[np.ndarray, ...]]:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.implementation(node)(*inputs), strict=True):
            cell[0] = value

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def __str__(self) -> str:
        # A backend that lacks an operation quotes its name, and offers no other way to advise.
        return (
            f"{type(self).__name__}{{for PyMC's own samplers, or nutpie with Numba; not for JAX}}"
        )


class VolterraSolution(_NumbaOp):
    """From (start, weights, memory, noise, *coefficients) to (x, upcoming, z, is_sound).

    See `adjoint.solve`. Each coefficient is a vector, which stands for a matrix of one of the
    `shapes`. An exploded series is infinite from there on, and is not sound.
    """

    __props__ = ("function", "hides_explosions")
    __str__ = _NumbaOp.__str__  # PyTensor would otherwise make one from the props.

    def __init__(
        self, function: ScalarFunction, decays: np.ndarray, shapes: Sequence[tuple[int, int]]
    ) -> None:
        self.function, self.decays, self.shapes = function, decays, shapes
        self.hides_explosions = False
        self.origin: Any = None  # what `conditional` needs to know of a prior's path
        self.continues: str | None = None  # the name of the path before a conditional one
        self._sizes = np.prod(shapes, axis=1)
        strides = [(steps * (series > 1), steps > 1) for series, steps in shapes]
        self._places = np.column_stack([self._sizes.cumsum() - self._sizes, strides])

    def make_node(self, *inputs: Variable) -> Apply:
        series, steps = inputs[3].type.shape
        shapes = (series, steps + 1), (series, steps), (series, steps)
        outputs = [pt.tensor(shape=shape) for shape in shapes]
        return Apply(self, list(inputs), [*outputs, pt.tensor(dtype="bool", shape=(series,))])

    def prepare_node(self, node: Apply, *others: Any, **more: Any) -> None:
        """PyTensor calls this as it compiles, which is when the graph shows what it is for."""
        drawn = is_drawn(node.inputs[3])
        node.tag.warns = drawn and not self.hides_explosions
        if (call := running_call("sample_posterior_predictive")) is None:
            return
        fitted = dict(constant_data_in(call))
        if self.continues:
            _check_past_is_fitted(self.continues, node.inputs[2], fitted)
        # The check compiles this operation again, with a constant noise.
        if self.origin and not (is_constant(node.inputs[3]) or any(map(is_drawn, node.inputs))):
            _check_trace_solves(call["model"], self.origin, fitted | first_draw_in(call))
        if drawn and self.origin:
            name = self.origin.name
            warn(
                f"The trace has no {name}_noise, or it is to be drawn again because something in "
                f"its equation has changed. So these draws follow new paths, not the fitted {name}."
            )

    def implementation(self, node: Apply) -> Callable[..., tuple[np.ndarray, ...]]:
        address, decays, places = self.function.address, self.decays, self._places
        size, hides = int(self._sizes.sum()), self.hides_explosions
        warns = getattr(node.tag, "warns", False)

        def solution(start: Any, weights: Any, memory: Any, noise: Any, *values: Any) -> Any:
            coefficients = np.concatenate(values)
            if len(coefficients) != size:
                raise ValueError(_RESIZED)
            x, upcoming, z = adjoint.solve(
                address, decays, places, start, weights, memory, noise, coefficients
            )
            is_sound = np.isfinite(x[:, -1])
            for s in np.flatnonzero(~is_sound):
                if hides:
                    x[s] = start[s] if np.isfinite(start[s]) else 0.0
                    upcoming[s], z[s] = x[s, 0], 0.0
                if warns:
                    _warn_of_explosion()
            return x, upcoming, z, is_sound

        return solution

    def matrices(self, coefficients: Sequence[Variable]) -> list[Variable]:
        return [c.reshape(shape) for c, shape in zip(coefficients, self.shapes, strict=True)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, True, False] for _ in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        """Only the pass backwards is compiled here. The slopes of z are PyTensor's own."""
        (_, weights, memory, noise, *coefficients), (x, upcoming, z, _) = inputs, outputs
        slopes = self.function.slopes(x[:, :-1], upcoming, noise, *self.matrices(coefficients))
        given = [
            pt.zeros(output.type.shape) if isinstance(g.type, DisconnectedType) else g
            for output, g in zip(outputs[:3], cotangents, strict=False)
        ]
        in_x, in_upcoming = (pt.broadcast_to(slope, z.type.shape) for slope in slopes[:2])
        by_z, *by_others = VolterraAdjoint(self.decays)(
            weights, memory, z, in_x, in_upcoming, *given
        )
        by_coefficients = [
            (by_z * slope).sum([axis for axis in (0, 1) if shape[axis] == 1]).ravel()
            for slope, shape in zip(slopes[3:], self.shapes, strict=True)
        ]
        return [*by_others, by_z * slopes[2], *by_coefficients]

    L_op = pullback  # its name under PyMC 5


def _check_past_is_fitted(name: str, memory: Variable, fitted_data: Mapping[str, Any]) -> None:
    given = (
        x for x in ancestors([memory]) if isinstance(x, SharedVariable) and x.name in fitted_data
    )
    if moved := [
        x.name
        for x in given
        if not np.array_equal(x.get_value(), fitted_data[x.name], equal_nan=True)
    ]:
        raise ValueError(
            f"{moved} changed after the fit, so the past of {name} would not be the fitted one. "
            "Set the fitted values again. Give conditional later ones in drift= or diffusion=."
        )
    if is_drawn(memory):
        raise ValueError(
            f"conditional goes on from the fitted {name}, but {name}_noise or a variable of its "
            "equation would be drawn again. Sample with all of them in the trace, and leave them "
            "out of sample_posterior_predictive's var_names."
        )


def _check_trace_solves(model: pm.Model, origin: Any, draw: Mapping[str, np.ndarray]) -> None:
    """A trace does not say how it was discretised, but its path must follow from its noise.

    The `draw` also has the fitted values of any pm.Data, which may have been set to others since.
    """
    path, noise = model[origin.name], model[f"{origin.name}_noise"]
    if noise.name not in draw:
        return
    level = int(np.log2(draw[noise.name].shape[-1] / origin.grid.periods))
    is_same = draw[noise.name].shape == noise.type.shape
    if is_same and path.name in draw:
        given = (x for x in (*model.free_RVs, *model.data_vars) if x.name in draw)
        drawn = {x: pt.as_tensor(np.asarray(draw[x.name], x.dtype)) for x in given}
        (solved,) = evaluated(rebuilt([path], drawn))
        is_same = np.allclose(solved, draw[path.name], rtol=0, atol=1e-4 * np.ptp(solved) + 1e-12)
    if not is_same:
        raise ValueError(
            f"The trace's {path.name} does not solve this model's equation. Build the model as it "
            f"was sampled, with level={level}. If that was before version 0.4, also give the "
            'equation scheme="euler".'
        )


class VolterraAdjoint(_NumbaOp):
    """See `adjoint.pull_back`."""

    __props__ = ("decays",)
    __str__ = _NumbaOp.__str__

    def __init__(self, decays: np.ndarray) -> None:
        self.decays = tuple(decays)

    def make_node(self, *inputs: Variable) -> Apply:
        weights, memory, z = inputs[:3]
        outputs = [z.type(), pt.tensor(shape=z.type.shape[:1]), weights.type(), memory.type()]
        return Apply(self, [pt.cast(value, "float64") for value in inputs], outputs)

    def implementation(self, node: Apply) -> Callable[..., tuple[np.ndarray, ...]]:
        decays = np.array(self.decays)

        def gradient(
            weights: Any, memory: Any, z: Any, in_x: Any, in_next: Any, *given: Any
        ) -> Any:
            return adjoint.pull_back(decays, weights, memory, z, (in_x, in_next), given)

        return gradient


@register_funcify_and_cache_key(_NumbaOp)
def _funcify(op: _NumbaOp, node: Apply, **kwargs: Any) -> Any:
    op.prepare_node(node, None, None, "numba")
    # There is no key to cache it by, since it holds an address and links this package's code.
    return numba.njit(op.implementation(node)), None


@register_jitable
def _warn_of_explosion() -> None:
    with numba.objmode():
        warn(
            "Some drawn paths explode, or leave the states where the drift and the diffusion are "
            "defined, and are infinite from there on. A fit gives them a density of zero. To avoid "
            "them, raise the level, narrow the priors, or keep the functions finite for any state."
        )


@register_canonicalize("fast_compile")
@node_rewriter([VolterraSolution])
def hide_explosions_from_densities(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Where an explosion makes the density zero anyway, leave the path at its start.

    A likelihood of an infinite path may be NaN, and that would spread to the sum.
    """
    if node.op.hides_explosions:
        return None
    same = (n for n in fgraph.apply_nodes if getattr(n.op, "function", None) is node.op.function)
    if not any(fgraph.clients[other.outputs[3]] for other in same):
        return None
    op = copy(node.op)
    op.hides_explosions = True
    return op.make_node(*node.inputs).outputs
