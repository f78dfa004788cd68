"""Tail laws: the law of the part of a return's noise that V does not share, with variance one.

A new one is a subclass of `Tails` here, and its density in `_numerics/measurements/tails.py`.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import ndtr, stdtr

from ...._numerics.measurements import tails
from ...._numerics.parameters import Parameters
from ...._support.named import Named
from ...._support.remedies import Setting
from ..domains import Domain, Domains, above
from ..johnson import Johnson
from ..priors import Priors


class Tails(Named, ABC):
    """It must be symmetric, and normal given a random variance."""

    numerics: ClassVar[Any]
    domains: Domains = {}
    heavier: ClassVar[tuple[Setting, ...]] = ()  # what would cope with outliers, if it cannot

    def default_prior(self, name: str, priors: Priors) -> Variable:
        """Add the prior of one of the parameters to the current model."""
        raise NotImplementedError

    @abstractmethod
    def distribution(self, mean: Variable, deviation: Variable, p: Parameters) -> Variable: ...

    @abstractmethod
    def variances(self, shape: tuple[int, ...], p: Parameters, rng: np.random.Generator) -> Any:
        """Draws of that random variance."""

    @abstractmethod
    def below(self, x: np.ndarray, p: Parameters) -> np.ndarray:
        """The distribution function."""

    def draws(self, shape: tuple[int, ...], p: Parameters, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(shape) * np.sqrt(self.variances(shape, p, rng))


class NormalTails(Tails):
    name, numerics = "normal", tails.NormalTails
    heavier = (Setting("df", None),)

    def distribution(self, mean: Variable, deviation: Variable, p: Parameters) -> Variable:
        return pm.Normal.dist(mean, deviation)

    def variances(self, shape: tuple[int, ...], p: Parameters, rng: np.random.Generator) -> Any:
        return 1.0

    def below(self, x: np.ndarray, p: Parameters) -> np.ndarray:
        return ndtr(x)


class StudentTails(Tails):
    name, numerics = "t", tails.StudentTails
    domains: Domains = {"df": Domain("above 2, or np.inf for normal returns", above(2), np.inf)}

    def default_prior(self, name: str, priors: Priors) -> Variable:
        return Johnson(name, 2.0, 1.0, 2.0)

    def distribution(self, mean: Variable, deviation: Variable, p: Parameters) -> Variable:
        df = pt.clip(p["df"], above(2), tails.LARGEST_DF)
        return pm.StudentT.dist(df, mu=mean, sigma=deviation * pt.sqrt((df - 2) / df))

    def variances(self, shape: tuple[int, ...], p: Parameters, rng: np.random.Generator) -> Any:
        df = min(p["df"], tails.LARGEST_DF)
        return (df - 2) / rng.chisquare(df, shape)

    def below(self, x: np.ndarray, p: Parameters) -> np.ndarray:
        df = min(p["df"], tails.LARGEST_DF)
        return stdtr(df, x * np.sqrt(df / (df - 2)))

    def draws(self, shape: tuple[int, ...], p: Parameters, rng: np.random.Generator) -> np.ndarray:
        df = min(p["df"], tails.LARGEST_DF)
        return rng.standard_t(df, shape) * np.sqrt((df - 2) / df)


def tails_for(df: Any) -> Tails:
    """Those that a `df` argument asks for."""
    return NormalTails() if isinstance(df, float | np.floating) and df == np.inf else StudentTails()
