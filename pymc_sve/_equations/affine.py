"""Dynamics that revert linearly at the rate `lam`, with noise of size `nu`."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from .._model.parts.dynamics import Dynamics
from .._numerics.kernels import Kernel
from .._numerics.parameters import Parameters
from .._numerics.schemes import Scheme, affine


class AffineDynamics(Dynamics):
    reversion: ClassVar[str | None] = "lam"

    @abstractmethod
    def long_run_variance(
        self, p: Parameters, scheme: Scheme, law: affine.Stationary, rng: np.random.Generator
    ) -> float:
        """The mean of a period's variance, for a state that has this long-run law."""

    def long_run(
        self, p: Parameters, scheme: Scheme, kernel: Kernel, rng: np.random.Generator
    ) -> tuple[float, float]:
        law = affine.stationary(scheme, forgets_start=kernel.is_power)
        if not np.isfinite(law.half_life):
            # Another kernel may fade so fast that the state settles all the same.
            return (np.inf, np.inf) if kernel.is_power else (np.nan, np.nan)
        return self.long_run_variance(p, scheme, law, rng), law.half_life

    def overshoot(self, scheme: Scheme) -> float:
        return affine.overshoot(scheme)

    def slowed(self, p: Parameters, factor: float, exponent: float) -> dict[str, float]:
        return {"lam": p["lam"] / factor, "nu": p["nu"] / factor ** (1 - 0.5 / (exponent + 1))}
