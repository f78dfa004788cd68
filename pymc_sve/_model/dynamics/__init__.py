"""Dynamics: how the variance moves. Each is a subclass of `Dynamics`, in a module of its own."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pytensor.graph.basic import Variable

from ..._numerics import dynamics
from ..domains import Domains
from ..priors import Priors


class Dynamics(ABC):
    numerics: ClassVar[type[dynamics.Dynamics]]
    domains: ClassVar[Domains]

    @abstractmethod
    def default_prior(self, name: str, priors: Priors) -> Variable:
        """Add the prior of one of the parameters to the current model."""
