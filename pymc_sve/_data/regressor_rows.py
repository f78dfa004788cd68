"""Finding the rows of a user's table of regressors that belong to some periods."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from .._support.checks import warn
from .alignment import comparable, is_labelled, positions
from .follows import check_follows, next_rows
from .series import as_series, label, moment
from .spacing import Spacing

# Percent and decimals differ a hundredfold. Real series seldom move a tenth as far.
_OTHER_UNITS = 10.0
_FAR_OUTSIDE = 3.0  # in widths of the fitted range


class Times(NamedTuple):
    """A model's periods. If its data came with labels, so may what is aligned with them."""

    index: pd.Index
    labelled: bool
    given: pd.Index | None = None  # the data's own labels, where the periods differ from those
    is_uneven: bool = False

    @property
    def needed(self) -> np.ndarray:
        """The rows that need a covariate's value. One that only splits an uneven gap does not."""
        return (
            self.index.isin(self.given)
            if self.is_uneven and self.given is not None
            else np.ones(len(self.index), bool)
        )

    def find(self, labels: pd.Index, needed: np.ndarray, name: str) -> np.ndarray:
        """Each row's place among the labels. One that is not `needed` may take the next row's."""
        given = self.index if self.given is None else self.given
        if labels.is_unique:
            ours, theirs = comparable(self.index, labels, name)
            found = theirs.get_indexer(ours)
        elif labels.equals(given):
            is_given = self.index.isin(given)
            found = np.where(is_given, is_given.cumsum() - 1, -1)
        else:
            raise ValueError(f"{name} has a repeated label. Keep one value for each.")
        if len(missing := np.flatnonzero(needed & (found < 0))):
            raise ValueError(
                f"{name} has no value in {len(missing)} period(s), starting with "
                f"{label(self.index, int(missing[0]))}. Give it one for each, or pass .to_numpy() "
                f"to take its values by position.{self.note}"
            )
        return pd.Series(found).where(found >= 0).bfill().ffill().to_numpy(int)

    def rows(self, data: Any, argument: str) -> pd.DataFrame:
        return self._aligned(as_frame(data, argument), is_labelled(data), argument)

    def rows_following(
        self, frame: pd.DataFrame, has_labels: bool, fitted: pd.Index, argument: str
    ) -> pd.DataFrame:
        """For periods that come after the `fitted` ones."""
        if not self.labelled and isinstance(frame.index, pd.DatetimeIndex):
            return rows_after(frame, fitted, len(self.index), argument)
        return self._aligned(frame, has_labels, argument)

    def _aligned(
        self, frame: pd.DataFrame, has_labels: bool, argument: str, needed: np.ndarray | None = None
    ) -> pd.DataFrame:
        by_label, needed = self.labelled and has_labels, self.needed if needed is None else needed
        if self.given is not None and not has_labels and len(frame) == len(self.given):
            frame, by_label = frame.set_axis(self.given), self.labelled or self.is_uneven
        if self.is_uneven or not needed.all():
            frame = frame.iloc[self.find(frame.index, needed, argument)] if by_label else frame
            frame, by_label = frame.reset_index(drop=True), False
            if len(frame) == len(needed):
                frame = frame.fillna(frame.bfill().ffill()[~needed])
        return aligned_rows(frame, self.index, by_label, argument, self.note)

    @property
    def note(self) -> str:
        """For an error, on why the periods are not the data's rows."""
        if self.given is None:
            return ""
        return (
            f" The {len(self.given)} values make {len(self.index)} periods: the time that they "
            "skip counts, and a day on which a market is regularly shut does not."
        )

    def column(self, data: Any, argument: str, needed: np.ndarray | None = None) -> np.ndarray:
        rows = self._aligned(as_frame(data, argument), is_labelled(data), argument, needed)
        return rows.squeeze(axis=1).to_numpy()


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, Variable | str) or not (
        isinstance(data, Mapping) or np.ndim(data) in (1, 2)
    ):
        raise TypeError(f"{argument} must be a DataFrame of numbers, not {type(data).__name__}.")
    frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    if frame.empty:
        raise ValueError(f"{argument} is empty. Check the rows and columns that you selected.")
    if frame.columns.has_duplicates:
        raise ValueError(f"{argument} repeats a name: {list(frame.columns)}. Rename one.")
    return frame


def _numbers(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Floats, oldest first."""
    columns = {}
    for column, values in frame.items():
        name = f"The column {column!r} of {argument}"
        if isinstance(values.dtype, pd.CategoricalDtype):
            raise TypeError(f"{name} is categorical. Use pd.get_dummies(..., drop_first=True).")
        # Infinities and gaps matter only in the periods that are used.
        columns[column] = as_series(values.replace([np.inf, -np.inf], np.nan), name, True)
    return pd.DataFrame(columns)


def aligned_rows(
    frame: pd.DataFrame, times: pd.Index, by_label: bool, argument: str, note: str = ""
) -> pd.DataFrame:
    frame = _numbers(frame if by_label else frame.reset_index(drop=True), argument)
    found = positions(times, frame.index if by_label else len(frame), argument)
    aligned = frame.iloc[found].set_axis(times)
    aligned.iloc[found < 0] = np.nan
    if len(gaps := np.flatnonzero(aligned.isna().any(axis=1))):
        raise ValueError(
            f"The column(s) {list(aligned.columns[aligned.isna().any()])} of {argument} have no "
            f"finite value in {len(gaps)} period(s), starting with {label(times, int(gaps[0]))}. "
            f"Fill them, as with .ffill(), or leave those periods out.{note}"
        )
    return aligned


def rows_after(frame: pd.DataFrame, times: pd.Index, count: int, argument: str) -> pd.DataFrame:
    """For the periods that follow `times`. The table may hold those too, and finer rows between.

    Without dates, its length shows whether it holds the fitted periods.
    """
    frame = _numbers(frame, argument)
    dated = [isinstance(index, pd.DatetimeIndex) for index in (times, frame.index)]
    end, fault = label(times, len(times) - 1), None
    if all(dated) or (not any(dated) and len(frame) != count):
        ours, theirs = comparable(times, frame.index, argument)
        frame, theirs = frame[theirs > ours[-1]], theirs[theirs > ours[-1]]
        if all(dated):
            rows = next_rows(ours, theirs, count)
            frame, theirs = frame.iloc[rows], theirs[rows]
        if len(frame) >= count:
            fault = _break_in(ours, theirs, count, argument)
    elif len(frame) > count:
        frame = frame[:0]
    if fault:
        raise ValueError(
            f"{fault} Pass one row for each period that follows {end}. To use these rows as they "
            "are, pass their values as an array."
        )
    if len(frame) < count:
        raise ValueError(
            f"{argument} has {len(frame)} row(s) known to follow the fitted data, which end at "
            f"{end}, and the horizon is {count}. Pass one row for each period ahead."
        )
    return aligned_rows(frame[:count], frame.index[:count], False, argument)


def _break_in(old: pd.Index, new: pd.Index, count: int, argument: str) -> str | None:
    """Why the first `count` of the `new` labels are not those of the next periods."""
    joined = old.append(new[:count])
    if isinstance(old, pd.DatetimeIndex):
        if fault := check_follows(old, new, argument):
            return fault
        is_hole = Spacing.of(joined).is_hole.to_numpy()[-count:]
    else:
        steps = np.diff(joined)
        is_hole = steps[-count:] > 1.5 * steps[: max(len(old) - 1, 1)].max()
    if is_hole.any():
        return f"{argument} skips periods before {moment(new[int(is_hole.argmax())])}."
    return None


def check_units(fitted: np.ndarray, later: np.ndarray, name: str) -> None:
    """Of one column. Its coefficient holds only for values like those that it was fitted to."""
    if not np.ptp(fitted):  # A rare dummy may not be among the values that a tracker keeps.
        return
    sizes, later_sizes = (
        np.abs(x[np.abs(x) > 1e-9 * np.abs(fitted).max()]) for x in (fitted, later)
    )
    ranges = (
        f"{name} runs from {later.min():.3g} to {later.max():.3g}, but was fitted from "
        f"{fitted.min():.3g} to {fitted.max():.3g}."
    )
    if len(later_sizes) and np.median(later_sizes) > _OTHER_UNITS * sizes.max():
        raise ValueError(f"{ranges} Pass it in the fitted units, such as decimals for percent.")
    # So many values of the fitted kind would all lie below this quantile once in a thousand times.
    small = np.quantile(sizes, min(0.001 ** (1 / max(len(later_sizes), 1)), 0.5))
    beyond = max(later.max() - fitted.max(), fitted.min() - later.min())
    if (
        beyond > _FAR_OUTSIDE * np.ptp(fitted)
        or 0 < later_sizes.max(initial=0) < small / _OTHER_UNITS
    ):
        warn(f"{ranges} Check its units. If they are right, its effect is extrapolated.")
