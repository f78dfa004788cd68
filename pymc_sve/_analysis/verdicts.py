"""Whether a fit passes each of its checks, in words."""

from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from scipy import stats

from .._support.results import FILTERED, expect

_LAGS = 20
_LEVEL = 0.01
# Neighbouring lags stray together, so this stands for about _LEVEL.
_LEVEL_OF_LAGS = 0.001
_FEWEST_RESIDUALS = 8
_NAMES = {
    "realized_mean": "the log measure's mean",
    "realized_variance": "the log measure's variance",
    "realized": "the measure's memory",
}


class Verdict(NamedTuple):
    name: str
    finding: str
    passed: bool


def judge_predictive(checks: pd.DataFrame, probability: float) -> list[Verdict]:
    """Of `predictive_checks` with bands of this probability."""
    outside = (checks["observed"] < checks["lower"]) | (checks["observed"] > checks["upper"])
    verdicts, band = [], f"the {probability:.0%} band"
    for name, rows in checks.groupby(level="statistic", sort=False):
        count, row = int(outside[rows.index].sum()), rows.iloc[0]
        if rows.index[0][1] == 0:
            finding = (
                f"{row['observed']:.3g}, where {band} is {row['lower']:.3g} to {row['upper']:.3g}"
            )
            allowed = 0
        else:
            finding = f"outside {band} at {count} of {len(rows)} lags"
            allowed = stats.binom.isf(_LEVEL_OF_LAGS, len(rows), 1 - probability)
        verdicts.append(Verdict(_NAMES.get(name, name), finding, count <= allowed))
    return verdicts


def residuals_of(result: Any) -> pd.Series:
    expect(FILTERED, result)
    residuals = result["residual"].to_series()
    if residuals.count() < _FEWEST_RESIDUALS:
        raise ValueError(f"At least {_FEWEST_RESIDUALS} residuals are needed. Fit more data.")
    return residuals


def autocorrelations(residuals: pd.Series) -> pd.DataFrame:
    """By lag, of the `residuals` and of their `squares`."""
    table = pd.DataFrame({"residuals": residuals, "squares": residuals**2})
    table -= table.mean()
    lags = range(1, min(_LAGS, residuals.count() // 4) + 1)
    return pd.DataFrame([(table * table.shift(k)).sum() / (table**2).sum() for k in lags], lags)


def judge_residuals(result: xr.Dataset) -> list[Verdict]:
    """Of `filtered`."""
    residuals = residuals_of(result)
    known, correlations = residuals.dropna(), autocorrelations(residuals)
    count, lags = len(known), correlations.index.to_numpy()
    sizes = count * (count + 2) * (1 / (count - lags)) @ correlations.to_numpy() ** 2
    plain, squares = stats.chi2.sf(sizes, len(lags))
    normal = stats.shapiro(known.iloc[-5000:]).pvalue  # Its p-value holds up to so many.
    return [
        _tested("normal residuals", "Shapiro-Wilk", normal),
        _tested("uncorrelated residuals", "Ljung-Box", plain),
        _tested("uncorrelated squared residuals", "Ljung-Box", squares),
    ]


def judge_breaches(tested: xr.Dataset) -> list[Verdict]:
    """Of a backtest's one-step value at risk."""
    verdicts, periods = [], int(tested["returns"].count())
    for level in tested["probability"].values:
        one = tested.sel(probability=level)
        counts = f"{int(one['breach'].sum())} breaches, {level * periods:.1f} expected"
        name, p = f"{100 * level:g}% value at risk", float(one["joint_p_value"])
        verdicts.append(_tested(name, f"{counts}; exact", p))
    return verdicts


def judge_shortfall(tested: xr.Dataset, level: float) -> Verdict:
    p = float(tested["shortfall_p_value"].sel(probability=level))
    return _tested(f"{100 - 100 * level:g}% expected shortfall", "Du-Escanciano", p)


def _tested(name: str, test: str, p: float) -> Verdict:
    return Verdict(name, f"{test} p {f'= {p:.2g}' if p >= 0.001 else '< 0.001'}", p >= _LEVEL)
