"""Short runs at each level, and the choice of levels that rests on them."""

from .._checks import warn
from .._model.kernels import finest_level
from .costs import finest_cheap_level
from .planning import Measurements
from .runner import Level, Runner
from .settings import Settings
from .weighted import PATHS

# Warm-up and draws of each chain in a pilot.
_FIRST_PILOT = (500, 250)
_COUPLED_PILOT = (30, 80)
_SETTLED_PILOT = (10, 50)  # above a level whose correction is already small
_SMALL_VARIANCE = 0.1
_NEW_BASE_PILOT = (250, 150)

# Runs of the filter, for each chain of a weighted level.
_TUNING_RUNS, _WEIGHTED_RUNS = 24, 80
_EVEN_ENOUGH = 0.2  # effective share; below it, a chain does better
_DOUBLINGS, _WORTH_CHECKING = 3, 0.15  # of the pilots, and their share of the cost at stake

_FINEST_AUTOMATIC_LEVEL = 10


class Pilots:
    """Runs them. `finest` is None if the bias is to decide.

    Without `weighted`, every level is a chain and none is skipped. Stored runs are reopened by
    making their decisions again, so a new rule needs a flag of its own in the manifest.
    """

    def __init__(
        self, runner: Runner, settings: Settings, finest: int | None, periods: int, weighted: bool
    ) -> None:
        self._runner, self._settings, self._weighted = runner, settings, weighted
        last = min(_FINEST_AUTOMATIC_LEVEL, finest_level(periods)) if finest is None else finest
        first = settings.coarsest
        if weighted and settings.base_level is None:
            # Two corrections are needed to see whether they shrink.
            first = max(first, min(finest_cheap_level(periods), last - 2))
        self.levels = [runner.start(first, None, *_FIRST_PILOT, None)]
        while self.levels[-1].level < last and self._wants_another(finest):
            self.levels.append(self._next())

    def _measure(self) -> Measurements:
        warm_up = self._weighted * self._runner.chains * sum(_NEW_BASE_PILOT)
        return Measurements([x.term for x in self.levels], self._settings.target_mcse, warm_up)

    def _wants_another(self, finest: int | None) -> bool:
        measured = self._measure()
        if finest is None:
            return not measured.bias_is_small and (len(self.levels) <= 3 or measured.shrinking)
        every_level = self._settings.base_level is not None or self._settings.allocation == "paper"
        return every_level or measured.worth_another_pilot(finest)

    def _next(self) -> Level:
        below = self.levels[-1]
        level = below.level + 1
        if self._weighted:
            tune = 0 if below.weighted else _TUNING_RUNS
            pilot = self._runner.start_weighted(level, tune, PATHS * _WEIGHTED_RUNS, below)
            if pilot.term.effective_share >= _EVEN_ENOUGH:
                return pilot
        settled = len(self.levels) > 1 and self._measure().relative_variances[-1] < _SMALL_VARIANCE
        size = _SETTLED_PILOT if settled and not below.weighted else _COUPLED_PILOT
        return self._runner.start(level, self._settings.coupling, *size, below)

    def chosen(self) -> list[Level]:
        """The cheapest base, and the levels above it."""
        settings = self._settings
        finest = self.levels[-1].level if settings.finest is None else settings.finest
        base = self._best_base(finest) if settings.base_level is None else settings.base_level
        measured = self._measure()
        # Two short pilots can show a fall by chance, so the last one's size counts too.
        if base == finest and (not measured.shrinking or any(measured.relative_variances[-1:] > 1)):
            variances = ", ".join(f"{variance:.2g}" for variance in measured.relative_variances)
            warn(
                "The corrections do not shrink enough with the level (their variances are "
                f"{variances} times the posterior's), so the whole budget goes to level {finest} "
                "alone. Its discretisation bias is not estimated; compare fits at two levels to "
                "judge it."
            )
        elif settings.finest is None and not measured.bias_is_small:
            warn(
                f"At level {finest} the estimated bias is still above target_mcse. See .summary()."
            )
        if base == self.levels[0].level:
            return self.levels
        teacher = [pilot for pilot in self.levels if pilot.level <= base][-1]
        above = [pilot for pilot in self.levels if pilot.level > base]
        return [self._runner.start(base, None, *_NEW_BASE_PILOT, teacher), *above]

    def _best_base(self, finest: int) -> int:
        """One rare run can make a short pilot look dear, so those to be dropped get more runs."""
        for _ in range(_DOUBLINGS):
            measured = self._measure()
            base = measured.best_base(finest)
            doubted = [x for x in self.levels if x.weighted and x.level <= base]
            work = sum(x.term.size * x.term.cost_of_draw for x in doubted)
            if not 0 < work < _WORTH_CHECKING * measured.costs_by_base(finest)[base]:
                return base
            self._runner.extend({x: x.term.shape[1] for x in doubted})
        return self._measure().best_base(finest)
