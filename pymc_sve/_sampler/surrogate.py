"""Independent proposals from a surrogate of the posterior. See docs/methods.md.

Warm-up estimates the log posterior at many points, and a kernel regression on those is the
surrogate. Proposals are drawn from it by rejection sampling, under a wide Student t envelope. Their
density is known up to a constant, which is all that the chain needs. So a poor regression costs
time, and never exactness.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .approximation import Approximation, Envelope
from .mixture import Mixture
from .regression import Regression

_BATCH, _DRAWS_TO_NORMALISE = 256, 2048
_LEAST_PASSING = 0.06  # the share of the envelope's draws, below which drawing would be slow
_TOP = 0.99  # Draws above this quantile of the evaluations' weights all pass.
_DEFENSIVE = 0.2  # The least chance of passing, over the mean chance. It keeps the t's tails.
_MOST_COMPONENTS, _COMPONENT_SPREAD = 120, 0.6
_COMPONENT_SHARE = 0.0025  # each mixture component's proposals, for one from the surrogate

# These were chosen on held-out evaluations of six real posteriors.
# `python -m studies.constants surrogate` fits them again.
_WIDENING = 2.0  # of the envelope's scale matrix, over the posterior's covariance
_CENTRES, _PRIOR_VARIANCE = 400, 4000.0
_NUGGET = 0.1  # the variance of what the kernel cannot follow
_DEEPEST = 25.0  # Log weights further below the typical one are cut off there.
_POWER = 0.8  # to which the chances of passing are raised
_EXCESS = 1.2  # of a log weight over the usual one, from which it gets a component


class Evaluations(NamedTuple):
    """What runs of the filter showed, a run to a row."""

    positions: np.ndarray
    log_posteriors: np.ndarray  # unnormalised estimates
    variances: np.ndarray  # of those, as each run itself suggests
    particles: np.ndarray

    @property
    def corrected(self) -> np.ndarray:
        """The log of an unbiased estimate is low by half its variance."""
        return self.log_posteriors + self.variances / 2

    @property
    def difficulties(self) -> np.ndarray:
        return self.variances * self.particles

    def chosen(self, rows: np.ndarray | slice) -> "Evaluations":
        return Evaluations(*(column[rows] for column in self))

    @classmethod
    def joined(cls, parts: Sequence["Evaluations"]) -> "Evaluations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Surrogate:
    envelope: Envelope
    chance: Regression  # of the log chance that a draw from the envelope passes
    floor: float  # of that log chance
    passing: float  # the mean chance; an error in it scales all densities alike
    mixture: Mixture | None = None

    @classmethod
    def fitted(
        cls, posterior: Approximation, evaluations: Evaluations, rng: np.random.Generator
    ) -> "Surrogate":
        """The later half of the `evaluations` should be typical, and made with a tuned filter."""
        envelope = Envelope(posterior.mean, posterior.widened(_WIDENING).covariance)
        alive = evaluations.chosen(np.isfinite(evaluations.log_posteriors))
        positions, estimates, variances, _ = alive
        points, later = envelope.standardised(positions), slice(len(positions) // 2, None)
        ratios = alive.corrected - envelope.log_density(positions)
        ratios = np.maximum(ratios - np.quantile(ratios[later], 0.75), -_DEEPEST)
        # Low values get little weight, since few proposals go there.
        weights = 1 / (_NUGGET + variances + ratios.clip(max=0) ** 2)
        chance = Regression.fitted(points, ratios, weights, _CENTRES, _PRIOR_VARIANCE, rng)
        surrogate = cls(envelope, chance.scaled(_POWER), 0.0, 1.0)
        surrogate = surrogate._normalised(_POWER * np.quantile(ratios, _TOP), rng)
        return surrogate._extended(posterior, positions, estimates)

    def _normalised(self, top: float, rng: np.random.Generator) -> "Surrogate":
        """Scale the chances to be one from `top` on."""
        positions = self.envelope.draws(_DRAWS_TO_NORMALISE, rng)
        ratios = self.chance(self.envelope.standardised(positions))
        while (passing := np.exp((ratios - top).clip(max=0)).mean()) < _LEAST_PASSING:
            top -= 0.25
        floor = math.log(_DEFENSIVE * passing)
        passing = np.exp((ratios - top).clip(floor, 0)).mean()
        return Surrogate(self.envelope, self.chance.shifted(-top), floor, passing)

    def tempered(self, power: float) -> "Surrogate":
        """With the chances of passing raised to a `power` below one, the tails get more draws."""
        flatter = replace(self, chance=self.chance.scaled(power), floor=power * self.floor)
        # A fixed sample, since all tasks of a weighted level must get one scale.
        positions = self.envelope.draws(_DRAWS_TO_NORMALISE, np.random.default_rng(0))
        return replace(flatter, passing=np.exp(flatter._log_chances(positions)).mean())

    def _extended(
        self, posterior: Approximation, positions: np.ndarray, log_posteriors: np.ndarray
    ) -> "Surrogate":
        """With mixture components wherever an importance weight is far above the usual one."""
        densities = self.log_density(positions)
        usual = np.quantile((log_posteriors - densities)[len(positions) // 2 :], 0.75)
        shape, limits = posterior.steps(_COMPONENT_SPREAD), (_MOST_COMPONENTS, usual + _EXCESS)
        mixture = Mixture.covering(
            shape, positions, log_posteriors, densities, _COMPONENT_SHARE, *limits
        )
        return replace(self, mixture=mixture if len(mixture.centres) else None)

    def _log_chances(self, positions: np.ndarray) -> np.ndarray:
        return self.chance(self.envelope.standardised(positions)).clip(self.floor, 0)

    @property
    def _mixture_odds(self) -> float:
        return _COMPONENT_SHARE * len(self.mixture.centres) if self.mixture else 0.0

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        densities = self.envelope.log_density(positions) + self._log_chances(positions)
        densities -= math.log(self.passing)
        if self.mixture:
            added = math.log(self._mixture_odds) + self.mixture.log_density(positions)
            densities = np.logaddexp(densities, added) - math.log1p(self._mixture_odds)
        return densities

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn, odds = np.empty((0, len(self.envelope.mean))), self.passing * self._mixture_odds
        while len(drawn) < count:
            positions = self.envelope.draws(_BATCH, rng)
            # Minus an exponential is the log of a uniform.
            passed = self._log_chances(positions) > -rng.standard_exponential(_BATCH)
            # The mixture competes with each attempt, so `passing` need not be exact.
            from_mixture = rng.random(_BATCH) < odds / (1 + odds)
            if self.mixture and from_mixture.any():
                positions[from_mixture] = self.mixture.draws(int(from_mixture.sum()), rng)
            drawn = np.vstack([drawn, positions[passed | from_mixture]])
        return drawn[:count]
