"""The Volterra path as a PyTensor operation."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from .._numerics.scheme import Grid, Parameters, Path, discretise, solve
from .domains import in_domain


class VolterraPath(Op):
    """From the increments and every one of `Parameters` to the fields of a `Path`.

    The fine level's Op carries its model's `Problem`, so that copies of the model keep it too.
    """

    __props__ = ("periods", "level", "rough", "constant_kernel")

    def __init__(self, grid: Grid, problem: Any = None) -> None:
        self.periods, self.level = grid.periods, grid.level
        self.rough, self.constant_kernel = grid.rough, grid.constant_kernel
        self.modes = len(grid.decays)
        self.problem = problem

    def make_node(self, *inputs: Any) -> Apply:
        sizes = (self.periods, self.periods, self.periods, self.modes)
        outputs = [pt.tensor(dtype="float64", shape=(size,)) for size in sizes]
        return Apply(self, [pt.cast(value, "float64") for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(output_storage, _evaluate(self._props(), inputs), strict=True):
            cell[0] = value


def _evaluate(props: tuple[Any, ...], inputs: Any) -> tuple[np.ndarray, ...]:
    grid, parameters = Grid(*props), Parameters(*map(float, inputs[1:]))
    if len(inputs[0]) != grid.steps:
        raise ValueError(f"This model has {grid.steps} increments, not {len(inputs[0])}.")
    if in_domain(parameters, grid.rough):
        path = solve(discretise(grid, parameters), inputs[0])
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

    return volterra_path, 1
