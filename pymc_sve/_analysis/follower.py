"""Following the data period by period, for draws of the parameters that count equally."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._model.parts.measurements import Values
from .._model.problem import Problem
from .._numerics.filter.online import OnlineFilter
from .._numerics.parameters import Parameters
from .._numerics.state import Path, path_of
from .._support.memory import check_memory
from .scores import Scores
from .simulation import paths_ahead


class Follower:
    """It stands just before `period`. `problem` may run past the fitted data.

    A period's predictions draw their random numbers before it is seen, so no later datum has any
    effect on them.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Sequence[Parameters],
        particles: int,
        period: int,
        rng: np.random.Generator,
    ) -> None:
        problem.check_particles(particles)
        # The states before a period and after it, and those of a shock that is filtered again.
        size = 3 * 8 * len(settings) * particles * problem.grid.state_rows
        what = f"{len(settings):,} draws of {particles:,} particles"
        check_memory(size, what, "Use fewer particles, or fewer draws.")
        self._problem, self._settings, self._rng = problem, settings, rng
        self._schemes = [problem.scheme(setting) for setting in settings]
        entropy = int(rng.integers(2**63))
        self._filter = OnlineFilter(problem.make_filter(), settings, particles, entropy)
        self._progress = self._filter.up_to(period)

    @property
    def living(self) -> list[int]:
        return self._progress.now.living

    def ahead(self, draw: int, blocks: int, periods: int = 1) -> tuple[Path, Values]:
        """Paths by (particle, period) as the data would see them, and those periods' parameters."""
        now = self._progress.now
        states = now.population(draw).draw(blocks, self._rng)
        rows = np.minimum(now.period + np.arange(periods), len(self._problem.data) - 1)
        parts = (self._schemes[draw], self._settings[draw], self._problem.regressors)
        return paths_ahead(*parts, states, rows, self._rng)

    def score_of_main_series(self) -> Scores:
        """In the coming period, without its other series."""
        after = self._filter.given_main_series(self._progress)
        return Scores(after.gains(self._progress.now), after.ess)

    def advance(self) -> Scores:
        before, self._progress = self._progress.now, self._filter.advance(self._progress)
        return Scores(self._progress.now.gains(before), self._progress.now.ess)

    def present(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each living draw: its particles' `reports`, a row each, and their weights."""
        now = self._progress.now
        for draw in now.living:
            weights = now.weights[draw].reshape(-1)
            path = path_of(now.states[draw]).part(weights > 0)
            seen, _ = self._problem.regressors.applied_in(
                [now.period - 1], path, self._settings[draw]
            )
            reported = self._problem.dynamics.reported(seen)
            yield np.array([*reported.values()]), weights[weights > 0] / weights.sum()
