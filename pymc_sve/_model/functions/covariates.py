"""Aligning the values in a user's expressions with the rows of the model, by their index."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._data.regressor_rows import Times
from ..._support.pymc_internals import index_of
from .graphs import is_random, rebuilt, registered, typical_values

_DATED = ("datetime64", "datetime", "date", "period")


def as_dates(labels: Any) -> pd.DatetimeIndex | None:
    """Of an index or a model's coordinate, if it holds dates."""
    index = pd.Index([] if labels is None else labels)
    if index.inferred_type == "period":
        return index.to_timestamp()
    is_text = index.inferred_type == "string" and index.str.fullmatch(r"\d{4}(-\d\d){1,2}").all()
    return pd.DatetimeIndex(index) if index.inferred_type in _DATED or is_text else None


def aligned_name(variable: Variable) -> str | None:
    """That of the variable whose aligned rows this is."""
    return getattr(variable.tag, "sve_aligned", None)


class Covariates:
    """A tensor with no index has a value for each row of the data, or for each of the model's."""

    def __init__(self, times: Times) -> None:
        self.times, self.periods = times, len(times.index)
        self._aligned: dict[Variable, Variable] = {}

    @classmethod
    def by_position(cls, periods: int) -> "Covariates":
        return cls(Times(pd.RangeIndex(periods), labelled=False))

    def length_among(self, tensors: Sequence[Variable]) -> int:
        """That of their time axis, as they stand."""
        lengths = {length for example in typical_values(tensors) for length in example.shape}
        known = {len(labels) for x in ancestors(tensors) for labels in _labels_of(x).values()}
        known |= set() if self.times.given is None else {len(self.times.given)}
        return (
            self.periods if self.periods in lengths else max(lengths & known, default=self.periods)
        )

    def aligned(self, tensor: Variable, length: int, needed: np.ndarray | None = None) -> Variable:
        """Its time axis has this `length`. Rows that are not `needed` may lack a value."""
        needed, new = self.times.needed if needed is None else needed, {}
        for source, axis in _sources(tensor, length).items() if length > 1 else ():
            name = repr(source.name) if source.name else "A covariate"
            if (labels := self._labels(_labels_of(source).get(axis), length, name)) is None:
                continue
            rows = self.times.find(labels, needed, name)
            if not np.array_equal(rows, np.arange(length)):
                new[source] = self._aligned.setdefault(source, pt.take(source, rows, axis=axis))
                new[source].tag.sve_aligned = source.name
        return rebuilt([tensor], new)[0]

    def _labels(self, own: pd.Index | None, length: int, name: str) -> pd.Index | None:
        """Those to align it by, if any."""
        index, given = self.times.index, self.times.given
        counts = (len(index), len(index if given is None else given))
        if own is not None and self.times.labelled and _is_dated(own) == _is_dated(index):
            is_plain = any(x.equals(pd.RangeIndex(len(x))) for x in (own, index))
            if not (is_plain and length in counts):
                return own
        if own is not None and _is_dated(own) and not own.is_monotonic_increasing:
            raise ValueError(
                f"{name} does not run oldest first, and the data have no dates to align it by. "
                "Use .sort_index(), or pass .to_numpy() to take its values by position."
            )
        return given if counts[0] != length == counts[1] else None


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex)


def _labels_of(variable: Variable) -> dict[int, pd.Index]:
    """By axis: the times of the pandas object that it was made from, or the dates of its dims."""
    model = pm.Model.get_context(error_if_none=False)
    dims = (model.named_vars_to_dims.get(variable.name) or ()) if model else ()
    found = {axis: as_dates(model.coords.get(dim)) for axis, dim in enumerate(dims)}
    if (index := index_of(variable)) is not None:
        found[0] = index if index.dtype.kind in "iufm" else as_dates(index)
    return {axis: labels for axis, labels in found.items() if labels is not None}


def _sources(tensor: Variable, length: int) -> dict[Variable, int]:
    """Where an axis of this length enters the graph, and which axis it is there."""
    known = registered()
    arrays = [
        x
        for x in ancestors([tensor], blockers=known)
        if isinstance(x.type, pt.TensorType) and x.ndim
    ]
    pairs = zip(arrays, typical_values(arrays), strict=True) if arrays else ()
    axes = {x: example.shape.index(length) for x, example in pairs if length in example.shape}
    found, waiting, seen = {}, [tensor], {tensor}
    while waiting:
        if (x := waiting.pop()) not in axes:
            continue
        inputs = {y for y in x.owner.inputs if y in axes} if x.owner else set()
        labelled = [axis for axis, labels in _labels_of(x).items() if len(labels) == length]
        if labelled or is_random(x) or not inputs:
            found[x] = labelled[0] if labelled else axes[x]
        else:
            waiting += inputs - seen
            seen |= inputs
    return found
