"""Measurements: how data follow from the path. Each subclasses `Measurement` in its own module."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from ..._numerics import measurements
from ..._numerics.filter import Density
from ..._numerics.scheme import Path
from ..._series import check_varies
from ..domains import Domains
from ..priors import Priors

# Numbers or PyTensor variables, by name.
Values: TypeAlias = Mapping[str, Any]
# Draws one observation for each entry of a path; NaN where that has exploded.
Sampler: TypeAlias = Callable[[Path, Values], np.ndarray]


class Measurement:
    """By default the data are in the units of V, and normal given the path."""

    numerics: ClassVar[type[measurements.Measurement]]
    domains: ClassVar[Domains] = {}
    data_name: ClassVar[str] = "observations"
    shows_size: ClassVar[bool] = True  # whether the data tell how large V is
    shock_absorbers: ClassVar[tuple[str, ...]] = ()  # arguments that make outliers less of a strain

    def check(self, series: pd.Series) -> list[Variable]:
        """Refuse unsuitable data. Give any graphs of the user's that the law depends on."""
        check_varies(series, self.data_name)
        return []

    def check_continuation(self, old: pd.Series, new: pd.Series) -> None:
        """Refuse, or warn of, unsuitable data that follow the fitted ones."""

    def automatic_scale(self, series: pd.Series) -> float:
        return root_mean_square(series)

    def variance_of(self, size: float) -> float:
        """The V that goes with data of this size."""
        return size

    def typical_variance(self, series: pd.Series, scale: float) -> float:
        """The guide's unit. It is the data's, which the priors' scale need not be."""
        return self.variance_of(root_mean_square(series)) or self.variance_of(scale)

    def noises(self, p: Values) -> dict[str, Any]:
        """The values of V that are as large as its parameters; see `Dynamics.noises`."""
        return {}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        """Add the prior of one of the parameters to the current model."""
        raise NotImplementedError

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        """Mean and standard deviation given the path, for arrays and for graphs alike."""
        raise NotImplementedError

    def distribution(self, path: Path, p: Values) -> Variable:
        return pm.Normal.dist(*self.moments(path, p))

    def log_densities(self, path: Path, p: Values, observed: Variable) -> Variable:
        return pm.logp(self.distribution(path, p), observed, warn_rvs=False)

    def noise(self, count: int, p: Values, rng: np.random.Generator) -> np.ndarray:
        """Draws with mean zero and variance one."""
        return rng.standard_normal(count)

    def draw(self, path: Path, p: Values, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            mean, deviation = self.moments(path, p)
            data = mean + deviation * self.noise(len(path.V), p, rng)
        return np.where(np.isfinite(path.V), data, np.nan)

    def bind(self, model: pm.Model) -> "Binding":
        return Binding(self)


class Binding:
    """A measurement in one model, of whose free variables it may use some `variables`."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        self.variables: list[Variable] = []

    def density(self, values: Sequence[Any]) -> Density | None:
        """What replaces the compiled density, for these values of `variables`."""
        return None

    def sampler(self, rng: np.random.Generator) -> Sampler:
        return lambda path, values: self.measurement.draw(path, values, rng)


def root_mean_square(series: pd.Series) -> float:
    return float(np.sqrt((series**2).mean()))
