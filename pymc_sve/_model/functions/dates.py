"""Refusing covariates whose dates are not those of the periods that they would be taken for."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._data.alignment import comparable
from ..._data.series import moment
from ..._support.pymc_internals import index_of

_DATED = ("datetime64", "datetime", "date", "period")


def as_dates(labels: Any) -> pd.DatetimeIndex | None:
    """Of an index or a model's coordinate, if it holds dates."""
    index = pd.Index([] if labels is None else labels)
    if index.inferred_type == "period":
        return index.to_timestamp()
    is_text = index.inferred_type == "string" and index.str.fullmatch(r"\d{4}(-\d\d){1,2}").all()
    return pd.DatetimeIndex(index) if index.inferred_type in _DATED or is_text else None


def check_dates(graphs: Sequence[Variable], periods: pd.Index) -> None:
    """A tensor is taken by position, whatever dates it was made from."""
    model, wanted = pm.Model.get_context(), as_dates(periods)
    for variable in ancestors(graphs):
        dims = model.named_vars_to_dims.get(variable.name) or ()
        for dates in map(as_dates, [index_of(variable), *map(model.coords.get, dims)]):
            if dates is not None and len(dates) == len(periods):
                _check(dates, wanted, repr(variable.name) if variable.name else "A covariate")


def _check(dates: pd.DatetimeIndex, wanted: pd.DatetimeIndex | None, name: str) -> None:
    by_position = "To take its values in the order that they have, pass .to_numpy()."
    if not dates.is_monotonic_increasing:
        raise ValueError(f"{name} does not run oldest first. Use .sort_index(). {by_position}")
    if (
        wanted is not None
        and (differs := (pair := comparable(wanted, dates, name))[0] != pair[1]).any()
    ):
        at = int(differs.argmax())
        raise ValueError(
            f"{name} has {moment(dates[at])} where the model's period is {moment(wanted[at])}. "
            f"Align it, as with .reindex(data.index). {by_position}"
        )
