"""The user's own distribution. Its density comes from Python, so there is nothing to aim by."""

from typing import NamedTuple

import numpy as np

from ..dynamics import Parameters


class Own(NamedTuple):
    observations: np.ndarray

    @classmethod
    def of(cls, observations: np.ndarray, p: Parameters) -> "Own":
        return cls(observations)

    @staticmethod
    def spans_period() -> bool:
        return False
