"""What runs of the filter have shown of the posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Evaluations(NamedTuple):
    """A run to a row."""

    positions: np.ndarray
    log_posteriors: np.ndarray  # unnormalised estimates
    variances: np.ndarray  # of those, as each run itself suggests
    particles: np.ndarray

    @property
    def corrected(self) -> np.ndarray:
        """The log of an unbiased estimate is low by half its variance."""
        return self.log_posteriors + self.variances / 2

    @property
    def difficulties(self) -> np.ndarray:
        return self.variances * self.particles

    def chosen(self, rows: np.ndarray | slice) -> "Evaluations":
        return Evaluations(*(column[rows] for column in self))

    @classmethod
    def joined(cls, parts: Sequence["Evaluations"]) -> "Evaluations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))
