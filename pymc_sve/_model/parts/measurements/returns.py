"""Returns, whose variance is the period's integral of V and which share part of its noise."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from ...._data.series import check_returns, check_varies
from ...._data.spacing import check_not_cumulated
from ...._numerics.measurements import returns
from ...._numerics.measurements.tails import TAILS
from ...._numerics.state import Path
from ...._storage.record import RETURNS
from ...._support.checks import warn
from ..domains import FINITE, Domain, Domains, above, below
from ..johnson import Johnson
from ..priors import Priors
from ..year import Conversions, Year
from . import Measurement, Values
from .tails import Tails

_DOMAINS: Domains = {
    "rho": Domain("strictly between -1 and 1", above(-1), below(1)),
    "r": FINITE._replace(by_period=True),
}


class Returns(Measurement):
    numerics: ClassVar[Any] = returns.Returns
    data_name = RETURNS
    moves_price = True

    def __init__(self, tails: Tails) -> None:
        self.tail_law = tails
        self.known = {TAILS: tails.numerics}
        self.robust_options = tails.heavier
        self.domains = {**_DOMAINS, **tails.domains}

    @property
    def name(self) -> str:
        return self.tail_law.name

    def check(self, series: pd.Series) -> None:
        check_varies(series, self.data_name)
        check_returns(series, not self.robust_options)
        check_not_cumulated(series)

    def check_continuation(self, old: pd.Series, new: pd.Series) -> None:
        check_returns(new, not self.robust_options)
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
        if name == "rho":
            return Johnson(name, 0.0, 1.5 if priors.wide else 1.0, -1.0, 1.0)
        return self.tail_law.default_prior(name, priors)

    def own_move(self, path: Path, p: Values) -> tuple[Any, Any]:
        rho = p["rho"] * path.coherence
        return p["r"] + rho * path.leverage, (1 - rho**2) * path.variance

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        mean, variance = self.own_move(path, p)
        if path.unseen is not None:
            mean, variance = mean + path.unseen[..., 0], variance + path.unseen[..., 1]
        return mean, variance**0.5

    def distribution(self, path: Path, p: Values) -> Variable:
        return self.tail_law.distribution(*self.moments(path, p), p)

    def noise(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> np.ndarray:
        return self.tail_law.draws(shape, p, rng)

    def noise_variances(self, shape: tuple[int, ...], p: Values, rng: np.random.Generator) -> Any:
        return self.tail_law.variances(shape, p, rng)

    def noise_below(self, x: np.ndarray, p: Values) -> np.ndarray:
        return self.tail_law.below(x, p)
