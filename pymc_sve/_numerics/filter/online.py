"""Filtering period by period for many draws of the parameters, and accurately through shocks.

A shock is explained by paths that had been rising for some periods, and the filter has kept none
of those. So when a period leaves few particles effective, the periods up to it are filtered again,
with a twist trained on them alone. Nothing depends on later data.

A period's random numbers follow from its own number, so it does not matter when its data arrive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cloud import Ensemble, Population
from ..parameters import Parameters, Tabulated
from ..proposals.twists import UNTRAINED
from ..schemes import discretise
from ..schemes.paths import starting_states
from ..simd.lanes import WIDTH
from .run import Filter
from .sweep import System
from .training import train_twist

# Shares of the particles that are still effective: after a shock, and once it is explained.
_SHOCK_SHARE, _ENOUGH_SHARE = 0.02, 0.1
# Few particles overstate that share, so there a shock is told by their number, up to a share.
_SHOCK_COUNT, _LARGEST_SHOCK_SHARE = 16, 0.125
_CHECKPOINT_EVERY = 25  # periods
_THINNING = 8  # of a checkpoint's particles
_PASSES_IN_ALL, _MOST_PASSES = 128, 12  # of training: over the draws, and for one
# A shock before these periods is not filtered again, since its error has faded by their end.
_RUN_UP = 100


class Progress(NamedTuple):
    """The present particles, and fewer from two earlier times. A shock goes back to the older."""

    now: Ensemble
    newer: Ensemble
    older: Ensemble


class OnlineFilter:
    """`filter_` has the data from the period `offset` on, and so have the `settings`."""

    def __init__(
        self,
        filter_: Filter,
        settings: Sequence[Parameters],
        particles: int,
        entropy: int,
        offset: int = 0,
    ) -> None:
        self._particles, self._entropy = particles, entropy
        self._systems: dict[int, System] = {}
        self.read(filter_, settings, offset)

    def read(self, filter_: Filter, settings: Sequence[Parameters], offset: int) -> None:
        """Turn to other periods of the same series."""
        self._filter, self._settings, self._offset = filter_, settings, offset
        self._has_fixed_schemes = not any(
            isinstance(x, Tabulated) and x.function.by_period for x in settings[0].values()
        )

    def up_to(self, period: int, precision: type = np.float64) -> Progress:
        """From time zero to just before this period."""
        grid, dynamics, draws = self._filter.grid, self._filter.dynamics, len(self._settings)
        states = [starting_states(discretise(grid, dynamics, p)) for p in self._settings]
        weights, zeros = np.ones((draws, 1, WIDTH)), np.zeros(draws)
        now = Ensemble(0, np.array(states, precision), weights, zeros, zeros)
        rng = np.random.default_rng(self._entropy)
        if period > _RUN_UP:
            part = self._part(0, period - _RUN_UP)
            now = part.advance(now, self._settings, self._particles, rng)
        progress = Progress(now, *[self._thinned(now, rng)] * 2)
        while progress.now.period < period:
            progress = self.advance(progress)
        return progress

    def advance(self, progress: Progress) -> Progress:
        """Take in the next period."""
        now, newer, older = progress
        rng = np.random.default_rng([self._entropy, now.period, 1])
        now = self._next(progress, rng, main_alone=False)
        if now.period - newer.period < _CHECKPOINT_EVERY:
            return Progress(now, newer, older)
        return Progress(now, self._thinned(now, rng), newer)

    def counted_from_here(self, progress: Progress) -> Progress:
        """With the likelihoods of later data alone.

        A checkpoint's is then one over that of the periods since. A twisted run gives it, as one
        will at a shock, so that little of the two runs' noise is left in their ratio.
        """
        now, rng = progress.now, np.random.default_rng([self._entropy, progress.now.period, 3])
        checkpoints = []
        for start in progress[1:]:
            end = now
            if start.period < now.period:
                end = self._refiltered(start, now, self._part(start.period, now.period), rng)
            gains = end.gains(start)
            checkpoints.append(
                start._replace(log_likelihoods=np.where(gains > -np.inf, -gains, gains))
            )
        return Progress(now._replace(log_likelihoods=now.gains(now)), *checkpoints)

    def given_main_series(self, progress: Progress) -> Ensemble:
        """As after the next period, had only its first series been observed."""
        rng = np.random.default_rng([self._entropy, progress.now.period, 2])
        return self._next(progress, rng, main_alone=True)

    def _part(self, start: int, stop: int, main_alone: bool = False) -> Filter:
        part = self._filter.part(start - self._offset, stop - self._offset)
        return part.ending_on_main_series() if main_alone else part

    def _thinned(self, ensemble: Ensemble, rng: np.random.Generator) -> Ensemble:
        return ensemble.thinned(max(self._particles // (_THINNING * WIDTH), 1), rng)

    def _next(self, progress: Progress, rng: np.random.Generator, main_alone: bool) -> Ensemble:
        now, _, older = progress
        part = self._part(now.period, now.period + 1, main_alone)
        earlier = self._systems if self._has_fixed_schemes else None
        after = part.advance(now, self._settings, self._particles, rng, earlier=earlier)
        if not self._is_shock(after.ess[now.living]):
            return after
        return self._refiltered(older, now, self._part(older.period, after.period, main_alone), rng)

    def _refiltered(
        self, start: Ensemble, now: Ensemble, part: Filter, rng: np.random.Generator
    ) -> Ensemble:
        # A draw that has died stays dead.
        logs = np.where(now.log_likelihoods > -np.inf, start.log_likelihoods, -np.inf)
        start = start._replace(log_likelihoods=logs)
        twists = self._twists(part, start, rng)
        return part.advance(start, self._settings, self._particles, rng, coefficients=twists)

    def _is_shock(self, ess: np.ndarray) -> bool:
        """All draws decide together. One that chose by its own luck would bias its estimate."""
        if not len(ess) or not self._filter.twist.training().passes:
            return False
        few = min(_SHOCK_COUNT, _LARGEST_SHOCK_SHARE * self._particles)
        return bool(np.median(ess) < max(_SHOCK_SHARE * self._particles, few))

    def _twists(
        self, part: Filter, origin: Ensemble, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """By draw. Each starts from the one before, which is often good enough."""
        twists: dict[int, np.ndarray] = {}
        coefficients, passes = UNTRAINED, _MOST_PASSES
        for draw in origin.living:
            start, setting = origin.population(draw), self._settings[draw]
            coefficients = twists[draw] = self._trained(
                part, start, setting, coefficients, passes, rng
            )
            passes = int(np.clip(_PASSES_IN_ALL // len(self._settings), 1, _MOST_PASSES))
        return twists

    def _trained(
        self,
        part: Filter,
        origin: Population,
        setting: Parameters,
        coefficients: np.ndarray,
        passes: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        best, most = coefficients, 0.0
        for done in range(passes + 1):
            if done:
                coefficients = train_twist(part, [setting], coefficients, rng, origin)
            run = part.run(setting, self._particles, rng, coefficients=coefficients, origin=origin)
            if (ess := run.record.ess.min()) > most:
                best, most = coefficients, ess
            if ess > max(_ENOUGH_SHARE * self._particles, _SHOCK_COUNT):
                break
        return best
