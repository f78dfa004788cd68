"""Observations of V at the end of each period, with normal noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ...._numerics.measurements import COLUMN_PARAMETERS, direct
from ...._numerics.state import Path
from ...._storage.record import OBSERVATIONS
from ..domains import POSITIVE
from ..priors import Priors, log_normal
from . import Measurement, Values

_NOISE = POSITIVE._replace(by_period=True)


class Direct(Measurement):
    """`sigmas` names each column's noise. Its default prior goes by any of these `sizes`."""

    numerics = direct.Direct

    def __init__(
        self, sigmas: Mapping[str, str] | None = None, sizes: Mapping[str, float] | None = None
    ) -> None:
        self._sigmas, self._sizes = sigmas or {OBSERVATIONS: "sigma"}, sizes or {}
        first, *others = self._sigmas
        self.read_from(first)
        self.companions = tuple(Direct({name: self._sigmas[name]}) for name in others)
        self.domains = dict.fromkeys(self._sigmas.values(), _NOISE)
        self.known = {COLUMN_PARAMETERS: tuple(self._sigmas.values())}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if priors.wide:
            return log_normal(name, self._sizes.get(name, priors.scale) / 3, 1.5)
        return log_normal(name, priors.scale)

    def needs(self, name: str, data: pd.DataFrame) -> np.ndarray | None:
        columns = [column for column, sigma in self._sigmas.items() if sigma == name]
        return data[columns].notna().any(axis=1).to_numpy()

    def noises(self, p: Values) -> dict[str, Any]:
        return {name: p[name] for name in self.domains}

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        return path.V, p[self._sigmas[self.data_name]]
