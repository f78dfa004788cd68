"""A kernel, as a scheme sees it: a sum of exponentials on the grid. See docs/methods.md.

At a lag of i steps it is the sum over modes of c q^(i - 1), with decays q and weights c.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..._support.named import Named
from ..parameters import Parameters

# How a kernel is laid on the grid. It is taken at each step's far end; or it is averaged over the
# step that acts; or over that one and the step that it acts on, with lags counted from one. A
# `Matched` one is averaged once, and then has its first weight raised.
AT_END, AVERAGED, TWICE_AVERAGED, MATCHED = range(4)
LAGS_WITHIN = 16  # Older steps add little to the state's variance within a step.


class Kernel(Named, ABC):
    """A family of kernels. It must be hashable, since weights are cached by it."""

    parameters: ClassVar[tuple[str, ...]]  # the names of those that its weights depend on
    averaged: int = AT_END

    @abstractmethod
    def decays(self, steps: int) -> np.ndarray:
        """For a grid of so many steps in all. They may not depend on the parameters."""

    @abstractmethod
    def weights(self, p: Parameters, steps: int, steps_per_period: int) -> np.ndarray:
        """One for each of the decays."""

    @abstractmethod
    def extended(self, memory: np.ndarray, steps: int, longer: int) -> np.ndarray:
        """The modes after so many `steps` (last axis), as those of a `longer` grid."""

    @abstractmethod
    def near_zero(self, p: Parameters) -> tuple[float, float]:
        """The c and the e for which K(t) is like c t^e at short lags."""

    def within_step(self, p: Parameters, steps_per_period: int) -> tuple[float, float]:
        """What twice-averaged weights leave out.

        The first is the kernel at a lag of zero. The second is the variance of the integral of
        K dW about its mean over a step, if that mean is taken from the steps' increments alone.
        """
        raise NotImplementedError

    def first_excess(self, p: Parameters, steps_per_period: int) -> float:
        """What `Matched` adds to the first of the averaged weights."""
        raise NotImplementedError

    def mismatch(self, p: Parameters, steps: int, steps_per_period: int) -> float:
        """The weights' error, over the most that is allowed. Zero if they always match."""
        return 0.0

    @property
    def is_power(self) -> bool:
        """Of the lag. Then a change of clock only rescales it."""
        return True

    @property
    @abstractmethod
    def is_smooth(self) -> bool:
        """Whether K(0) is zero, so that a step's noise hardly moves the state within its period."""

    @property
    def is_constant(self) -> bool:
        """Whether the equation is an ordinary one, with no memory."""
        return False
