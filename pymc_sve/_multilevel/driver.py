"""Multilevel sampling in one call."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from .._checks import Seed, warn
from .._model.kernels import finest_level
from .._model.structure import Structure
from .._model.target import Target
from .directory import Directory
from .executors import open_executor
from .planning import Goal, Measurements, paper_draws, paper_finest_level
from .posterior import MultilevelPosterior, combine_levels
from .runner import Level, Runner
from .settings import Settings, checked_settings, entropy_of, fresh_entropy
from .tasks import Build, checked_structure

# Warm-up and draws of each chain in a pilot.
_FIRST_PILOT = (500, 250)
_COUPLED_PILOT = (30, 80)
_SETTLED_PILOT = (10, 50)  # above a level whose correction is already small
_SMALL_VARIANCE = 0.1
_NEW_BASE_PILOT = (250, 150)

_FINEST_AUTOMATIC_LEVEL = 10
_MOST_ROUNDS = 24
_MOST_GROWTH = 2.5  # of a level in one round, so that plans rest on enough draws
_MOST_BYTES = 8e9


def sample_multilevel(
    build: Build,
    *,
    levels: int | Sequence[int] | None = None,
    target_mcse: Goal = None,
    base_level: int | None = None,
    coupling: Literal["mixture", "max"] = "mixture",
    allocation: Literal["measured", "paper"] = "measured",
    chains: int = 2,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> MultilevelPosterior:
    """Run pilots, choose the levels, share out draws among them, and combine the results.

    Parameters
    ----------
    build : function
        `build(level, coupling)` returns a `pm.Model`, and passes both on to the model function.
    levels : int or sequence of int, optional
        The finest level, or a range whose ends are the coarsest base allowed and the finest level.
        Without it, levels are added until the estimated bias is below `target_mcse`.
    target_mcse : float or dict, optional
        The standard error wanted for each parameter's mean, in its own units, or a dict of them by
        name. By default 5% of each posterior standard deviation.
    base_level : int, optional
        Use this base and every level above it, whatever is cheapest.
    coupling : "mixture" or "max"
    allocation : "measured" or "paper"
        "paper" takes the finest level and the draws from the paper's formulas, with `target_mcse`
        as its epsilon.
    chains : int
        Chains at each level; each is a task of its own.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default local processes. The result does not depend on it.
    directory : path, optional
        Finished tasks are saved here, and the same call later does only what is missing.
    """
    settings = checked_settings(levels, target_mcse, base_level, coupling, allocation, chains)
    if not callable(build):
        raise TypeError("build must be a function of (level, coupling) that returns a pm.Model.")
    structure = checked_structure(build, settings.coarsest, None)
    target = Target(structure)
    _check_model(target, settings)
    finest, epsilon = settings.finest, settings.epsilon
    if finest is None and epsilon:
        finest = max(paper_finest_level(epsilon, _kernel_exponent(target)), settings.coarsest)
    if finest != settings.coarsest:
        checked_structure(build, finest or settings.coarsest + 1, coupling)

    entropy = entropy_of(random_seed)
    store = None
    if directory is not None:
        store = Directory(directory, target.identity, asdict(settings), entropy)
        entropy = store.entropy
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    progress = Progress(*columns, console=Console(stderr=True), disable=not progressbar)
    with open_executor(executor, settings.chains) as pool, progress:
        seed = fresh_entropy() if entropy is None else entropy
        runner = Runner(build, target.identity, settings.chains, seed, pool, store, progress)
        pilots = _run_pilots(runner, settings, finest, structure)
        if epsilon:
            used = pilots
            _follow_paper(runner, used, epsilon, _kernel_exponent(target))
        else:
            used = _choose_levels(runner, settings, pilots)
            _reach_goal(runner, used, settings.target_mcse)
    for level in used:
        for message in dict.fromkeys(level.warnings):
            warn(f"Level {level.level}: {message}")
    result = combine_levels([level.term.trace for level in used])
    result._model = structure.model
    return result


def _check_model(target: Target, settings: Settings) -> None:
    if target.held:
        raise ValueError(
            f"sample_multilevel cannot move {[rv.name for rv in target.held]}. Remove them, or "
            "call pm.sample at each level and pass the traces to combine_levels."
        )
    known = {*target.structure.free_names, *(rv.name for rv in target.moved)} or {"volatility"}
    goal = settings.target_mcse
    if isinstance(goal, Mapping) and not (goal and goal.keys() <= known):
        raise ValueError(f"target_mcse names {list(goal)}, but the parameters are {sorted(known)}.")


def _kernel_exponent(target: Target) -> float:
    setting = target.evaluate(target.position(target.structure.model.initial_point(0)))[1]
    if setting is None:
        raise ValueError("The model's initial point has no prior density. Check the priors.")
    return target.filter.grid.exponent(setting.parameters["H"])


def _measure(levels: list[Level], goal: Goal) -> Measurements:
    return Measurements([level.term for level in levels], goal)


def _run_pilots(
    runner: Runner, settings: Settings, finest: int | None, structure: Structure
) -> list[Level]:
    pilots = [runner.start(settings.coarsest, None, *_FIRST_PILOT, None)]
    limit = min(_FINEST_AUTOMATIC_LEVEL, finest_level(structure.problem.grid.periods))
    every_level = settings.base_level is not None or settings.allocation == "paper"
    for level in range(settings.coarsest + 1, (limit if finest is None else finest) + 1):
        measured = _measure(pilots, settings.target_mcse)
        if finest is None:
            if measured.bias_is_small or (len(pilots) > 3 and not measured.shrinking):
                break
        elif not (every_level or measured.worth_another_pilot(finest)):
            break
        settled = len(pilots) > 1 and measured.relative_variances[-1] < _SMALL_VARIANCE
        size = _SETTLED_PILOT if settled else _COUPLED_PILOT
        pilots.append(runner.start(level, settings.coupling, *size, pilots[-1]))
    return pilots


def _choose_levels(runner: Runner, settings: Settings, pilots: list[Level]) -> list[Level]:
    measured = _measure(pilots, settings.target_mcse)
    finest = pilots[-1].level if settings.finest is None else settings.finest
    base = measured.best_base(finest) if settings.base_level is None else settings.base_level
    # Two short pilots can show a fall by chance, so the last one's size counts too.
    if base == finest and (not measured.shrinking or any(measured.relative_variances[-1:] > 1)):
        variances = ", ".join(f"{variance:.2g}" for variance in measured.relative_variances)
        warn(
            f"The corrections do not shrink enough with the level (their variances are {variances} "
            f"times the posterior's), so the whole budget goes to level {finest} alone. Its "
            "discretisation bias is not estimated; compare fits at two levels to judge it."
        )
    elif settings.finest is None and not measured.bias_is_small:
        warn(f"At level {finest} the estimated bias is still above target_mcse. See `.summary()`.")
    above = [pilot for pilot in pilots if pilot.level > base]
    if base == settings.coarsest:
        return [pilots[0], *above]
    teacher = [pilot for pilot in pilots if pilot.level <= base][-1]
    return [runner.start(base, None, *_NEW_BASE_PILOT, teacher), *above]


def _reach_goal(runner: Runner, levels: list[Level], goal: Goal) -> None:
    for round_ in range(_MOST_ROUNDS + 1):
        measured = _measure(levels, goal)
        if measured.goal_is_met:
            return
        sizes = np.array([level.term.size for level in levels])
        faulty = np.array([level.term.fault is not None for level in levels])
        if round_ == _MOST_ROUNDS or (faulty.any() and round_ >= 2):
            warn(
                "The standard errors did not reach target_mcse. `.levels` shows which level fails."
            )
            return
        # A faulty level's variance is unknown: give it the chance to recover before planning.
        wanted = np.where(faulty, 3 * sizes, sizes) if faulty.any() else measured.wanted_draws()
        _check_memory(levels, wanted)
        _grow(runner, levels, np.minimum(wanted, _MOST_GROWTH * sizes))


def _follow_paper(runner: Runner, levels: list[Level], epsilon: float, exponent: float) -> None:
    wanted = np.array([paper_draws(epsilon, exponent, x.level, levels[-1].level) for x in levels])
    _check_memory(levels, wanted)
    _grow(runner, levels, wanted)


def _grow(runner: Runner, levels: list[Level], totals: np.ndarray) -> None:
    extra = {
        level: math.ceil((total - level.term.size) / runner.chains)
        for level, total in zip(levels, totals, strict=True)
    }
    if draws := {level: count for level, count in extra.items() if count > 0}:
        runner.extend(draws)


def _check_memory(levels: list[Level], totals: np.ndarray) -> None:
    each = [sum(side.draws.nbytes for side in x.term.sides) / x.term.size for x in levels]
    if (size := float(totals @ each)) > _MOST_BYTES:
        raise ValueError(
            f"This target_mcse needs about {totals.sum():.2g} draws, or {size / 1e9:.3g} GB. "
            "Raise it; it is in each parameter's own units."
        )
