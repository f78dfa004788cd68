"""Multilevel sampling in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import loky
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from .._model.graph.old_defaults import advice_on_old_defaults
from .._model.graph.target import Target
from .._sampler.checks.artefacts import check_posterior
from .._storage.directory import Directory, stored_identity
from .._storage.plan import Plan
from .._storage.record import sample_stats
from .._support.checks import Seed, warn
from .._support.compat import group
from .._support.workers import Workers
from .budget import Goal
from .paper_allocation import paper_finest_level
from .planner import Planner
from .posterior import MultilevelPosterior, combine_levels
from .runner import Runner
from .settings import Settings, checked_settings, entropy_of
from .tasks import Build, checked_structure


def sample_multilevel(
    build: Build,
    *,
    levels: int | Sequence[int] | None = None,
    target_mcse: Goal = None,
    base_level: int | None = None,
    coupling: Literal["mixture", "max"] = "mixture",
    allocation: Literal["measured", "paper"] = "measured",
    chains: int = 2,
    executor: Any = None,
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
        The plan and finished tasks are saved here. The same call later does only what is missing.
    """
    settings = checked_settings(levels, target_mcse, base_level, coupling, allocation, chains)
    if not callable(build):
        raise TypeError("build must be a function of (level, coupling) that returns a pm.Model.")
    structure = checked_structure(build, settings.coarsest, None)
    target = Target(structure)
    _check_model(target, settings)
    finest, epsilon = settings.finest, settings.epsilon
    exponent = _kernel_exponent(target) if epsilon else np.nan
    if finest is None and epsilon:
        finest = max(paper_finest_level(epsilon, exponent), settings.coarsest)
    if finest != settings.coarsest:
        checked_structure(build, finest or settings.coarsest + 1, coupling)

    plan, entropy, store = Plan(weighted=not settings.follows_paper), entropy_of(random_seed), None
    if directory is not None:
        if (stored := stored_identity(directory)) and (
            advice := advice_on_old_defaults(target, stored)
        ):
            raise ValueError(f"The run in {directory} {advice}")
        store = Directory(
            directory, target.identity, asdict(settings), plan, entropy, random_seed is None
        )
        plan, entropy = store.plan, store.entropy
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    progress = Progress(*columns, console=Console(stderr=True), disable=not progressbar)
    # More local processes than chains would only compile and wait.
    with Workers(executor, min(settings.chains, loky.cpu_count())) as workers, progress:
        runner = Runner(build, target.identity, settings, entropy, workers, store, progress)
        periods = structure.problem.grid.periods
        _carry_out(
            plan, Planner(plan, runner.levels, settings, finest, periods, exponent), runner, store
        )
    used = [runner.levels[key] for key in plan.used or ()]
    for message in plan.warnings:
        warn(message)
    for level in used:
        for message in dict.fromkeys(level.warnings):
            warn(f"Level {level.level}: {message}")
    base = (
        Target(checked_structure(build, used[0].level, None))
        if used[0].level != settings.coarsest
        else target
    )
    trace = used[0].term.trace
    for finding in check_posterior(base, group(trace, "posterior"), sample_stats(trace)).values():
        if finding.warning:
            warn(f"Level {used[0].level}: {finding.warning}")
    result = combine_levels([level.term.trace for level in used])
    result._model = structure.model
    return result


def _carry_out(plan: Plan, planner: Planner, runner: Runner, store: Directory | None) -> None:
    """Catch up with what is decided already. Then decide, store the decision, and act, in turn."""
    for decided in plan.batches:
        runner.run(decided)
    if plan.used is not None:
        return
    while batch := planner.next_batch():
        plan.batches.append(batch)
        if store:
            store.save_plan()
        runner.run(batch)
    # An earlier format that needed no work is left as it was.
    if store and store.is_current:
        store.save_plan()


def _check_model(target: Target, settings: Settings) -> None:
    if target.held:
        raise ValueError(
            f"sample_multilevel cannot move {[rv.name for rv in target.held]}. Remove them, or "
            "call pm.sample at each level and pass the traces to combine_levels."
        )
    known = {*target.structure.free_names, *(rv.name for rv in target.moved)}
    known = known or {target.structure.problem.dynamics.reports[-1]}
    goal = settings.target_mcse
    if isinstance(goal, Mapping) and not (goal and goal.keys() <= known):
        raise ValueError(f"target_mcse names {list(goal)}, but the parameters are {sorted(known)}.")


def _kernel_exponent(target: Target) -> float:
    setting = target.evaluate(target.position(target.structure.model.initial_point(0)))[1]
    if setting is None:
        raise ValueError("The model's initial point has no prior density. Check the priors.")
    return target.structure.problem.kernel_exponent(setting)
