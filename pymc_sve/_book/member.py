"""What a book knows of one series, apart from its tracker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._data.series import moment
from .._data.stale import Zeros
from .outlook import Outlook

PORTFOLIO, MARKET = "portfolio", ""  # The latter can be no series' name.
FEWEST_RETURNS = 10
TRUSTED_RETURNS = 100
FITTED, UPDATED, REFITTED = "fitted", "updated", "refitted"
SHORT, STALE, UNCONVERGED = "short history", "stale", "not converged"
DOUBTED, FAILED = "check data", "error"
# Of a typical return. Adjusting for a dividend rounds all earlier prices anew, and changes less.
RESTATED = 0.1
_LONGER = 1.2


class Recipe(NamedTuple):
    """How the series are fitted."""

    window: int = 1000
    zeros: Zeros | Literal["drop"] = "auto"
    zero_mean: bool = False
    chains: int = 2
    draws: int | None = None
    tune: int | None = None
    particles: int | None = None


@dataclass(frozen=True, eq=False)
class Member:
    """`history` has these columns by date. Where a close has not been filtered, the rest are NaN.

    - `close`
    - `volatility`: that which was then predicted, from the last fresh price to the next period
    - `periods`: how many the tracker took for this close, or none if its price was stale
    """

    history: pd.DataFrame
    recipe: Recipe | None = None
    outlook: Outlook | None = None
    volatility_now: float = np.nan
    periods_per_year: float = np.nan
    status: str = ""
    note: str = ""  # on its latest change
    doubts: Sequence[str] = ()  # the fit's warnings
    is_converged: bool = True
    has_true_scale: bool = True  # Version 0.3 kept only returns.

    @classmethod
    def unfitted(cls, closes: pd.Series) -> "Member":
        return cls(closes.to_frame("close").assign(volatility=np.nan, periods=np.nan))

    @property
    def closes(self) -> pd.Series:
        return self.history["close"]

    @property
    def end(self) -> pd.Timestamp:
        return self.history.index[-1]

    @property
    def returns_seen(self) -> int:
        return int(is_fresh(self.closes).sum()) - 1

    def outlook_at(self, volatility: float) -> Outlook:
        """The present one, scaled to the volatility that was predicted at another time."""
        assert self.outlook is not None
        return self.outlook.scaled(volatility / self.history["volatility"].iloc[-1])

    def restated_from(self, closes: pd.Series, window: int) -> pd.Timestamp | None:
        """The first date at which these differ from its own, as far back as a fit would look."""
        old = self.closes.iloc[-window - 1 :]
        if len(old) < window and np.sum(closes.index <= self.end) > _LONGER * len(old) + 1:
            return closes.index[0]
        now = closes.loc[old.index[0] : self.end]
        changes = np.diff(np.log(now / old.reindex(now.index, method="ffill")))
        typical = np.abs(np.diff(np.log(old))).mean() if len(old) > 1 else 0.0
        differs = np.abs(changes) > RESTATED * typical + 1e-9
        return now.index[differs.argmax() + 1] if differs.any() else None

    def reason_to_refit(self, closes: pd.Series, recipe: Recipe) -> str:
        if (date := self.restated_from(closes, recipe.window)) is not None:
            return f"The history was restated from {moment(date)}."
        if self.recipe is None:
            return "Its tracker's file was changed."
        return "" if recipe == self.recipe else "The settings of the fit changed."


def is_fresh(closes: pd.Series) -> np.ndarray:
    return np.diff(closes.to_numpy(), prepend=np.nan) != 0
