"""Observations of V that follow the user's own distribution."""

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ...._numerics.measurements import own
from ...._numerics.measurements.own import OBSERVATION
from ...._numerics.parameters import Tabulated, in_periods
from ...._numerics.state import Path
from ...functions.observation import Observation, tabulated_observation
from . import Measurement, Values


class Own(Measurement):
    numerics = own.Own
    shows_size = False

    def __init__(self, observation: Observation) -> None:
        self._observation = observation

    def check(self, series: pd.Series) -> None:
        """Counts may well be constant."""

    def functions(self, series: pd.Series) -> dict[str, Tabulated]:
        return {OBSERVATION: tabulated_observation(self._observation, series.to_numpy())}

    def automatic_scale(self, series: pd.Series) -> float:
        return 1.0

    def typical_variance(self, series: pd.Series, scale: float) -> float:
        return scale

    def distribution(self, path: Path, p: Values) -> Variable:
        return p[OBSERVATION].function.distribution(path.V, p[OBSERVATION].rows)

    def log_densities(self, path: Path, p: Values, observed: Variable) -> Variable:
        return p[OBSERVATION].function.log_densities(path.V, observed, p[OBSERVATION].rows)

    def draw(self, path: Path, p: Values, rng: np.random.Generator) -> np.ndarray:
        law, alive, data = p[OBSERVATION], np.isfinite(path.V), np.full(path.V.shape, np.nan)
        if len(law.rows) > 1:
            law = in_periods(p, np.nonzero(alive)[-1])[OBSERVATION]
        data[alive] = law.function.draw(path.V[alive], law.rows, rng)
        return data

    def tails(
        self, path: Path, p: Values, value: float, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        # The value counts among the draws, so that no tail is ever empty.
        drawn = np.append(self.draw(path, p, rng), value)
        below, tied, above = np.mean([drawn < value, drawn == value, drawn > value], axis=1)
        return below, tied, above
