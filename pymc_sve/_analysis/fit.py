"""A result of sampling, matched with the model that it came from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm
import xarray as xr

from .._data.regressor_rows import Times
from .._model.graph.old_defaults import advice_on_old_defaults
from .._model.graph.structure import Structure
from .._model.graph.target import target_at
from .._model.problem import Problem
from .._multilevel.posterior import MultilevelPosterior
from .._multilevel.terms import Term
from .._numerics.parameters import Parameters
from .._storage.record import describe_side, read_record, read_side
from .._support.checks import Seed
from .._support.compat import Trace, group
from .._support.results import require, spread
from .future import check_past_stays, with_future

RESAMPLED_DRAWS = 4000
BAND = (0.025, 0.5, 0.975)


def posterior_terms(result: Trace | MultilevelPosterior) -> list[Term]:
    """The terms of a multilevel result; an ordinary trace is a single term."""
    if isinstance(result, MultilevelPosterior):
        return result._terms
    _refuse_coupled(result)
    return [Term(result)]


def _refuse_coupled(trace: Trace) -> None:
    if read_record(trace).coupling:
        raise ValueError(
            "This is a coupled trace, whose draws are not a posterior. Pass it to combine_levels "
            "with the other levels' traces, and use the result."
        )


class Settings(Protocol):
    """Turns a draw into the filter's parameters. A model's `Structure` is one."""

    @property
    def problem(self) -> Problem: ...
    @property
    def free_names(self) -> list[str]: ...
    def setting(self, values: Mapping[str, Any]) -> Parameters: ...


class Draws(ABC):
    """Equally weighted posterior `draws`, with the `structure` of the model at their level."""

    draws: xr.Dataset
    structure: Settings
    rng: np.random.Generator

    def require(self, names: list[str]) -> None:
        require(self.draws, names)

    def spread(self, count: int, names: list[str] | None = None) -> list[dict[str, np.ndarray]]:
        """Up to `count` draws, evenly spread, by default of what the filter needs."""
        return spread(self.draws, count, self.structure.free_names if names is None else names)

    @abstractmethod
    def with_future(self, future: Any, count: int) -> Settings:
        """The structure over so many more periods."""

    @abstractmethod
    def past_bands(self, name: str, periods: slice) -> np.ndarray | None:
        """A variable's `BAND` by (quantile, period), if it is known."""


class Carried(ABC):
    """A fit that has been carried past its data."""

    @abstractmethod
    def _latest_draws(self, rng: np.random.Generator) -> Draws: ...


def latest_draws(result: Any, model: pm.Model | None, random_seed: Seed) -> Draws:
    """For an analysis that starts from the end of the data, and so can take a tracker."""
    if isinstance(result, Carried):
        return result._latest_draws(np.random.default_rng(random_seed))
    return Fit(result, model, random_seed)


class Fit(Draws):
    """`result` is a trace, a multilevel result, or the Dataset that `expectation` passes on."""

    structure: Structure

    def __init__(self, result: Any, model: pm.Model | None, random_seed: Seed) -> None:
        self.rng = np.random.default_rng(random_seed)
        is_multilevel = isinstance(result, MultilevelPosterior)
        if is_multilevel:
            model = result._model if model is None else model
            length = -(-RESAMPLED_DRAWS // result._terms[-1].shape[0])
            result = result.resample(length, random_seed=self.rng)
        is_side = isinstance(result, xr.Dataset)
        self.draws = result if is_side else _posterior_draws(result)
        level, identity = read_side(self.draws)

        own = Structure(model)
        # A multilevel result has many models, and any of them will do.
        same_level = is_multilevel or is_side or own.problem.grid.level == level
        self.target = target_at(own.model, level)
        self.structure = structure = self.target.structure
        if advice := advice_on_old_defaults(self.target, identity):
            raise ValueError(f"The trace {advice}")
        if difference := identity.difference(self.target.identity) or (
            "" if same_level else "levels"
        ):
            raise ValueError(
                f"The trace comes from another model: they have different {difference}. Pass the "
                "model that was sampled, or one built in the same way."
            )
        self.require(structure.free_names)

    def with_future(self, future: Any, count: int, times: Times | None = None) -> Structure:
        """The periods are a backtest's if they have `times`."""
        extended = with_future(self.structure, future, count, times)
        if extended is not self.structure:
            self.require(extended.free_names)
            names = list({*extended.free_names, *self.structure.free_names})
            check_past_stays(self.structure, extended, self.spread(2, names))
        return extended

    def past_bands(self, name: str, periods: slice) -> np.ndarray | None:
        if name not in self.draws:
            return None
        return self.draws[name].isel(time=periods).quantile(BAND, ("chain", "draw")).to_numpy()


def _posterior_draws(trace: Trace) -> xr.Dataset:
    _refuse_coupled(trace)
    record = read_record(trace)
    attributes = describe_side(record.level, record.level, record.identity)
    return group(trace, "posterior").assign_attrs(attributes)
