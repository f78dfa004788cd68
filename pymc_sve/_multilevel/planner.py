"""Deciding what a multilevel run does next.

It pilots the levels one after another, chooses the cheapest base, and then adds draws until the
goal is met. Each decision rests only on the plan so far and its results, so a run can be taken up
at any point, by these rules or by later ones.
"""

import math
from collections.abc import Mapping
from itertools import takewhile

import numpy as np

from .._model.parts.kernels import finest_level
from .._storage.plan import COUPLED, SINGLE, WEIGHTED, Batch, LevelKey, Plan, Purpose, Request
from .budget import Measurements
from .costs import finest_cheap_level
from .paper_allocation import paper_draws
from .runner import Level
from .settings import Settings
from .tasks import COLD_WARMUP
from .weighted import PATHS

# Warm-up and draws of each chain in a pilot.
_FIRST_PILOT = (COLD_WARMUP, 250)
_COUPLED_PILOT = (30, 80)
_SETTLED_PILOT = (10, 50)  # above a level whose correction is already small
_SMALL_VARIANCE = 0.1
_NEW_BASE_PILOT = (250, 150)

# Runs of the filter, for each chain of a weighted level.
_TUNING_RUNS, _WEIGHTED_RUNS = 24, 80
_EVEN_ENOUGH = 0.2  # effective share; below it, a chain does better
_MOST_CHECKS, _WORTH_CHECKING = 3, 0.15  # The latter is a share of the cost at stake.

_FINEST_AUTOMATIC_LEVEL = 10
_MOST_ROUNDS, _ROUNDS_WITH_A_FAULT = 24, 2
_MOST_GROWTH = 2.5  # of a level in one round, so that plans rest on enough draws
_MOST_BYTES = 8e9


class Planner:
    """`levels` holds the results of the plan's batches. `finest` is None if the bias decides it.

    `exponent` is the kernel's, which only the paper's allocation needs.
    """

    def __init__(
        self,
        plan: Plan,
        levels: Mapping[LevelKey, Level],
        settings: Settings,
        finest: int | None,
        periods: int,
        exponent: float,
    ) -> None:
        self._plan, self._levels, self._settings = plan, levels, settings
        self._finest, self._periods, self._exponent = finest, periods, exponent
        automatic = min(_FINEST_AUTOMATIC_LEVEL, finest_level(periods))
        self._last = automatic if finest is None else finest

    def next_batch(self) -> Batch | None:
        """None once the run is finished, and the plan then says with which levels."""
        plan = self._plan
        if not plan.batches:
            return self._first_pilot()
        batch = self._chain_for_uneven_weights()
        if batch is None and plan.base is None:
            batch = self._pilot_or_choose_base()
        batch = batch or self._towards_goal()
        if batch is None:
            plan.used, plan.warnings = [level.key for level in self._used], self._warnings()
        return batch

    @property
    def _pilots(self) -> list[Level]:
        """The first base, and the corrections above it. A chain replaces a weighted pilot."""
        pilots = [self._levels[self._plan.batches[0].requests[0].key]]
        while True:
            keys = (LevelKey(pilots[-1].level + 1, kind) for kind in (COUPLED, WEIGHTED))
            if not (found := [self._levels[key] for key in keys if key in self._levels]):
                return pilots
            pilots.append(found[0])

    @property
    def _used(self) -> list[Level]:
        base = self._plan.base
        assert base is not None
        return [self._levels[LevelKey(base, SINGLE)], *(x for x in self._pilots if x.level > base)]

    def _measure(self, levels: list[Level]) -> Measurements:
        warm_up = self._plan.weighted * self._settings.chains * sum(_NEW_BASE_PILOT)
        return Measurements([level.term for level in levels], self._settings.target_mcse, warm_up)

    def _latest(self, purpose: Purpose) -> int:
        """How many batches in a row, up to the last, have had this purpose."""
        return len([*takewhile(lambda x: x.purpose == purpose, reversed(self._plan.batches))])

    def _first_pilot(self) -> Batch:
        level = self._settings.coarsest
        if self._plan.weighted and self._settings.base_level is None:
            # Two corrections are needed to see whether they shrink. Without room for them above
            # the cheap levels, a coarser base would save less than its pilots cost.
            level, highest = max(level, finest_cheap_level(self._periods)), self._last - 2
            if level > highest:
                level = (
                    max(self._settings.coarsest, highest) if self._finest is None else self._last
                )
        return Batch("pilot", [Request(LevelKey(level, SINGLE), 0, *_FIRST_PILOT)])

    def _next_pilot(self) -> Batch:
        below = self._pilots[-1]
        if not self._plan.weighted:
            return self._coupled_pilot(self._pilots)
        tune = 0 if below.is_weighted else _TUNING_RUNS
        key = LevelKey(below.level + 1, WEIGHTED)
        return Batch("pilot", [Request(key, 0, tune, PATHS * _WEIGHTED_RUNS, below.key)])

    def _chain_for_uneven_weights(self) -> Batch | None:
        """Only for a level that is needed. A chain's warm-up costs more than a finer base's."""
        if self._settings.base_level is None and self._finest is not None:
            return None
        *below, top = self._pilots
        if self._latest("pilot") and top.is_weighted and top.term.effective_share < _EVEN_ENOUGH:
            return self._coupled_pilot(below)
        return None

    def _coupled_pilot(self, below: list[Level]) -> Batch:
        settled = len(below) > 1 and self._measure(below).relative_variances[-1] < _SMALL_VARIANCE
        size = _SETTLED_PILOT if settled and not below[-1].is_weighted else _COUPLED_PILOT
        key = LevelKey(below[-1].level + 1, COUPLED)
        return Batch("pilot", [Request(key, 0, *size, _finest_chains(below))])

    def _wants_another_pilot(self) -> bool:
        pilots, settings = self._pilots, self._settings
        if pilots[-1].level >= self._last:
            return False
        measured = self._measure(pilots)
        if self._finest is None:
            return not measured.bias_is_small and (len(pilots) <= 3 or measured.shrinking)
        every_level = settings.base_level is not None or settings.allocation == "paper"
        return every_level or measured.worth_another_pilot(self._finest)

    def _pilot_or_choose_base(self) -> Batch | None:
        if not self._latest("check") and self._wants_another_pilot():
            return self._next_pilot()
        pilots, settings = self._pilots, self._settings
        if settings.base_level is not None or settings.allocation == "paper":
            return self._move_base(pilots[0].level, pilots, "base")
        finest = pilots[-1].level if settings.finest is None else settings.finest
        measured = self._measure(pilots)
        base = measured.best_base(finest)
        # One rare run can make a short pilot look dear, so those to be dropped get twice the runs.
        doubted = [x for x in pilots if x.is_weighted and x.level <= base]
        work = sum(x.term.size * x.term.cost_of_draw for x in doubted)
        is_cheap = 0 < work < _WORTH_CHECKING * measured.costs_by_base(finest)[base]
        # Pilots that stopped short of the finest level leave no choice to check.
        if is_cheap and pilots[-1].level == finest and self._latest("check") < _MOST_CHECKS:
            return Batch("check", [x.more(x.term.shape[1]) for x in doubted])
        return self._move_base(base, pilots, "base")

    def _move_base(self, base: int, levels: list[Level], purpose: Purpose) -> Batch | None:
        self._plan.base = base
        if base == levels[0].level:
            return None
        source = _finest_chains([x for x in levels if x.level <= base])
        return Batch(purpose, [Request(LevelKey(base, SINGLE), 0, *_NEW_BASE_PILOT, source)])

    def _towards_goal(self) -> Batch | None:
        used, epsilon = self._used, self._settings.epsilon
        if epsilon:
            finest = used[-1].level
            totals = np.array([paper_draws(epsilon, self._exponent, x.level, finest) for x in used])
            _check_memory(used, totals)
            return self._grow(used, totals)
        measured = self._measure(used)
        if measured.goal_is_met:
            # The draws since the pilots can show a bias that those missed.
            may_go_finer = self._finest is None and self._plan.weighted and not self._has_given_up()
            return self._next_pilot() if may_go_finer and self._wants_another_pilot() else None
        sizes = np.array([level.term.size for level in used])
        faulty = np.array([level.term.fault is not None for level in used])
        if self._latest("draws") >= (_ROUNDS_WITH_A_FAULT if faulty.any() else _MOST_ROUNDS):
            # Any base is cheaper than a correction that has not recovered.
            return self._cheaper_base(used, measured, math.inf) if faulty[1:].any() else None
        # A faulty level's variance is unknown: give it the chance to recover before planning.
        totals = np.where(faulty, 3 * sizes, sizes) if faulty.any() else measured.wanted_draws()
        work_left = float((totals - sizes) @ [level.term.cost_of_draw for level in used])
        if batch := self._cheaper_base(used, measured, work_left):
            return batch
        if not any(earlier.purpose == "draws" for earlier in self._plan.batches):
            _check_memory(used, totals)
        elif _bytes(used, totals) > _MOST_BYTES:
            return None  # One rare run can put the goal out of reach. The work so far is kept.
        return self._grow(used, np.minimum(totals, _MOST_GROWTH * sizes))

    def _cheaper_base(
        self, used: list[Level], measured: Measurements, work_left: float
    ) -> Batch | None:
        """A coarse level can have a far tail that finer ones lack, and that its pilot missed."""
        if not self._plan.weighted or self._settings.base_level is not None:
            return None
        finest = used[-1].level
        base = measured.best_base(finest)
        is_cheaper = base > used[0].level and measured.costs_by_base(finest)[base] < work_left
        return self._move_base(base, used, "cheaper base") if is_cheaper else None

    def _grow(self, levels: list[Level], totals: np.ndarray) -> Batch | None:
        chains = self._settings.chains
        lacking = [
            math.ceil((n - x.term.size) / chains) for x, n in zip(levels, totals, strict=True)
        ]
        requests = [x.more(draws) for x, draws in zip(levels, lacking, strict=True) if draws > 0]
        return Batch("draws", requests) if requests else None

    def _has_given_up(self) -> bool:
        """Whether the pilots left one level alone because their corrections did not shrink."""
        if len(self._used) > 1 or any(x.purpose == "cheaper base" for x in self._plan.batches):
            return False
        measured = self._measure(self._pilots)
        # Two short pilots can show a fall by chance, so the last one's size counts too.
        return not measured.shrinking or any(measured.relative_variances[-1:] > 1)

    def _warnings(self) -> list[str]:
        if self._settings.epsilon:
            return []
        used, pilots, found = self._used, self._measure(self._pilots), []
        if self._has_given_up():
            variances = ", ".join(f"{variance:.2g}" for variance in pilots.relative_variances)
            found.append(
                "The corrections do not shrink enough with the level (their variances are "
                f"{variances} times the posterior's), so the whole budget goes to level "
                f"{used[0].level} alone. Its discretisation bias is not estimated; compare fits at "
                "two levels to judge it."
            )
        if not self._measure(used).goal_is_met:
            found.append(
                "The standard errors did not reach target_mcse. `.levels` shows which level fails."
            )
        elif self._finest is None and not found and not pilots.bias_is_small:
            found.append(
                f"At level {used[-1].level} the estimated bias is still above target_mcse. "
                "See .summary()."
            )
        return found


def _finest_chains(levels: list[Level]) -> LevelKey:
    """New chains start from these. A weighted level holds only one chain's tuning."""
    return [level.key for level in levels if not level.is_weighted][-1]


def _bytes(levels: list[Level], totals: np.ndarray) -> float:
    each = [sum(side.draws.nbytes for side in x.term.sides) / x.term.size for x in levels]
    return float(totals @ each)


def _check_memory(levels: list[Level], totals: np.ndarray) -> None:
    if (size := _bytes(levels, totals)) > _MOST_BYTES:
        raise ValueError(
            f"This target_mcse needs about {totals.sum():.2g} draws, or {size / 1e9:.3g} GB. "
            "Raise it; it is in each parameter's own units."
        )
