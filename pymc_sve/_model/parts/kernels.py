"""The memory kernels, and the time grids they are laid on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._numerics import kernels
from ..._numerics.grid import Grid
from ..._numerics.kernels.exponentials import averaged_series
from ..._numerics.kernels.matched import Matched
from ..._numerics.kernels.power import Fractional, Power, excess_of_power
from ..._numerics.kernels.projection import KERNEL, Projected, first_step_quadrature
from ..._numerics.parameters import Tabulated
from ..._storage.identity import fingerprint
from ..._support.checks import whole_number
from ..functions.kernel import (
    KernelFunction,
    check_kernel,
    is_log_convex,
    kernel_at,
    kernel_weights,
    tabulated_kernel,
)
from .domains import POSITIVE, Domain, Domains, above, below, fixed_value, is_fixed
from .priors import Priors, log_normal

# A number (fixed), a PyMC variable or expression (its prior), or None (the default prior).
Parameter: TypeAlias = float | Variable | None

MOST_STEPS = 2**22

# Default priors treat a longer memory, such as that of lam = 0, as one of 1,000 periods.
SLOWEST_RATE = 1e-3
# A rough kernel's peak is cut off by the step; this stands for the step, whatever the level.
_SHORTEST_LAG = 0.1


class _Kernel:
    _domains: ClassVar[Domains]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            # A prior takes an array, with a value for each series.
            for entry in np.ravel(value) if np.ndim(value) and is_fixed(value) else [value]:
                if is_fixed(entry):
                    fixed_value(name, entry, self._domains[name])


@dataclass(frozen=True)
class PowerKernel(_Kernel):
    """K(t) = C t^H, with 0 <= H < 1/2. It gives a smooth V; H = 0 is the classical Heston model.

    `H` and `C` are each a number, a PyMC variable or expression, or None for the default prior.
    """

    H: Parameter = 0.4
    C: Parameter = 0.7
    _domains: ClassVar[Domains] = {
        "H": Domain("at least 0 and below 0.5 for PowerKernel", 0.0, below(0.5)),
        "C": POSITIVE,
    }


@dataclass(frozen=True)
class RoughKernel(_Kernel):
    """K(t) = t^(H - 1/2) / Gamma(H + 1/2), with 0 < H < 1: the rough Heston kernel.

    Paths are rough below H = 1/2, and have long memory above it. `sve_rough_heston` stops at 1/2.
    `H` is a number, a PyMC variable or expression, or None for a uniform prior on (0, 1/2).
    """

    H: Parameter = 0.1
    _domains: ClassVar[Domains] = {
        "H": Domain("above 0 and below 1 for RoughKernel", above(0), below(1))
    }


Kernel: TypeAlias = PowerKernel | RoughKernel | KernelFunction

PAPER_KERNEL = PowerKernel()
ESTIMATED_ROUGHNESS = RoughKernel(H=None)


class KernelPart(ABC):
    """A kernel as a part of a model; kept apart so that the public classes stay plain."""

    family: ClassVar[str]  # its name in stored fingerprints

    def __init__(self, arguments: dict[str, Parameter], domains: Domains) -> None:
        self.arguments, self.domains = arguments, domains

    @abstractmethod
    def numerics(self, averaged: int) -> kernels.Kernel:
        """`averaged` says how it is laid on the grid, as `kernels.AVERAGED` does."""

    @abstractmethod
    def gain(self, priors: Priors) -> Any:
        """Default priors take it to be gain t^(order - 1) / Gamma(order)."""

    @abstractmethod
    def order(self, priors: Priors) -> Any: ...

    def functions(self, grid: Grid) -> dict[str, Tabulated]:
        """Any of the user's, with the graph of its table. It is checked against the grid."""
        return {}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        return self.add_default_prior(name, name)

    def add_default_prior(self, parameter: str, name: str) -> Variable:
        return pm.Uniform(name, 0.0, 0.5) if parameter == "H" else log_normal(name, 1.0)

    def weights(self, grid: Grid, p: Mapping[str, Variable], leading: tuple[int, ...]) -> Variable:
        """As a graph with a row for each series. So has each parameter."""
        raise NotImplementedError

    def log_convex(self, periods: int) -> "KernelPart | None":
        """Kept to where it is positive, never rises, and has a convex logarithm, if it can be."""
        return None

    def fingerprint(self, averaged: int, dynamics: str) -> int:
        fixed = [value if is_fixed(value) else np.nan for value in self.arguments.values()]
        return fingerprint(dynamics + ("averaged " if averaged else "") + self.family, fixed)

    def _is_fixed_at(self, name: str, value: float) -> bool:
        given = self.arguments[name]
        return is_fixed(given) and bool(np.all(np.asarray(given) == value))


class _PowerPart(KernelPart):
    family = "power"

    def numerics(self, averaged: int) -> kernels.Kernel:
        return Power(self._is_fixed_at("H", 0), averaged)

    def gain(self, priors: Priors) -> Any:
        return priors["C"]  # This leaves out Gamma(H + 1), which is within 12% of one.

    def order(self, priors: Priors) -> Any:
        return priors["H"] + 1.0

    def log_convex(self, periods: int) -> KernelPart | None:
        return self if self._is_fixed_at("H", 0) else None

    def weights(self, grid: Grid, p: Mapping[str, Variable], leading: tuple[int, ...]) -> Variable:
        return _power_weights(grid, p["C"], p["H"])


class _RoughPart(KernelPart):
    family = "rough"

    def numerics(self, averaged: int) -> kernels.Kernel:
        return Fractional(self._is_fixed_at("H", 0.5), averaged)

    def gain(self, priors: Priors) -> Any:
        return 1.0

    def order(self, priors: Priors) -> Any:
        return priors["H"] + 0.5

    def log_convex(self, periods: int) -> KernelPart | None:
        falling = Domain("above 0 and at most 0.5 in the rough Heston model", above(0), 0.5)
        return _RoughPart(self.arguments, {"H": falling})

    def weights(self, grid: Grid, p: Mapping[str, Variable], leading: tuple[int, ...]) -> Variable:
        return _power_weights(grid, 1 / pt.gamma(p["H"] + 0.5), p["H"] - 0.5)


def _power_weights(grid: Grid, amplitude: Variable, exponent: Variable) -> Variable:
    if grid.kernel.is_constant:
        return amplitude
    series = averaged_series(grid.steps)
    shape = pt.dot(pt.cos(np.arange(len(series)) * pt.arccos(2 * exponent)), series)
    if isinstance(grid.kernel, Matched):
        shape = pt.concatenate([excess_of_power(exponent), shape], axis=1)
    return amplitude / np.float64(grid.steps_per_period) ** exponent * shape


class _OwnPart(KernelPart):
    """Default priors take it for the power that has its integrals over one period and eight."""

    family = "own"

    def __init__(self, function: KernelFunction) -> None:
        super().__init__({}, {})
        self.function = function

    def numerics(self, averaged: int) -> kernels.Kernel:
        return Projected(averaged)

    def functions(self, grid: Grid) -> dict[str, Tabulated]:
        tabulated = tabulated_kernel(self.function)
        check_kernel(self.function, grid)
        return {KERNEL: tabulated}

    def weights(self, grid: Grid, p: Mapping[str, Variable], leading: tuple[int, ...]) -> Variable:
        return kernel_weights(self.function, grid, leading)

    def log_convex(self, periods: int) -> KernelPart | None:
        return self if is_log_convex(self.function, periods) else None

    def _integral(self, periods: float) -> Variable:
        times, shares = first_step_quadrature()
        return periods * abs(kernel_at(self.function, pt.as_tensor(periods * times))).dot(shares)

    @cached_property
    def _gain_and_order(self) -> tuple[Variable, Variable]:
        first = self._integral(1)
        order = pt.clip(pt.log(self._integral(8) / first) / np.log(8), 0.501, 1.5)
        return first * pt.gamma(order + 1), order

    def gain(self, priors: Priors) -> Any:
        return self._gain_and_order[0]

    def order(self, priors: Priors) -> Any:
        return self._gain_and_order[1]


def kernel_part(kernel: Any) -> KernelPart:
    """For a `kernel` argument."""
    for public, part in ((PowerKernel, _PowerPart), (RoughKernel, _RoughPart)):
        if isinstance(kernel, public):
            return part(vars(kernel), kernel._domains)
    if isinstance(kernel, KernelPart):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            "kernel must be PowerKernel(...) or RoughKernel(...), or a function of the lag such as "
            f"lambda t: pt.exp(-t), not {kernel!r}."
        )
    return _OwnPart(kernel)


def spread_of_noise(priors: Priors) -> Variable:
    """The standard deviation that noise of size one builds up in the time that lam lets it last.

    It is a little above the state's long-run one. A prior on nu times this suits any clock and any
    kernel, where one on nu alone would give wild paths whenever the memory is long.
    """
    order, gain = priors.kernel.order(priors), priors.kernel.gain(priors)
    rate = (gain * priors["lam"]) ** (1 / order) + SLOWEST_RATE
    power = 2 * order - 1
    integral = _SHORTEST_LAG**power * pt.expm1(power * pt.log1p(1 / (_SHORTEST_LAG * rate))) / power
    return gain * pt.sqrt(integral) / pt.gamma(order)


def variance_within_a_period(priors: Priors) -> Variable:
    """Roughly what noise of size one adds to the state about its mean over a period."""
    order, gain = priors.kernel.order(priors), priors.kernel.gain(priors)
    shape = 1 / (2 * order * (2 * order - 1)) - 1 / (order * (order + 1)) ** 2
    return shape * (gain / pt.gamma(order)) ** 2


def make_grid(
    periods: int,
    level: Any,
    kernel: Any,
    averaged: int = kernels.AT_END,
    lengths: np.ndarray | None = None,
) -> Grid:
    """Uneven rows have `lengths`, which then say how many periods there are."""
    level, is_matched = whole_number("level", level, 0), averaged == kernels.MATCHED
    numerics = kernel_part(kernel).numerics(kernels.AVERAGED if is_matched else averaged)
    # Averaging takes nothing from a constant kernel.
    numerics = Matched(numerics) if is_matched and not numerics.is_constant else numerics
    grid = Grid(0, level, numerics).continued(periods, lengths)
    check_size(grid.periods, level)
    return grid


def finest_level(periods: int) -> int:
    return (MOST_STEPS // periods).bit_length() - 1


def check_size(periods: int, level: int) -> None:
    finest = finest_level(periods)
    if level > finest:
        remedy = f"Use level {finest} or lower" if finest >= 0 else "Use fewer periods"
        raise ValueError(
            f"{periods:,} periods of 2**{level} steps exceed the limit of {MOST_STEPS:,} steps. "
            f"{remedy}."
        )
