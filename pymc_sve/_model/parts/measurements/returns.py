"""Returns, whose variance is the period's integral of V and which share part of its noise."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import stdtr

from ...._data.series import check_returns, check_varies
from ...._data.spacing import check_not_cumulated
from ...._numerics.measurements import returns
from ...._numerics.state import Path
from ...._storage.record import RETURNS
from ...._support.checks import warn
from ...._support.remedies import Setting
from ..domains import FINITE, Domain, Domains, above, below
from ..johnson import Johnson
from ..priors import Priors
from ..year import Conversions, Year
from . import Measurement, Values


class NormalReturns(Measurement):
    numerics: ClassVar[Any] = returns.NormalReturns
    domains: Domains = {
        "rho": Domain("strictly between -1 and 1", above(-1), below(1)),
        "r": FINITE._replace(by_period=True),
    }
    data_name = RETURNS
    is_returns = True
    robust_options: ClassVar[tuple[Setting, ...]] = (Setting("df", None),)

    def check(self, series: pd.Series) -> None:
        check_varies(series, self.data_name)
        check_returns(series, "df" in self.domains)
        check_not_cumulated(series)

    def check_continuation(self, old: pd.Series, new: pd.Series) -> None:
        check_returns(new, "df" in self.domains)
        check_not_cumulated(new)
        if new.count() >= 10 and not 1 / 20 < new.std() / old.std() < 20:
            warn("new_data differs over 20-fold in size from the fitted data. Check its units.")

    def automatic_scale(self, series: pd.Series) -> float:
        return series.std()

    def variance_of(self, size: float) -> float:
        return size**2

    def noises(self, p: Values) -> dict[str, Any]:
        return {"r": p["r"] ** 2}

    def annual(self, year: Year) -> Conversions:
        return {"r": (year.periods * year.unit, "decimal log return a year")}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if name == "r":
            return pm.Normal(name, 0.0, np.float64(priors.scale))
        return Johnson(name, 0.0, 1.5 if priors.wide else 1.0, -1.0, 1.0)

    def own_move(self, path: Path, p: Values) -> tuple[Any, Any]:
        rho = p["rho"] * path.coherence
        return p["r"] + rho * path.leverage, (1 - rho**2) * path.variance

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        mean, variance = self.own_move(path, p)
        if path.unseen is not None:
            mean, variance = mean + path.unseen[..., 0], variance + path.unseen[..., 1]
        return mean, variance**0.5


class StudentReturns(NormalReturns):
    """The part of the noise that V does not share is a Student t, scaled to variance one."""

    numerics = returns.StudentReturns
    robust_options = ()
    domains: Domains = {
        **NormalReturns.domains,
        "df": Domain("above 2, or np.inf for normal returns", above(2), np.inf),
    }

    def default_prior(self, name: str, priors: Priors) -> Variable:
        return Johnson(name, 2.0, 1.0, 2.0) if name == "df" else super().default_prior(name, priors)

    def distribution(self, path: Path, p: Values) -> Variable:
        mean, deviation = self.moments(path, p)
        df = pt.clip(p["df"], above(2), returns.LARGEST_DF)
        return pm.StudentT.dist(df, mu=mean, sigma=deviation * pt.sqrt((df - 2) / df))

    def noise(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> np.ndarray:
        df = min(p["df"], returns.LARGEST_DF)
        return rng.standard_t(df, shape) * np.sqrt((df - 2) / df)

    def noise_variances(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> Any:
        df = min(p["df"], returns.LARGEST_DF)
        return (df - 2) / rng.chisquare(df, shape)

    def noise_below(self, x: np.ndarray, p: Values) -> np.ndarray:
        df = min(p["df"], returns.LARGEST_DF)
        return stdtr(df, x * np.sqrt(df / (df - 2)))


def returns_with(df: Any) -> NormalReturns:
    """The measurement that a `df` argument asks for."""
    is_normal = isinstance(df, float | np.floating) and df == np.inf
    return NormalReturns() if is_normal else StudentReturns()
