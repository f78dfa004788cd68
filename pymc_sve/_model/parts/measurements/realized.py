"""Returns beside a measure of each period's variance, such as realised variance or a range."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from ...._data.measure_checks import check_measure, doubt_of_smoothing
from ...._numerics.measurements import realized
from ...._numerics.state import Path
from ...._support.checks import warn
from ..domains import FINITE, POSITIVE, Domains
from ..priors import Priors, log_normal
from . import Channel, Values
from .returns import Returns
from .tails import Tails

_DOMAINS: Domains = {"realized_bias": FINITE, "realized_sd": POSITIVE}
_WITH_A_MEASURE = " with a measure"


class _Measure(Channel):
    data_name = "realized"
    dimension = "realized_time"

    def moments(self, path: Path, p: Values) -> tuple[Any, Any]:
        """Of its logarithm."""
        return p["realized_bias"] + np.log(path.variance), p["realized_sd"]

    def distribution(self, path: Path, p: Values) -> Variable:
        return pm.LogNormal.dist(*self.moments(path, p))

    def draw(self, path: Path, p: Values, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(super().draw(path, p, rng))

    def expectations(self, path: Path, p: Values) -> dict[str, np.ndarray]:
        centre, spread = self.moments(path, p)
        return {"realized": np.exp(centre + spread**2 / 2), "log_realized": centre}

    def check_continuation(self, old: pd.Series, new: pd.Series) -> None:
        if abs(np.log(new.median() / old.median())) > np.log(150):
            warn("realized differs over 150-fold in size from the fitted measure. Check its units.")


class Realized(Returns):
    numerics: ClassVar[Any] = realized.Realized
    companions = (_Measure(),)

    def __init__(self, tails: Tails, has_ranges: bool = False) -> None:
        super().__init__(tails)
        self.domains = {**self.domains, **_DOMAINS}
        # A day's range is large when its return is, and a fit reads that as short-lived volatility.
        self.distorted = ("nu", "H") if has_ranges else ()

    @property
    def name(self) -> str:
        return super().name + _WITH_A_MEASURE

    def check_companions(self, data: pd.DataFrame, defaulted: frozenset[str]) -> None:
        check_measure(
            data["returns"], data["realized"], "realized", "realized_bias" not in defaulted
        )

    def doubt_about(self, data: pd.DataFrame) -> str:
        return doubt_of_smoothing(data["realized"], "realized")

    def default_prior(self, name: str, priors: Priors) -> Variable:
        if name == "realized_bias":
            return pm.Normal(name, 0.0, 1.0)
        if name == "realized_sd":
            # Even a day of five-minute returns has a sampling error of 0.16.
            return log_normal(name, 0.4, 0.5)
        return super().default_prior(name, priors)


def returns_called(name: str) -> Returns:
    """The measurement that has this `name`."""
    tails = Tails.called(name.removesuffix(_WITH_A_MEASURE))()
    return Realized(tails) if name.endswith(_WITH_A_MEASURE) else Returns(tails)
