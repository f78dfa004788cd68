"""Observations of V that follow the user's own distribution."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ...._numerics.measurements import COLUMN_PARAMETERS, own
from ...._numerics.measurements.own import OBSERVATION
from ...._numerics.parameters import Tabulated, in_periods
from ...._numerics.state import Path
from ...._storage.record import OBSERVATIONS
from ...functions.covariates import Covariates
from ...functions.observation import Observation, tabulated_observation
from . import Measurement, Values


class Own(Measurement):
    """`laws` has the function of each column."""

    numerics = own.Own
    shows_size, has_bounded_support = False, True

    def __init__(self, laws: Mapping[str, Observation]) -> None:
        self._laws, (first, *others) = laws, laws
        self.read_from(first)
        self.companions = tuple(Own({name: laws[name]}) for name in others)
        self._name = _parameter_of(first)
        self.known = {COLUMN_PARAMETERS: tuple(map(_parameter_of, laws))}

    def check(self, series: pd.Series) -> None:
        """Counts may well be constant."""

    def functions(self, data: pd.DataFrame, covariates: Covariates) -> dict[str, Tabulated]:
        return {
            _parameter_of(name): tabulated_observation(law, data[name], covariates)
            for name, law in self._laws.items()
        }

    def automatic_scale(self, series: pd.Series) -> float:
        return 1.0

    def typical_variance(self, series: pd.Series, scale: float) -> float:
        return scale

    def distribution(self, path: Path, p: Values) -> Variable:
        return p[self._name].function.distribution(path.V, p[self._name].rows)

    def log_densities(self, path: Path, p: Values, observed: Variable) -> Variable:
        return p[self._name].function.log_densities(path.V, observed, p[self._name].rows)

    def draw(self, path: Path, p: Values, rng: np.random.Generator) -> np.ndarray:
        law, alive, data = p[self._name], np.isfinite(path.V), np.full(path.V.shape, np.nan)
        if len(law.rows) > 1:
            law = in_periods(p, np.nonzero(alive)[-1])[self._name]
        data[alive] = law.function.draw(path.V[alive], law.rows, rng)
        return data

    def tails(
        self, path: Path, p: Values, value: float, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        # The value counts among the draws, so that no tail is ever empty.
        drawn = np.append(self.draw(path, p, rng), value)
        below, tied, above = np.mean([drawn < value, drawn == value, drawn > value], axis=1)
        return below, tied, above


def _parameter_of(data_name: str) -> str:
    return OBSERVATION + data_name.removeprefix(OBSERVATIONS)
