"""The Metropolis-Hastings update of parameters and path together."""

import math
from typing import NamedTuple

import numpy as np

from .._model.target import Target
from .._numerics.filter import FilterRun, Setting
from .._numerics.twist import faded
from .proposals import Approximation, Tuning


class Outcome(NamedTuple):
    independent: bool
    probability: float
    accepted: bool


class Chain:
    """The state is a position and the filter run made there, which stands for its path.

    The run's estimate is kept until a proposal replaces it. That is what makes the chain exact with
    any number of particles.
    """

    def __init__(
        self,
        target: Target,
        position: np.ndarray,
        tuning: Tuning,
        guided: bool,
        rng: np.random.Generator,
    ) -> None:
        self.target = target
        self.position = position
        self.tuning = tuning
        self.guided = guided
        self.rng = rng
        self.log_prior, setting = target.evaluate(position)
        if setting is None:
            raise ValueError(
                "The chain starts where the prior is zero or a parameter is outside its domain. "
                "Give other initvals, or priors whose support lies inside the domains."
            )
        self.setting = setting
        self._increments: np.ndarray | None = None
        self._centred_on: Approximation | None = None
        self._centre: Setting | None = None
        self.run = self.estimate(setting)

    def estimate(self, setting: Setting) -> FilterRun:
        particles, twist = self.tuning.particles, self.tuning.twist
        if self._centred_on is not self.tuning.approximation:
            self._centred_on = self.tuning.approximation
            self._centre = self.target.evaluate(self._centred_on.mean)[1]
        if self._centre:
            twist = faded(twist, self._centre.parameters, setting.parameters)
        return self.target.filter.run(setting, particles, self.rng, guided=self.guided, twist=twist)

    def log_posterior(self, position: np.ndarray) -> float:
        """A fresh estimate, unnormalised."""
        log_prior, setting = self.target.evaluate(position)
        return log_prior + self.estimate(setting).log_likelihood if setting else -np.inf

    def jump_to(self, position: np.ndarray) -> None:
        """Move and estimate afresh, with no test. This is not exact, so it is for warm-up only."""
        log_prior, setting = self.target.evaluate(position)
        if setting is not None and (run := self.estimate(setting)).log_likelihood > -np.inf:
            self._move(position, log_prior, setting, run)

    def _move(
        self, position: np.ndarray, log_prior: float, setting: Setting, run: FilterRun
    ) -> None:
        self.position, self.log_prior, self.setting = position, log_prior, setting
        self.run, self._increments = run, None

    def follow_other_steps(self) -> None:
        self.log_prior = self.target.evaluate(self.position)[0]

    def update(self) -> Outcome:
        approximation, rng = self.tuning.approximation, self.rng
        independent = rng.random() < self.tuning.independent_share
        if independent:
            position = approximation.draw(rng)
            log_ratio = approximation.log_density(self.position)
            log_ratio -= approximation.log_density(position)
        else:
            position = self.position + self.tuning.walk_size * approximation.normal_step(rng)
            log_ratio = 0.0
        log_prior, setting = self.target.evaluate(position)
        if setting is None:
            return Outcome(independent, 0.0, False)
        run = self.estimate(setting)
        if run.log_likelihood == -np.inf:
            return Outcome(independent, 0.0, False)
        log_ratio += log_prior + run.log_likelihood - self.log_prior - self.run.log_likelihood
        probability = math.exp(min(log_ratio, 0.0))
        accepted = rng.random() < probability
        if accepted:
            self._move(position, log_prior, setting, run)
        return Outcome(independent, probability, accepted)

    def increments(self) -> np.ndarray:
        """The present path's increments, traced only when they are asked for."""
        if self._increments is None:
            self._increments = self.target.filter.draw_increments(self.run, self.rng)
        return self._increments
