"""The user's kernel."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._numerics.grid import Grid
from ..._numerics.kernels.matched import Matched
from ..._numerics.kernels.projection import TIMES_WITHIN, TOLERANCE, excess_of_values, projection
from ..._numerics.parameters import Tabulated
from ..._support.checks import warn
from ..._support.graph_function import GraphFunction
from . import Function
from .coefficients import Layout
from .drift_and_diffusion import check_shape
from .graphs import (
    GRAPH_ERRORS,
    MOST_OUTSIDE,
    as_tensor,
    coefficients_of,
    drawn_values,
    rebuilt,
    traced,
    typical_values,
)

KernelFunction: TypeAlias = Callable[[Variable], Variable]

_PROBED_TIMES = np.geomspace(0.013, 1300, 16)
_PRIOR_DRAWS, _MOST_UNMATCHED = 200, 0.05
_DETAIL = 20
_NEAR_ZERO = np.array([1e-30, 1e-20])
_NOT_ELEMENTWISE = (
    "The kernel function must give one value for each entry of a vector t, and treat each on its "
    "own. All else in it is a scalar, or with prior a column such as H[:, None]."
)


def kernel_at(kernel: KernelFunction, times: Variable) -> Variable:
    """Any leading axes are series."""
    values = as_tensor(traced(kernel, times, "kernel"), "The kernel function's result")
    try:
        return pt.cast(values, "float64") + pt.zeros_like(times)
    except GRAPH_ERRORS:
        raise ValueError(_NOT_ELEMENTWISE) from None


def check_kernel(kernel: KernelFunction, grid: Grid) -> None:
    """Refuse a kernel that the exponentials cannot match on this grid."""
    steps, steps_per_period, averaged = grid.steps, grid.steps_per_period, grid.kernel.averaged

    def graph(times: np.ndarray) -> Variable:
        return kernel_at(kernel, pt.as_tensor(times / steps_per_period))

    close, usual = projection(steps, averaged, _DETAIL), projection(steps, averaged)
    some = slice(1, len(close.times) // 2, 2)
    graphs = [graph(close.times), graph(close.times[some])]
    try:
        values, others = typical_values(graphs)
        is_elementwise = np.allclose(values[..., some], others, rtol=1e-6, atol=0, equal_nan=True)
    except GRAPH_ERRORS:
        is_elementwise = False
    if not is_elementwise:
        raise ValueError(_NOT_ELEMENTWISE)
    _check_finite(values, close.times / steps_per_period)
    _check_square_integrable(kernel)
    mismatch = close.fit(values)[1].max()
    if not mismatch <= TOLERANCE:
        raise ValueError(
            f"A sum of exponentials cannot match this kernel: its error is {mismatch:.1%} of the "
            f"kernel's size, and {TOLERANCE:.0%} is allowed. Use one that is smooth and does not "
            "oscillate, such as a power times an exponential."
        )
    with np.errstate(all="ignore"):
        draws = drawn_values([graph(usual.times)], _PRIOR_DRAWS)
        errors = np.array([usual.fit(values)[1].max() for (values,) in draws])
    if share := np.mean(~(errors <= TOLERANCE)) if draws else 0.0:
        message = (
            f"In {share:.1%} of draws from its priors, this kernel is not finite, or a sum of "
            f"exponentials cannot match it within {TOLERANCE:.0%}."
        )
        if share > _MOST_UNMATCHED:
            raise ValueError(f"{message} Narrow those priors.")
        warn(f"{message} Such values get a density of zero. Narrow those priors to avoid that.")


def _check_finite(values: np.ndarray, times: np.ndarray) -> None:
    is_finite = np.isfinite(values).reshape(-1, len(times)).all(axis=0)
    if not is_finite.all():
        raise ValueError(
            f"The kernel is not finite at t = {times[is_finite.argmin()]:.3g}. It must be, for "
            "every t > 0."
        )


def _check_square_integrable(kernel: KernelFunction) -> None:
    """Otherwise the state has an infinite variance, and each finer grid gives a wilder one."""
    graph = kernel_at(kernel, pt.as_tensor(_NEAR_ZERO))
    values = np.array([typical_values([graph]), *drawn_values([graph], 5 * _PRIOR_DRAWS)])
    with np.errstate(all="ignore"):
        exponents = np.log(values[..., 0] / values[..., 1]) / np.log(_NEAR_ZERO[0] / _NEAR_ZERO[1])
    is_steep = exponents < -0.5 + 1e-9
    if is_steep[0].any() or is_steep.mean() > MOST_OUTSIDE:
        when = "" if is_steep.all() else f", in {is_steep.mean():.1%} of draws from its priors"
        raise ValueError(
            f"The kernel grows like t**{exponents[is_steep][0]:.2g} towards t = 0{when}. It is "
            "then not square integrable, and the equation has no solution. Keep that power "
            "above -1/2."
        )


def is_log_convex(kernel: KernelFunction, periods: int) -> bool:
    """And positive, and never rising, in any of some draws from its priors."""
    times = np.geomspace(1e-3, 10 * periods + 100, 400)
    graph = kernel_at(kernel, pt.as_tensor(times))
    for (values,) in [typical_values([graph]), *drawn_values([graph], _PRIOR_DRAWS)]:
        # An exponential's far tail underflows, which does no harm.
        kept = np.abs(values) > 1e-200
        if not np.all(values >= 0) or not kept[0] or np.any(np.diff(kept.astype(int)) > 0):
            return False
        slopes = np.diff(np.log(values[kept])) / np.diff(times[kept])
        if np.any(slopes > 1e-9) or np.any(np.diff(slopes) < -1e-6 * (1e-3 - slopes[1:])):
            return False
    return True


def kernel_weights(kernel: KernelFunction, grid: Grid, leading: tuple[int, ...]) -> Variable:
    """A graph with a row for each series. A row is NaN where the exponentials do not match."""
    check_kernel(kernel, grid)

    def by_series(times: np.ndarray) -> Variable:
        values = kernel_at(kernel, pt.as_tensor(times / grid.steps_per_period))
        shape = typical_values([values])[0].shape
        check_shape(np.empty((*shape[:-1], 1)), (*leading, grid.periods), "The kernel, at one lag,")
        if math.prod(shape[:-1]) > 1:
            values = pt.broadcast_to(values.reshape(shape), (*leading, shape[-1]))
            shape = (*leading, shape[-1])
        return values.reshape((math.prod(shape[:-1]), shape[-1]))

    onto = projection(grid.steps, grid.kernel.averaged)
    weights, error = onto.fit(by_series(onto.times), pt)
    if isinstance(grid.kernel, Matched):
        weights = pt.concatenate([excess_of_values(by_series(TIMES_WITHIN), pt), weights], axis=1)
    return weights + pt.switch(error[:, None] <= TOLERANCE, 0.0, np.nan)


def tabulated_kernel(kernel: KernelFunction) -> Tabulated:
    times = pt.dvector("t")
    values = kernel_at(kernel, times)
    if values.type.ndim != 1:
        raise ValueError(
            "The kernel function gives several kernels, and this model has one series. Make its "
            "parameters scalars; for several series, use VolterraEquation.prior."
        )
    coefficients, rows = coefficients_of([values], times), pt.dmatrix()
    layout = Layout(typical_values(coefficients), None)
    (inside,) = rebuilt([values], dict(zip(coefficients, layout.unpacked(rows), strict=True)))
    return Tabulated(_Kernel(times, rows, inside), layout.packed(coefficients))


class _Kernel(Function):
    def __init__(self, times: Variable, rows: Variable, values: Variable) -> None:
        self._inputs, self._values = [times, rows], values

    @cached_property
    def _function(self) -> GraphFunction:
        return GraphFunction(self._inputs, self._values)

    def evaluate(self, times: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._function(times, row[None])

    def probed(self, rows: np.ndarray, data: pd.DataFrame) -> np.ndarray:
        return self.evaluate(_PROBED_TIMES, rows[0])[None]

    def __getstate__(self) -> dict[str, object]:
        return {"_inputs": self._inputs, "_values": self._values}
