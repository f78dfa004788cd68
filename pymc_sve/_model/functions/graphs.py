"""Taking apart the PyTensor graphs that the user's functions make."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

# What PyTensor raises when shapes or types do not go together.
GRAPH_ERRORS = (ValueError, TypeError, IndexError, AssertionError)
MOST_OUTSIDE = 0.003  # the share of a prior that may lie where the model has no meaning
# For a graph that runs once, neither machine code nor much rewriting would pay.
_INTERPRETED = Mode("py", "fast_compile")


def traced(function: Callable[[Variable], Any], argument: Variable, name: str) -> Any:
    """What the function, which messages call `name`, makes of a symbolic argument."""
    with pm.Model(model=None) as scratch:
        try:
            result = function(argument)
        except GRAPH_ERRORS as error:
            raise ValueError(
                f"The {name} function failed on a PyTensor variable: {error} Write it with pm.math "
                "or pytensor.tensor, use pt.switch in place of `if`, and check its shapes."
            ) from error
    if scratch.named_vars:
        raise ValueError(
            f"The {name} function creates {list(scratch.named_vars)}. Create priors before it, and "
            "only use them inside it."
        )
    return result


def as_tensor(value: Any, name: str) -> Variable:
    """Of numbers and of the current model's variables."""
    if isinstance(value, str) or value is None or callable(value):
        raise TypeError(f"{name} must be a number or a PyMC expression, not {value!r}.")
    tensor = pt.as_tensor(
        value.to_pandas() if isinstance(value, xr.DataArray) and value.ndim == 1 else value
    )
    check_registered([tensor], name)
    return tensor


def check_registered(graphs: Sequence[Variable], name: str) -> None:
    known = registered()
    if any(is_random(v) and v not in known for v in ancestors(graphs, blockers=known)):
        raise ValueError(
            f"{name} depends on a random variable that is not part of this model. Create it, with "
            "a name, inside the same pm.Model()."
        )


def check_not_nan(example: np.ndarray, name: str) -> None:
    if np.isnan(example).any():
        position = np.argwhere(np.isnan(np.atleast_1d(example)))[0, -1]
        raise ValueError(
            f"A value in the {name} is NaN, first at position {position}. Every period needs one, "
            "observed or not, so fill the gaps in your covariates."
        )


def registered() -> set[Variable]:
    model = pm.Model.get_context(error_if_none=False)
    return set() if model is None else set(model.root.basic_RVs)


def is_random(variable: Variable) -> bool:
    is_draw = variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)
    return is_draw and isinstance(variable, pt.TensorVariable)


def is_drawn(variable: Variable) -> bool:
    """Whether it stands in a graph that draws it, rather than in one that is given its value."""
    return any(isinstance(v.type, RandomType) for v in ancestors([variable]))


def is_constant(variable: Variable) -> bool:
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable]))


def coefficients_of(outputs: Sequence[Variable], argument: Variable) -> list[Variable]:
    """The last tensors on the way to `outputs` that do not yet depend on `argument`.

    A distribution that the model does not hold, such as a mixture's component, is none of them.
    """
    known, inside, found = registered(), {argument}, []
    for node in toposort(outputs, blockers=known):
        if node.outputs[0] in known or node.outputs[-1] in known:
            continue
        if isinstance(node.op, RNGConsumerOp) or inside.intersection(node.inputs):
            inside.update(node.outputs)
            found += node.inputs
    tensors = (v for v in (*found, *outputs) if isinstance(v.type, pt.TensorType))
    return list(dict.fromkeys(v for v in tensors if v not in inside))


def rebuilt(
    outputs: Sequence[Variable], new: Mapping[Variable, Variable], whole: bool = False
) -> list[Variable]:
    """With these replacements, which may have other shapes. Unless `whole`, the rest is shared."""
    done = dict(new)
    for node in toposort(outputs, blockers=new):
        inputs = [done.get(variable, variable) for variable in node.inputs]
        if whole or any(variable in done for variable in node.inputs):
            for old, made in zip(node.outputs, _remade(node, inputs), strict=True):
                done.setdefault(old, made)
    return [done.get(output, output) for output in outputs]


def _remade(node: Apply, inputs: list[Variable]) -> list[Variable]:
    op = node.op
    if isinstance(op, SpecifyShape):
        ones = [axis for axis, length in enumerate(node.outputs[0].type.shape) if length == 1]
        return [pt.specify_broadcastable(inputs[0], *ones) if inputs[0].ndim else inputs[0]]
    if isinstance(op, OpFromGraph) and not isinstance(op, RNGConsumerOp):
        # An inner graph is frozen, so no part of it can be shared.
        return rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), True)
    if isinstance(op, CheckParameterValue):
        return [pt.switch(_conjunction(inputs[1:]), inputs[0], -np.inf)]
    return op.make_node(*inputs).outputs


def _conjunction(conditions: Iterable[Variable]) -> Variable:
    """PyMC gathers conditions into a vector, which would be slow for each particle."""
    parts = []
    for condition in conditions:
        node = condition.owner
        if node and isinstance(node.op, All | MakeVector | pt.basic.ScalarFromTensor):
            parts.append(_conjunction(node.inputs))
        else:
            parts.append(pt.all(condition) if condition.ndim else pt.as_tensor(condition))
    return reduce(pt.and_, parts)


def rewritten(graph: Variable, *kinds: str) -> Variable:
    """A copy, with the same inputs."""
    with pytensor.config.change_flags(cxx=""):  # Folding a constant would start the C compiler.
        return rewrite_graph(clone_replace(graph), include=kinds)


def as_scalar_graph(output: Variable, inputs: Sequence[Variable]) -> Variable | None:
    """The same from elementwise operations on scalars, if all its tensors have a single entry."""
    done = {x: x for x in inputs}
    for variable in ancestors([output]):
        if isinstance(variable, pt.TensorConstant) and variable.data.size == 1:
            done[variable] = pt.constant(variable.data.item(), dtype=variable.dtype)
    for node in toposort([output]):
        operands = node.inputs if isinstance(node.op, Elemwise) else node.inputs[:1]
        if len(node.outputs) > 1 or not all(x in done for x in operands):
            return None
        if isinstance(node.op, Elemwise):
            done[node.outputs[0]] = node.op(*(done[x] for x in operands))
        elif isinstance(node.op, DimShuffle | Subtensor | All | SpecifyShape):
            done[node.outputs[0]] = pt.cast(done[operands[0]], node.outputs[0].dtype)
        else:
            return None
    return done.get(output)


def typical_values(graphs: Sequence[Variable]) -> list[np.ndarray]:
    """With each random variable at the point that sampling would start from."""
    points: dict[Variable, Variable] = {}
    for node in toposort(graphs):
        for rv in filter(is_random, node.outputs):
            points[rv] = rebuilt([pt.cast(support_point(rv), rv.dtype)], points)[0]
    return evaluated(rebuilt(graphs, points))


def drawn_values(graphs: Sequence[Variable], count: int) -> list[list[np.ndarray]]:
    """So many draws of all the graphs; none if a prior is improper."""
    try:
        function = pm.pytensorf.compile([], list(graphs), random_seed=0, mode=_INTERPRETED)
        with np.errstate(all="ignore"):
            return [function() for _ in range(count)]
    except (NotImplementedError, ValueError):
        return []


def evaluated(graphs: Sequence[Variable]) -> list[np.ndarray]:
    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
        return pytensor.function([], list(graphs), mode=_INTERPRETED)()
