"""The user's own functions: a drift and diffusion, an observation's law, and a kernel.

Each is called once, with a symbolic argument, and its graph is cut where it starts to depend on
that argument. What lies outside are its coefficients, which PyTensor evaluates into a table with a
row for each period. What lies inside is compiled, and the filter calls it with one row.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import pandas as pd


class Function(ABC):
    """The inside of one. With its table it makes a `Tabulated` parameter."""

    by_period: bool = False  # whether the table has a row for each period, rather than one
    moves_path: ClassVar[bool] = True

    @abstractmethod
    def probed(self, rows: np.ndarray, data: pd.DataFrame) -> np.ndarray:
        """Values at fixed arguments, a period to a row. They tell it from any other function."""
