"""What a tracker predicts, as a small table that can be read without the tracker."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._support.remedies import Setting

HORIZONS = np.array([1, 2, 3, 5, 10, 20, 40, 60, 125, 250])
SCORES = np.linspace(-4.5, 4.5, 73)  # The quantiles are kept at these normal scores.
_DEPTHS = (np.arange(200) + 0.5) / 200
_LARGE_DRIFT = 0.5  # in standard deviations of the return over the horizon


class Outlook(NamedTuple):
    """Each field has a row for each of the `HORIZONS`."""

    quantiles: np.ndarray  # of the log return since the last fresh price
    spreads: np.ndarray  # the mean root of the coming periods' summed variance
    paths: np.ndarray  # that were simulated

    @classmethod
    def of(cls, totals: list[np.ndarray], variances: list[np.ndarray]) -> "Outlook":
        """From each horizon's simulated sums."""
        return cls(
            np.array([np.quantile(np.sort(total), ndtr(SCORES)) for total in totals]),
            np.array([np.sqrt(variance).mean() for variance in variances]),
            np.array([float(len(total)) for total in totals]),
        )

    def scaled(self, factor: float) -> "Outlook":
        return self._replace(quantiles=factor * self.quantiles)

    def returns(self, horizon: float, chances: np.ndarray) -> np.ndarray:
        """Those that have these chances of a lower one."""
        # Over the horizon's root, a quantile's drift is linear in that root and its noise is flat.
        roots = np.sqrt(HORIZONS)
        shares = [np.interp(horizon**0.5, roots, unit) for unit in np.eye(len(roots))]
        return np.interp(ndtri(chances), SCORES, horizon**0.5 * (shares / roots) @ self.quantiles)

    def growth(self, periods: float) -> float:
        """The spread over so many periods, as a multiple of that over one."""
        by_root = np.interp(periods, HORIZONS, self.spreads / np.sqrt(HORIZONS))
        return float(periods**0.5 * by_root / self.spreads[0])

    def risk(self, horizon: float, probability: float, is_short: bool = False) -> np.ndarray:
        """The value at risk and the expected shortfall of a holding, as shares of its value."""
        # Squared depths put more points far out in the tail.
        losses = self._losses(horizon, probability * np.append(1, _DEPTHS**2), is_short)
        return np.array([losses[0], np.average(losses[1:], weights=_DEPTHS)])

    def errors(self, horizon: float, probability: float, is_short: bool = False) -> np.ndarray:
        """Their Monte Carlo standard errors."""
        count = probability * self.paths[HORIZONS[:-1].searchsorted(horizon)]
        chances = probability * np.exp(np.array([-1, 1]) * ((1 - probability) / count) ** 0.5)
        losses = self._losses(horizon, probability * np.append(1, _DEPTHS**2), is_short)
        first, second = (np.average((losses[1:] - losses[0]) ** k, weights=_DEPTHS) for k in (1, 2))
        around = self._losses(horizon, chances.clip(max=1), is_short)
        return np.array([np.ptp(around) / 2, ((second - probability * first**2) / count) ** 0.5])

    def _losses(self, horizon: float, chances: np.ndarray, is_short: bool) -> np.ndarray:
        changes = np.expm1(self.returns(horizon, 1 - chances if is_short else chances))
        return changes if is_short else -changes


def doubt_about_trend(low: float, median: float, high: float) -> str:
    """From the 16%, 50% and 84% quantiles of a forecast's total log return."""
    if not abs(median) > _LARGE_DRIFT * (high - low) / 2:
        return ""
    return (
        f"The forecast continues the data's trend, a change of {np.expm1(median):+.1%} over the "
        f"horizon, which makes its losses much {'smaller' if median > 0 else 'larger'}. A past "
        f"trend is a poor guide; fit a longer series, or use {Setting('zero_mean', True)}."
    )
