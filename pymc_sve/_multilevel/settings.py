"""The arguments of sample_multilevel that decide its result, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._support.checks import Seed, one_of, positive_number, whole_number
from .budget import Goal


@dataclass(frozen=True)
class Settings:
    coarsest: int
    finest: int | None
    target_mcse: Goal
    base_level: int | None
    coupling: Literal["mixture", "max"]
    allocation: str
    chains: int

    @property
    def follows_paper(self) -> bool:
        return self.coupling == "max" or self.allocation == "paper"

    @property
    def epsilon(self) -> float | None:
        """The paper's, if its allocation is wanted."""
        goal = self.target_mcse
        return goal if self.allocation == "paper" and isinstance(goal, float) else None


def checked_settings(
    levels: Any, goal: Any, base_level: Any, coupling: Any, allocation: Any, chains: Any
) -> Settings:
    if levels is None and goal is None:
        raise ValueError("Give levels, target_mcse or both, such as levels=range(2, 7).")
    if isinstance(goal, Mapping):
        goal = {name: positive_number(f"target_mcse[{name!r}]", x) for name, x in goal.items()}
    elif goal is not None:
        goal = positive_number("target_mcse", goal)
    coarsest, finest = 0, None
    if levels is not None:
        listed = [
            whole_number("levels", x, 0) for x in (levels if np.iterable(levels) else (0, levels))
        ]
        if not listed:
            raise ValueError("levels is empty. Give the finest level, or a range of levels.")
        coarsest, finest = min(listed), max(listed)
    if base_level is not None:
        coarsest = base_level = whole_number("base_level", base_level, coarsest)
        if finest is not None and base_level > finest:
            raise ValueError(f"base_level must be at most the finest level, {finest}.")
    one_of("coupling", coupling, ("mixture", "max"))
    one_of("allocation", allocation, ("measured", "paper"))
    if allocation == "paper" and not isinstance(goal, float):
        raise ValueError('allocation="paper" needs one number as target_mcse, its epsilon.')
    chains = whole_number("chains", chains, 1)
    return Settings(coarsest, finest, goal, base_level, coupling, allocation, chains)


def entropy_of(seed: Seed) -> int:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("random_seed", seed, 0)
