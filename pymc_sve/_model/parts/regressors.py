"""The user's tables of regressors, as a part of a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from ..._data.alignment import comparable, is_labelled
from ..._data.regressor_rows import Times, as_frame, check_units, rows_after
from ..._data.series import label
from ..._numerics.filter.regressors import Design, Regression
from ..._numerics.parameters import in_periods
from ..._numerics.state import Path
from ..._storage.record import named
from .domains import FINITE, Domains
from .priors import Priors

# A priori, how far a column's standard deviation moves the log variance, or the mean over `scale`.
_PRIOR_EFFECT = 0.5
_COLLINEAR = 1e-4  # the share of a column's standard deviation that the others leave


@dataclass(frozen=True, eq=False)
class Table:
    """One argument's columns, about their means over the fitted periods."""

    role: str  # "mean" or "variance"
    columns: tuple[Any, ...]
    centres: np.ndarray
    deviations: np.ndarray
    values: np.ndarray  # (periods, columns)

    @property
    def argument(self) -> str:
        return f"{self.role}_regressors"

    @property
    def design(self) -> Design:
        return Design(tuple(named(self.role, column) for column in self.columns), self.values)

    @classmethod
    def empty(cls, role: str, periods: int) -> "Table":
        return cls(role, (), np.zeros(0), np.zeros(0), np.zeros((periods, 0)))

    @classmethod
    def of(cls, role: str, data: Any, times: Times) -> "Table":
        if data is None:
            return cls.empty(role, len(times.index))
        frame = times.rows(data, f"{role}_regressors")
        values = frame.to_numpy()
        centres = values.mean(axis=0)
        table = cls(role, tuple(frame), centres, values.std(axis=0), values - centres)
        table._check()
        return table

    def _check(self) -> None:
        names = self.design.coefficients
        if len(set(names)) < len(names):
            raise ValueError(f"{self.argument} repeats a name: {list(self.columns)}. Rename one.")
        is_constant = self.deviations <= 1e-12 * np.abs(self.centres)
        if constant := [c for c, flat in zip(self.columns, is_constant, strict=True) if flat]:
            raise ValueError(
                f"The column(s) {constant} of {self.argument} are constant over the fitted "
                "periods, and the model has its own intercept. Drop them."
            )
        standard = self.values / self.deviations / math.sqrt(len(self.values))
        sizes, axes = np.linalg.eigh(standard.T @ standard)
        if sizes[0] < _COLLINEAR**2:
            tied = [c for c, x in zip(self.columns, axes[:, 0], strict=True) if abs(x) > 0.01]
            raise ValueError(
                f"The columns {tied} of {self.argument} are collinear: one follows from the others "
                "and a constant. Drop one; for dummies, use pd.get_dummies(..., drop_first=True)."
            )

    def future(self, data: Any, periods: str) -> pd.DataFrame | None:
        """`data` with the fitted columns, in order. `periods` says what they are wanted for."""
        if data is None and self.columns:
            raise ValueError(
                f"The model has the {self.argument} {list(self.columns)}, so it needs their values "
                f"in {periods}. Pass them as {self.argument}=..."
            )
        if data is None:
            return None
        if not self.columns:
            raise ValueError(f"The model has no {self.argument}. Leave the argument out.")
        frame = as_frame(data, self.argument)
        is_unnamed = not isinstance(data, pd.DataFrame) and getattr(data, "name", None) is None
        if is_unnamed and frame.shape[1] == len(self.columns):
            return frame.set_axis(self.columns, axis=1)
        if missing := [column for column in self.columns if column not in frame]:
            raise ValueError(
                f"{self.argument} lacks the column(s) {missing}, which the model was fitted with. "
                "Add them; a dummy that is never on is all zeros."
            )
        return frame[list(self.columns)]

    def over(self, frame: pd.DataFrame | None, periods: int) -> "Table":
        """Over later periods."""
        if frame is None:
            return replace(self, values=np.zeros((periods, 0)))
        for (column, later), fitted in zip(
            frame.items(), (self.values + self.centres).T, strict=True
        ):
            check_units(fitted, later.to_numpy(), f"The column {column!r} of {self.argument}")
        return replace(self, values=frame.to_numpy() - self.centres)


@dataclass(frozen=True, eq=False)
class Regressors:
    """Each column has a coefficient, named as in `mean_monday` or `variance_vix`."""

    tables: tuple[Table, Table]

    @classmethod
    def of(cls, mean: Any, variance: Any, times: Times) -> "Regressors":
        return cls((Table.of("mean", mean, times), Table.of("variance", variance, times)))

    def arguments(self, coefficients: Any) -> dict[str, Any]:
        """Each coefficient's, from the user's `coefficients`. A column's name will do too."""
        arguments: dict[str, Any] = dict.fromkeys(self.domains)
        if coefficients is not None and not isinstance(coefficients, Mapping):
            raise TypeError('coefficients must be a dict, such as {"mean_x": pm.Normal("slope")}.')
        columns = [column for table in self.tables for column in table.columns]
        aliases = {c: n for c, n in zip(columns, arguments, strict=True) if columns.count(c) == 1}
        for key, prior in (coefficients or {}).items():
            if (name := key if key in arguments else aliases.get(key)) is None:
                raise ValueError(
                    f"coefficients names {key!r}, but the regressors' coefficients are "
                    f"{list(arguments)}. Use one of those, or add the column to the regressors."
                )
            arguments[name] = prior
        return arguments

    @property
    def numerics(self) -> Regression | None:
        return Regression(*(table.design for table in self.tables)) if self.domains else None

    @property
    def domains(self) -> Domains:
        return {name: FINITE for table in self.tables for name in table.design.coefficients}

    @property
    def columns(self) -> list[np.ndarray]:
        return [column for table in self.tables for column in table.values.T]

    def default_prior(self, name: str, priors: Priors) -> Variable:
        mean, variance = self.tables
        units = np.append(priors.scale / mean.deviations, 1 / variance.deviations)
        return pm.Normal(name, 0.0, _PRIOR_EFFECT * units[list(self.domains).index(name)])

    def applied(self, path: Path, p: Mapping[str, Any]) -> tuple[Path, Mapping[str, Any]]:
        """The path and the parameters as the data see them, for arrays and for graphs alike."""
        mean, variance = (
            [p[name] * column for name, column in zip(design[0], design[1].T, strict=True)]
            for design in (table.design for table in self.tables)
        )
        if variance:
            root = np.exp(sum(variance) / 2)
            path = path._replace(leverage=path.leverage * root, variance=path.variance * root**2)
        return path, {**p, "r": p["r"] + sum(mean)} if mean else p

    def applied_in(
        self, periods: Any, states: Path, p: Mapping[str, Any]
    ) -> tuple[Path, Mapping[str, Any]]:
        """The same for many states of these periods. Several periods are the last axis."""
        p = in_periods(p, periods)
        if not any(table.columns for table in self.tables):
            return states, p
        return self.part(periods).applied(states, p)

    def without_means(self) -> "Regressors":
        mean, variance = self.tables
        return Regressors((Table.empty(mean.role, len(mean.values)), variance))

    def part(self, periods: Any) -> "Regressors":
        mean, variance = (replace(t, values=t.values[periods]) for t in self.tables)
        return Regressors((mean, variance))

    def continued(self, given: tuple[Any, Any], fitted: pd.Index, times: Times) -> "Regressors":
        """Over the `fitted` periods, and then these later ones."""
        tables = []
        for table, data in zip(self.tables, given, strict=True):
            frame = table.future(data, "the periods of new_data")
            if frame is not None:
                frame = times.rows_following(frame, is_labelled(data), fitted, table.argument)
            later = table.over(frame, len(times.index)).values
            tables.append(replace(table, values=np.vstack([table.values, later])))
        return Regressors((tables[0], tables[1]))

    def ahead(
        self, given: tuple[Any, Any], fitted: pd.Index, horizon: int
    ) -> tuple["Regressors", pd.DatetimeIndex | None]:
        """Over the periods of a forecast alone; and their dates, if a table has them."""
        tables, dates = [], []
        for table, data in zip(self.tables, given, strict=True):
            frame = table.future(data, f"the {horizon} period(s) ahead")
            if frame is not None:
                frame = rows_after(frame, fitted, horizon, table.argument)
                dates += [frame.index] if isinstance(frame.index, pd.DatetimeIndex) else []
            tables.append(table.over(frame, horizon))
        if len(dates) > 1:
            apart = np.not_equal(*comparable(dates[0], dates[1], "mean_regressors"))
            if apart.any():
                raise ValueError(
                    "mean_regressors and variance_regressors give the periods ahead different "
                    f"dates, from {label(dates[0], int(apart.argmax()))}. Give both the same rows."
                )
        return Regressors((tables[0], tables[1])), dates[0] if dates else None
