"""The Volterra path as a PyTensor operation."""

from typing import Any, NoReturn

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import (
    default_hash_key_from_props,
    register_funcify_and_cache_key,
)

from ..._numerics.parameters import Tabulated
from ..._numerics.schemes import discretise
from ..._numerics.schemes.coarsening import coarsened
from ..._numerics.schemes.paths import solve
from ..._numerics.state import Path
from ..._storage.record import INCREMENTS
from ..._support.checks import warn
from ..._support.pymc_internals import running_call
from ..._support.remedies import Setting
from ..functions.graphs import is_drawn
from ..parts.domains import in_domain
from ..problem import Problem, check_rows


class PathOp(Op):
    """An operation on the path. It has no gradient, and must not be evaluated while compiling."""

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, *graphs: Any) -> NoReturn:
        # PyMC catches this kind of error when it chooses step methods.
        raise NotImplementedError(
            "The Volterra path has no gradient, so pm.fit, NUTS and the external samplers cannot "
            "be used. Fit the model with pm.sample(step=ParticleMetropolis()), or write "
            "it with VolterraEquation(...).prior, which has a gradient."
        )

    L_op = pullback  # its name under PyMC 5


class VolterraPath(PathOp):
    """From the increments and every parameter, in the order of the domains and then of the
    functions, to a `Path`'s fields.

    If it `is_coarse`, the path is that of the level below the increments'.
    It carries its model's `Problem`, so that copies of the model keep that too.
    """

    __props__ = ("grid", "dynamics", "domains", "functions", "is_coarse")

    def __init__(self, problem: Problem, is_coarse: bool = False) -> None:
        self.problem = problem
        self.grid, self.is_coarse = problem.grid, is_coarse
        self.dynamics = problem.dynamics.numerics
        self.domains = tuple(problem.domains.items())
        self.functions = tuple((n, f) for n, f in problem.functions.items() if f.moves_path)

    def __str__(self) -> str:
        return f"VolterraPath{{{self.dynamics.__name__}, level {self.grid.level - self.is_coarse}}}"

    def make_node(self, *inputs: Any) -> Apply:
        grid = self.grid.coarser() if self.is_coarse else self.grid
        sizes = (*[grid.rows] * 3, len(grid.decays))
        outputs = [pt.tensor(dtype="float64", shape=(size,)) for size in sizes]
        outputs.append(pt.tensor(dtype="float64", shape=(1,)))  # the coherence
        return Apply(self, [pt.cast(value, "float64") for value in inputs], outputs)

    def prepare_node(self, node: Apply, *others: Any, **more: Any) -> None:
        """PyTensor calls this as it compiles, which is when the graph shows what it is for."""
        node.tag.is_drawn = is_drawn(node.inputs[0])
        if node.tag.is_drawn and running_call("sample_posterior_predictive") is not None:
            warn(
                "The trace has no sve_increments, or they are to be drawn again, so these "
                "predictive draws follow new volatility paths and not the fitted one. For the "
                "fitted path, call pm.sample without var_names; for the future, use forecast."
            )
        call = running_call("compute_log_density")
        if call and INCREMENTS not in call.get("posterior", [INCREMENTS]):
            raise ValueError(
                f"This is a lean trace, and a density given the path needs {INCREMENTS}. Call "
                "pm.sample without var_names; or to compare models, use log_evidence or backtest."
            )
        if running_call("find_MAP") is not None:
            raise ValueError(
                "find_MAP gives no estimate of this model's parameters. It also optimises every "
                "increment of the path, and that joint peak lies far from the posterior's mass: "
                "even the sign of rho can be wrong. Use pm.sample(step=ParticleMetropolis())."
            )

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        outputs = _evaluate(self._props(), getattr(node.tag, "is_drawn", False), inputs)
        for cell, value in zip(output_storage, outputs, strict=True):
            cell[0] = value


def _evaluate(props: tuple[Any, ...], drawn: bool, inputs: Any) -> tuple[np.ndarray, ...]:
    fine, dynamics, domains, is_coarse = props[0], props[1], dict(props[2]), props[4]
    grid, motions = fine.coarser() if is_coarse else fine, dynamics.scheme().motions()
    values = iter(inputs[1:])
    parameters = {name: x if x.ndim else float(x) for name, x in zip(domains, values, strict=False)}
    for (name, function), rows in zip(props[3], values, strict=False):
        check_rows(rows, function.by_period, grid.rows)
        parameters[name] = Tabulated(function, rows)
    if len(inputs[0]) != (count := fine.rows * fine.width * motions):
        raise ValueError(f"This model has {count} increments, not {len(inputs[0])}.")
    if in_domain(parameters, domains):
        increments = coarsened(inputs[0], fine, parameters, motions) if is_coarse else inputs[0]
        path = solve(discretise(grid, dynamics, parameters), increments)
    else:
        V, leverage, variance = (np.full(grid.rows, np.inf) for _ in range(3))
        path = Path(V, leverage, variance, np.full(len(grid.decays), np.inf))
    if drawn and np.isinf(path.V[-1]):
        warn(
            "Some drawn paths explode, so their V and their data are not finite. Their lam, or "
            "their own drift, is too large for this level's steps, or a parameter is outside its "
            "domain; a fit gives such values no weight. To avoid them, raise the level, or use "
            f"priors with a weaker drift, such as {Setting('priors', 'wide')}."
        )
    # A finite mean with an infinite variance has density zero; an infinite mean would give NaN.
    leverage = np.where(np.isfinite(path.leverage), path.leverage, 0.0)
    return path.V.copy(), leverage, path.variance.copy(), path.memory, np.full(1, path.coherence)


_CACHE_VERSION = 6  # It joins PyTensor's cache key: raise it when `_funcify` changes.
_OUTPUTS = numba.types.UniTuple(numba.float64[::1], 5)


@register_funcify_and_cache_key(VolterraPath)
def _funcify(op: VolterraPath, node: Apply, **kwargs: Any) -> Any:
    op.prepare_node(node)
    props, drawn = op._props(), node.tag.is_drawn

    # Going through Python costs microseconds, and keeps the numerics out of PyTensor's cache,
    # where they would be compiled again for every graph and outlive an upgrade.
    @numba.njit
    def volterra_path(*inputs: Any) -> Any:
        with numba.objmode(outputs=_OUTPUTS):
            outputs = _evaluate(props, drawn, inputs)
        return outputs

    if op.functions:  # The user's have no key that is the same in every process.
        return volterra_path, None
    return volterra_path, default_hash_key_from_props(op, version=_CACHE_VERSION, drawn=drawn)
