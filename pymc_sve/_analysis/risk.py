"""Value at risk and expected shortfall, from simulated returns."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._storage.record import returns_in
from .._support.checks import probabilities, warn
from .._support.results import FORECAST, expect

_BATCHES = 40
_MEASURES = ("value_at_risk", "expected_shortfall")


def tail_risk(
    forecasts: xr.Dataset, probability: float | Sequence[float] = (0.01, 0.05)
) -> xr.Dataset:
    """`value_at_risk` and `expected_shortfall` of the total log return up to each horizon.

    Both are losses, so positive, and `probability` is the chance of a loss beyond the first.
    `value_at_risk_mcse` and `expected_shortfall_mcse` are their Monte Carlo standard errors, which
    `forecast(paths=...)` makes smaller.
    """
    expect(FORECAST, forecasts)
    if (returns := returns_in(forecasts)) is None:
        raise TypeError("This forecast has no returns. Pass one from a model of returns.")
    levels = probabilities("probability", probability)
    if levels.max() > 0.5:
        raise ValueError(f"probability is the tail's: for 99% VaR give 0.01, not {levels.max()}.")
    # Without the dates, so that the result stays a table of numbers.
    returns = returns.drop_vars("date", errors="ignore").drop_attrs()
    risk = risk_of(-returns.cumsum("horizon", skipna=False), levels)
    return risk.squeeze("probability") if np.isscalar(probability) else risk


def risk_of_holding(returns: xr.DataArray, horizons: list[int], levels: np.ndarray) -> xr.Dataset:
    """The same in percent of a holding's value, from forecasts of decimal log returns."""
    totals = returns.drop_vars("date", errors="ignore").cumsum("horizon", skipna=False)
    return risk_of(-100 * xr.apply_ufunc(np.expm1, totals.sel(horizon=horizons)), levels)


def risk_of(losses: xr.DataArray, levels: np.ndarray) -> xr.Dataset:
    if (count := losses.sizes["chain"] * losses.sizes["draw"]) * levels.min() < 10:
        warn(
            f"{count} draws say little about a tail of {levels.min():g}. Sample more draws, or "
            "give forecast more paths=..."
        )
    found = xr.apply_ufunc(
        lambda paths: _with_errors(paths[~np.isnan(paths)], levels),
        losses,
        input_core_dims=[["chain", "draw"]],
        output_core_dims=[["measure", "probability"]],
        vectorize=True,
    )
    names = [*_MEASURES, *(f"{name}_mcse" for name in _MEASURES)]
    found = found.assign_coords(measure=names, probability=levels)
    return found.transpose("probability", ...).to_dataset("measure")


def tail_of(losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The value at risk and the expected shortfall, each by level."""
    if not len(losses):
        return np.full((2, len(levels)), np.nan)
    limits = np.quantile(losses, 1 - levels)
    return np.array([limits, [losses[losses >= limit].mean() for limit in limits]])


def _with_errors(losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Neighbouring paths share a draw, or follow one another in a chain, so they go in batches."""
    measures = tail_of(losses, levels)
    if len(losses) < 2:
        return np.vstack([measures, np.full_like(measures, np.nan)])
    excess = np.maximum(losses - measures[0, :, None], 0.0)
    # The error in the share of paths beyond the limit, turned into a loss by their quantiles.
    share = np.maximum(_error_of_mean(excess > 0), 1 / len(losses))
    low, high = np.quantile(losses, (1 - levels + [-share, share]).clip(0, 1))
    return np.vstack([measures, (high - low) / 2, _error_of_mean(excess) / levels])


def _error_of_mean(rows: np.ndarray) -> np.ndarray:
    batches = np.array_split(rows, min(_BATCHES, rows.shape[1]), axis=1)
    return np.std([x.mean(axis=1) for x in batches], axis=0, ddof=1) / np.sqrt(len(batches))
