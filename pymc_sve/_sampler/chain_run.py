"""One chain from its start to its last draw: warm-up, then sampling, with the checks of each."""

import time
from typing import Any, NamedTuple

import numpy as np

from .._model.graph.target import Point, Target
from .._storage.record import INCREMENTS, encode_priors
from .._support.threads import one_thread
from .approximation import Approximation
from .chain import Chain, State
from .checks import one_chain as checks
from .particles import Limits
from .warmup import Warmup, about, initial_tuning

_ATTEMPTS_TO_START = 200


class _Report(NamedTuple):
    updates: int
    acceptance: float
    warnings: list[str]


class ChainRun:
    """Its `start` is where another chain ended, an earlier posterior, or else the first point."""

    def __init__(
        self,
        target: Target,
        limits: Limits,
        guided: bool,
        rng: np.random.Generator,
        *,
        start: State | Approximation | None = None,
        time_forecast: checks.TimeForecast | None = None,
    ) -> None:
        self.chain: Chain | None = None
        self._target, self._limits, self._guided, self._rng = target, limits, guided, rng
        self._origin, self._time_forecast = start, time_forecast
        self._priors: dict[str, float] = {}
        self._own: Point = {}  # as it last left them
        self._warmup: Warmup | None = None
        self._still_draws, self._told_of_sticking = 0, False

    @property
    def state(self) -> State:
        assert self.chain, "it has made no draw"
        return self.chain.present.position, self.chain.tuning

    @one_thread()
    def draw(self, point: Point, is_tuning: bool) -> tuple[Point, dict[str, Any], str]:
        """The next point, its statistics, and any warning."""
        started = time.thread_time()
        self._target.condition_on(point)
        chain = self.chain = self._resume(self.chain, point) if self.chain else self._start(point)
        if is_tuning:
            updates, acceptance, warnings = self._tune(chain)
        else:
            updates, acceptance, warnings = self._sample(chain)
        self._own = self._target.point(chain.present.position) | {INCREMENTS: chain.increments()}
        moved = point | {name: value.copy() for name, value in self._own.items()}
        stats = {
            "sve_acceptance": acceptance,
            "sve_log_likelihood": chain.present.run.log_likelihood,
            "sve_particles": chain.tuning.particles,
            "sve_updates": updates,
            "sve_cpu_seconds": time.thread_time() - started,
            **self._priors,
        }
        return moved, stats, " ".join(filter(None, warnings))

    def _start(self, point: Point) -> Chain:
        target = self._target
        if isinstance(self._origin, Approximation):
            position = self._origin.mean
            tuning = initial_tuning(target, self._origin, self._limits)
        elif self._origin:
            position, tuning = self._origin
        else:
            position = target.position(point)
            tuning = initial_tuning(target, about(target, position), self._limits)
        # Taken for each chain, since a pm.Data may have changed after the step was made.
        self._priors = encode_priors(target.identity)
        chain = Chain(target, position, tuning, self._guided, self._rng)
        for _ in range(_ATTEMPTS_TO_START):
            if chain.present.run.log_likelihood > -np.inf:
                return chain
            chain.update()
        raise ValueError(checks.why_no_start(chain))

    def _resume(self, chain: Chain, point: Point) -> Chain:
        if changed := [name for name, x in self._own.items() if (x != point[name]).any()]:
            raise ValueError(
                f"Another step moved {changed}, which makes the filter's likelihood estimate "
                "stale and the posterior wrong. Leave these variables to ParticleMetropolis alone."
            )
        if self._target.held:
            chain.follow_other_steps()
        return chain

    def _tune(self, chain: Chain) -> _Report:
        warmup = self._warmup = self._warmup or Warmup(chain, self._limits, bool(self._origin))
        started = time.thread_time()  # The filter has been compiled by now.
        runs, warnings = warmup.draw(), []
        if self._time_forecast and runs:
            each = (time.thread_time() - started) / runs
            if seconds := self._time_forecast.news(each, warmup.likely_updates):
                warnings.append(checks.long_run_warning(chain, seconds))
        return _Report(runs, 1 / warmup.inefficiency, warnings)

    def _sample(self, chain: Chain) -> _Report:
        warnings = [self._end_warmup(self._warmup)] if self._warmup else []
        updates = chain.tuning.updates
        moves = sum(chain.update() for _ in range(updates))
        warnings.append(self._watch_sticking(chain, moves))
        return _Report(updates, moves / updates, warnings)

    def _end_warmup(self, warmup: Warmup) -> str:
        warmup.finish()
        self._warmup = None
        return checks.check_noise(warmup.sampler, warmup.difficulty).warning

    def _watch_sticking(self, chain: Chain, moves: int) -> str:
        still = self._still_draws = 0 if moves else self._still_draws + 1
        if self._told_of_sticking:
            return ""
        updates, particles = still * chain.tuning.updates, chain.tuning.particles
        warning = checks.check_sticking(still, updates, particles, chain).warning
        self._told_of_sticking = bool(warning)
        return warning
