"""The Volterra path as a PyTensor operation."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from .._numerics.grid import Grid
from .._numerics.scheme import Path, discretise, solve
from .domains import in_domain
from .problem import Problem


class VolterraPath(Op):
    """From the increments and every parameter, in the order of the domains, to a `Path`'s fields.

    It carries its model's `Problem`, so that copies of the model keep that too.
    """

    __props__ = ("grid", "dynamics", "domains")

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem = problem
        self.grid = grid
        self.dynamics = problem.dynamics.numerics
        self.domains = tuple(problem.domains.items())

    def __str__(self) -> str:
        return f"VolterraPath{{{self.dynamics.__name__}, level {self.grid.level}}}"

    def make_node(self, *inputs: Any) -> Apply:
        sizes = (*[self.grid.periods] * 3, len(self.grid.decays))
        outputs = [pt.tensor(dtype="float64", shape=(size,)) for size in sizes]
        return Apply(self, [pt.cast(value, "float64") for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(output_storage, _evaluate(self._props(), inputs), strict=True):
            cell[0] = value


def _evaluate(props: tuple[Any, ...], inputs: Any) -> tuple[np.ndarray, ...]:
    grid, dynamics, domains = props[0], props[1], dict(props[2])
    parameters = dict(zip(domains, map(float, inputs[1:]), strict=True))
    if len(inputs[0]) != grid.steps:
        raise ValueError(f"This model has {grid.steps} increments, not {len(inputs[0])}.")
    if in_domain(parameters, domains):
        path = solve(discretise(grid, dynamics, parameters), inputs[0])
    else:
        V, leverage, variance = (np.full(grid.periods, np.inf) for _ in range(3))
        path = Path(V, leverage, variance, np.full(len(grid.decays), np.inf))
    # A finite mean with an infinite variance has density zero; an infinite mean would give NaN.
    leverage = np.where(np.isfinite(path.leverage), path.leverage, 0.0)
    return path.V.copy(), leverage, path.variance.copy(), path.memory


_OUTPUTS = numba.types.UniTuple(numba.float64[::1], 4)


@register_funcify_default_op_cache_key(VolterraPath)
def _funcify(op: VolterraPath, **kwargs: Any) -> Any:
    props = op._props()

    # Going through Python costs microseconds, and keeps the numerics out of PyTensor's cache,
    # where they would be compiled again for every graph and outlive an upgrade.
    @numba.njit
    def volterra_path(*inputs: Any) -> Any:
        with numba.objmode(outputs=_OUTPUTS):
            outputs = _evaluate(props, inputs)
        return outputs

    return volterra_path, 2
