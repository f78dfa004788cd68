"""Measurements: how data follow from the path. Each subclasses `Measurement` in its own module."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from scipy.special import ndtr

from ...._data.series import check_varies
from ...._numerics import measurements
from ...._numerics.parameters import Parameters, Tabulated
from ...._numerics.state import Path
from ...._storage.record import OBSERVATIONS
from ...._support.remedies import Setting
from ...functions.covariates import Covariates
from ..domains import Domains
from ..priors import Priors
from ..year import Conversions, Year

# Numbers or PyTensor variables, by name.
Values: TypeAlias = Mapping[str, Any]


class Channel:
    """The law of one observed series given the path; by default it is normal."""

    data_name = OBSERVATIONS
    dimension = "observed_time"  # if the series has gaps

    def read_from(self, data_name: str) -> None:
        """Make it one of several columns, or the only one."""
        self.data_name = data_name
        self.dimension += data_name.removeprefix(OBSERVATIONS)

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        """Mean and standard deviation given the path, for arrays and for graphs alike."""
        raise NotImplementedError

    def distribution(self, path: Path, p: Values) -> Variable:
        return pm.Normal.dist(*self.moments(path, p))

    def log_densities(self, path: Path, p: Values, observed: Variable) -> Variable:
        return pm.logp(self.distribution(path, p), observed, warn_rvs=False)

    def noise(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> np.ndarray:
        """Draws with mean zero and variance one."""
        return rng.standard_normal(shape)

    def noise_variances(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> Any:
        """Draws of the variance, given which the `noise` is normal."""
        return 1.0

    def noise_below(self, x: np.ndarray, p: Values) -> np.ndarray:
        """The distribution function of `noise`, which is symmetric."""
        return ndtr(x)

    def draw(self, path: Path, p: Values, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            mean, deviation = self.moments(path, p)
            data = mean + deviation * self.noise(path.V.shape, p, rng)
        return np.where(np.isfinite(path.V), data, np.nan)

    def expectations(self, path: Path, p: Values) -> dict[str, np.ndarray]:
        """The means given the path, by name, of what a backtest predicts further ahead."""
        return {}

    def check_continuation(self, old: pd.Series, new: pd.Series) -> None:
        """Refuse, or warn of, unsuitable data that follow the fitted ones."""


class Measurement(Channel):
    """The main series, which by default is in the units of V, and any `companions`."""

    numerics: ClassVar[type[measurements.Measurement]]
    domains: Domains = {}
    known: Parameters = {}  # what its numerics need besides the parameters
    # Given the path, these are independent of it and of each other.
    companions: tuple[Channel, ...] = ()
    # Whether the main series sums to a log price, which keeps a market's clock and can go stale.
    # It then has losses, annual figures and options.
    moves_price: ClassVar[bool] = False
    has_bounded_support: ClassVar[bool] = False  # whether no state may explain some value
    shows_size: ClassVar[bool] = True  # whether the data tell how large V is
    # The arguments that would make it cope with outliers.
    robust_options: tuple[Setting, ...] = ()
    # The parameters that absorb a known fault of these data, and so are not to be reported.
    distorted: tuple[str, ...] = ()

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (self, *self.companions)

    @property
    def name(self) -> str:
        """In a tracker's file. One that has none cannot be tracked."""
        return ""

    def check(self, series: pd.Series) -> None:
        """Refuse unsuitable data."""
        check_varies(series, self.data_name)

    def check_companions(self, data: pd.DataFrame, defaulted: frozenset[str]) -> None:
        """The same for the other series. `defaulted` parameters have their default priors."""

    def own_move(self, path: Path, p: Values) -> tuple[Any, Any]:
        """The mean and variance of a period's move in the price, where that may be stale."""
        raise NotImplementedError

    def doubt_about(self, data: pd.DataFrame) -> str:
        """Any known fault of these data that would drive a posterior into its prior's tail."""
        return ""

    def automatic_scale(self, series: pd.Series) -> float:
        return root_mean_square(series)

    def variance_of(self, size: float) -> float:
        """The V that goes with data of this size."""
        return size

    def typical_variance(self, series: pd.Series, scale: float) -> float:
        """The proposal's unit. It is the data's, which the priors' scale need not be."""
        return self.variance_of(root_mean_square(series)) or self.variance_of(scale)

    def noises(self, p: Values) -> dict[str, Any]:
        """The values of V that are as large as its parameters; see `Dynamics.noises`."""
        return {}

    def annual(self, year: Year) -> Conversions:
        """How the parameters change with the clock and the data's units."""
        return {}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        """Add the prior of one of the parameters to the current model."""
        raise NotImplementedError

    def needs(self, name: str, data: pd.DataFrame) -> np.ndarray | None:
        """The periods in which a parameter that differs by period matters, if not all."""
        return None

    def functions(self, data: pd.DataFrame, covariates: Covariates) -> dict[str, Tabulated]:
        """Any of the user's, each with the graph of its table."""
        return {}

    def sample(self, path: Path, p: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One observation of each series for each entry of a path; NaN where that has exploded."""
        return {channel.data_name: channel.draw(path, p, rng) for channel in self.channels}

    def tails(
        self, path: Path, p: Values, value: float, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        """The chances of less than, just, and more than this value, over a path's entries."""
        mean, deviation = self.moments(path, p)
        x = (value - mean) / np.maximum(deviation, 1e-150)
        beyond = self.noise_below(-np.abs(x), p)
        below, above = np.where([x < 0, x >= 0], beyond, 1 - beyond).mean(axis=1)
        return below, 0.0, above


def root_mean_square(series: pd.Series) -> float:
    return float(np.sqrt((series**2).mean()))
