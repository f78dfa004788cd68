"""Independent proposals from a surrogate of the posterior. See docs/methods.md.

Warm-up estimates the log posterior at many points, and a kernel regression on those is the
surrogate. Proposals are drawn from it by rejection sampling, under a wide envelope.
Their density is known up to a constant, which is all that the chain needs. So a poor regression
costs time, and never exactness.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .approximation import Approximation
from .envelope import Envelope
from .evaluations import Evaluations
from .gaussian_process import Regression

_BATCH, _DRAWS_TO_NORMALISE = 256, 1536
_LEAST_PASSING = 0.08  # the share of the envelope's draws, below which drawing would be slow
_DEFENSIVE = 0.15  # The least chance of passing, over the mean chance. It keeps the t's tails.

# These were chosen on held-out evaluations of real posteriors.
# `python -m studies.constants surrogate` fits them again.
_CENTRES, _PRIOR_VARIANCE = 400, 15000.0
_NUGGET = 0.1  # the variance of what the kernel cannot follow
_DEEPEST = 25.0  # Log weights further below the typical one are cut off there.
_POWER = 0.75  # to which the chances of passing are raised


@dataclass(frozen=True)
class Surrogate:
    envelope: Envelope
    log_ratio: Regression  # of the posterior to the envelope
    power: float
    top: float  # From this log ratio on, every draw passes.
    floor: float  # of the log chance of passing
    passing: float  # the mean chance; an error in it scales all densities alike

    @classmethod
    def fitted(
        cls,
        posterior: Approximation,
        envelope: Envelope,
        runs: Evaluations,
        rng: np.random.Generator,
        last: "Surrogate | None" = None,
    ) -> "Surrogate":
        """The later half of the `runs` should be typical, and made with a tuned filter."""
        runs = runs.chosen(np.isfinite(runs.log_posteriors))
        ratios = runs.corrected - envelope.log_density(runs.positions)
        ratios = np.maximum(ratios - np.quantile(ratios[len(ratios) // 2 :], 0.75), -_DEEPEST)
        # Low values get little weight, since few proposals go there.
        weights = 1 / (_NUGGET + runs.variances + ratios.clip(max=0) ** 2)
        relevance = last.log_ratio.relevance_at(last.draws(_BATCH // 2, rng)) if last else 1.0
        log_ratio = Regression.fitted(
            posterior, runs.positions, ratios, weights, _CENTRES, _PRIOR_VARIANCE, rng, relevance
        )
        logs, top = log_ratio(envelope.draws(_DRAWS_TO_NORMALISE, rng)), np.quantile(ratios, 0.99)
        while (passing := np.exp(_POWER * (logs - top).clip(max=0)).mean()) < _LEAST_PASSING:
            top -= 0.25
        floor = math.log(_DEFENSIVE * passing)
        passing = np.exp((_POWER * (logs - top)).clip(floor, 0)).mean()
        return cls(envelope, log_ratio, _POWER, top, floor, passing)

    def tempered(self, power: float) -> "Surrogate":
        """With the chances of passing raised to a `power` below one, the tails get more draws."""
        flatter = replace(self, power=power * self.power, floor=power * self.floor)
        # A fixed sample, since all tasks of a weighted level must get one scale.
        positions = self.envelope.draws(_DRAWS_TO_NORMALISE, np.random.default_rng(0))
        return replace(flatter, passing=np.exp(flatter._log_chances(positions)).mean())

    def _log_chances(self, positions: np.ndarray) -> np.ndarray:
        return (self.power * (self.log_ratio(positions) - self.top)).clip(self.floor, 0)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        densities = self.envelope.log_density(positions) + self._log_chances(positions)
        return densities - math.log(self.passing)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = np.empty((0, len(self.envelope.origin)))
        size = min(math.ceil(1.2 * count / self.passing), _BATCH)
        while len(drawn) < count:
            positions = self.envelope.draws(size, rng)
            # Minus an exponential is the log of a uniform.
            passed = self._log_chances(positions) > -rng.standard_exponential(size)
            drawn = np.vstack([drawn, positions[passed]])
        return drawn[:count]
