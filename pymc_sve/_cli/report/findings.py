"""The report's results in plain sentences and small tables."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.risk import risk_of_holding
from ..._analysis.verdicts import (
    Verdict,
    judge_breaches,
    judge_predictive,
    judge_residuals,
    judge_shortfall,
)
from ..._data.series import moment
from ..._sampler.checks.convergence import falls_short
from ..inputs import note_on_last_price
from .analysis import CHECKED_BAND, SHORTFALL, Results

# Log Bayes factors.
_SOME, _CLEAR = 1.0, 3.0
_LONGEST_HALF_LIFE = 1e4


class Trust(NamedTuple):
    grade: str  # "good", "mixed" or "bad"
    sentence: str


def figure(value: float) -> str:
    """Two or three digits, and no exponent where a reader would not expect one."""
    if not np.isfinite(value) or abs(value) >= 1e6:
        return "unbounded" if value > 0 else f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def _percent(value: float) -> str:
    decimals = 1 - math.floor(math.log10(float(f"{value:.2g}"))) if 0 < value < np.inf else 0
    return f"{value:,.{max(decimals, 0)}f}%"


def _worse_than(loss: float) -> str:
    """A steady rise, as of a money fund, can make even the tail a gain."""
    return (
        f"losing more than {_percent(loss)}"
        if loss >= 0
        else f"gaining less than {_percent(-loss)}"
    )


def _periods(count: float, results: Results) -> str:
    return f"{count:,.0f} {results.clock.period}{'' if round(count) == 1 else 's'}"


def losses(results: Results) -> pd.DataFrame:
    """In percent of a holding's value, by horizon and probability."""
    returns, levels = results.forecasts["returns"], results.tested["probability"].values
    risk = risk_of_holding(returns, sorted({1, returns.sizes["horizon"]}), levels)
    return risk.to_dataframe(["horizon", "probability"])


def now(results: Results) -> str:
    rows = results.described[["median", "5%", "95%"]]
    median, low, high = map(_percent, rows.loc["volatility_now"])
    return (
        f"On {moment(results.data.is_stale.index[-1])} volatility was about {median} a year, and "
        f"very likely between {low} and {high}. Its long-run level is about "
        f"{_percent(rows['median']['volatility_long_run'])}."
    )


def ahead(results: Results) -> str:
    volatility = results.forecasts["volatility"]
    mean = 100 * np.sqrt(results.clock.periods_per_year * (volatility**2).mean("horizon"))
    median, low, high = map(_percent, np.nanquantile(mean, [0.5, 0.05, 0.95]))
    half_life = results.described["median"]["half_life"]
    fading = "A shock hardly fades."
    if half_life < _LONGEST_HALF_LIFE:
        fading = f"Half of a shock fades in about {_periods(max(half_life, 1), results)}."
    return (
        f"Over the next {_periods(volatility.sizes['horizon'], results)} it should be about "
        f"{median} a year, and very likely between {low} and {high}. {fading} "
        f"{results.data.period_note}"
    ).strip()


def risk(results: Results, table: pd.DataFrame) -> str:
    at_risk, last = table["value_at_risk"], results.forecasts.sizes["horizon"]
    worse = at_risk.map(_worse_than)
    text = (
        f"In the next {results.clock.period} there is a 5% chance of {worse[1, 0.05]}, and a 1% "
        f"chance of {worse[1, 0.01]}."
    )
    if last > 1 and (at_risk >= 0).all():
        sizes = at_risk[last].map(_percent)
        text += f" Over {_periods(last, results)} those losses are {sizes[0.05]} and {sizes[0.01]}."
    elif last > 1:
        text += (
            f" Over {_periods(last, results)} those are the chances of {worse[last, 0.05]} and of "
            f"{worse[last, 0.01]}."
        )
    shortfalls = table["expected_shortfall"].xs(SHORTFALL, level=1)
    if (shortfalls >= 0).all():
        sizes = [f"{_percent(x)} over {_periods(n, results)}" for n, x in shortfalls.items()]
        text += f" The {100 - 100 * SHORTFALL:g}% expected shortfall is {' and '.join(sizes)}."
    notes = note_on_last_price(results.data.is_stale), results.data.period_note
    return " ".join(filter(None, [text, *notes]))


def roughness(results: Results) -> str:
    factor = results.rough.evidence - results.classical.evidence
    sure = np.sign(factor.value) * max(abs(factor.value) - 2 * factor.mcse, 0)
    if sure > _SOME:
        verdict = f"Volatility is {'clearly' if sure > _CLEAR else 'probably'} rough"
    elif sure < -_SOME:
        verdict = "Volatility is probably no rougher than in the classical model"
    else:
        verdict = "These data cannot tell rough volatility from the classical model"
    median, low, high = results.rough.H
    return (
        f"{verdict}: H is about {median:.2f}, and very likely between {low:.2f} and {high:.2f}, "
        "where 0.5 is classical and less is rougher."
    )


def verdicts(results: Results) -> list[Verdict]:
    """The chains' comes first."""
    table = results.convergence
    ess, r_hat = table["ess_bulk"].min(), table["r_hat"].max()
    chains = Verdict(
        "convergence",
        f"smallest bulk ESS {ess:,.0f}, largest R-hat {r_hat:.3f}",
        not falls_short(table).any(),
    )
    return [
        chains,
        *judge_residuals(results.filtered),
        *judge_breaches(results.tested.drop_sel(probability=SHORTFALL)),
        judge_shortfall(results.tested, SHORTFALL),
        *judge_predictive(results.checks, CHECKED_BAND),
    ]


def trust(checks: list[Verdict], warnings: list[str]) -> Trust:
    chains, *others = checks
    if not chains.passed:
        return Trust(
            "bad",
            "Do not rely on these figures: the sampler has not converged. The warnings below say "
            "how to run it again.",
        )
    count = len(warnings)
    also = f" Read the {'warning' if count == 1 else f'{count} warnings'} below." if count else ""
    if failed := [check.name for check in others if not check.passed]:
        return Trust(
            "mixed",
            f"Use these figures with care. The sampler converged, but the model fails "
            f"{len(failed)} of {len(others)} checks in sample: {', '.join(failed)}.{also}",
        )
    sentence = (
        f"The sampler converged, and the model passes all {len(others)} checks. They are in "
        "sample, so they do not show how it will do on later data."
    )
    return (
        Trust("mixed", sentence + also) if also else Trust("good", f"The fit is sound. {sentence}")
    )
