"""Telling whether a series is the variance of these returns, in their units and on their dates."""

import numpy as np
import pandas as pd

from .._support.checks import warn
from .series import check_varies, label

# The standard deviation of the log of range_variance, for a Brownian log price that trades every
# five minutes and has 30% of its variance at night. Under continuous trading it is 0.51.
RANGE_NOISE = 0.56
RANGES = "pymc_sve_ranges"  # the entry of `attrs` that marks what range_variance gives

_FEWEST_TO_JUDGE = 20
_MEDIAN_SQUARE = 0.455  # of a standard normal
# Squared returns are up to three times a measure that leaves out the night. A year has 52 periods.
_DOUBTFUL_RATIO, _WRONG_RATIO = 6.0, 25.0
# In standard errors. Years of real measures stay well below it, and most wrong ones go above.
_CLEAR = 2.0
_SPARSE = 0.4
# For the changes in a measure's log. In the realised variance of the S&P 500 and the DAX their
# standard deviation is at least 0.29 over any 60 days, and their first autocorrelation about -0.4.
_STEADY, _NOISY_AUTOCORRELATION = 0.2, -0.3
_LONGEST_WINDOW, _ECHO, _ECHO_IN_ERRORS = 90, 0.2, 4.5


def check_measure(returns: pd.Series, measure: pd.Series, name: str, has_own_bias: bool) -> None:
    """The two share an index. A bias of the user's own may stand for other units."""
    _check_positive(measure, name)
    check_varies(measure, name)
    span = measure.loc[measure.first_valid_index() : measure.last_valid_index()]
    if len(span) >= _FEWEST_TO_JUDGE and span.count() < _SPARSE * len(span):
        warn(
            f"{name} has values in only {span.count()} of {len(span)} periods. If each covers "
            "several periods, it cannot be used: fit returns of that same frequency."
        )
    if doubt := doubt_of_smoothing(measure, name):
        warn(doubt)
    sizes = (returns - returns.median()).abs()
    if np.count_nonzero(sizes * measure > 0) < _FEWEST_TO_JUDGE:
        return
    if not has_own_bias:
        _check_units(sizes, measure, name)
    if not doubt:  # These would blame a moving average's lag on its dates.
        _check_power(sizes, measure, name)
        _check_timing(sizes, measure, name)


def doubt_of_smoothing(measure: pd.Series, name: str) -> str:
    """A period's own measure is noisy, so each of its changes tends to be undone by the next.

    A moving average's is not. It changes little, or its changes are undone a whole window later.
    """
    changes = np.log(measure).diff()
    ranks, count = changes.rank(), changes.count()
    if count < _FEWEST_TO_JUDGE:
        return ""
    with np.errstate(all="ignore"):
        lags = range(1, min(count // 3, _LONGEST_WINDOW) + 1)
        first, *later = np.nan_to_num([ranks.corr(ranks.shift(k), min_periods=9) for k in lags])
    # A daily pattern in hourly measures has positive autocorrelations that are as large.
    has_echo = -min(later) > max(_ECHO, _ECHO_IN_ERRORS / count**0.5, max(later))
    if first < _NOISY_AUTOCORRELATION or not (has_echo or changes.std() < _STEADY):
        return ""
    how = f"over about {np.argmin(later) + 2} periods" if has_echo else "over many periods"
    return (
        f"{name} seems to be smoothed {how}, like a rolling variance or an implied one. The model "
        "takes it as each period's own variance, so H will come out too high. Pass a measure of "
        "each period alone, such as range_variance, or fit the returns without one."
    )


def _check_positive(measure: pd.Series, name: str) -> None:
    wrong = np.flatnonzero(measure <= 0)
    if not len(wrong):
        return
    remedy = f"Leave such periods unmeasured with {name}.where({name} > 0)."
    if (measure < 0).sum() > 0.1 * measure.count():
        remedy = "Pass a variance: not its logarithm, and not returns."
    raise ValueError(
        f"{name} must be positive, but {len(wrong)} of its values are not, starting with "
        f"{measure.iloc[wrong[0]]:g} at {label(measure.index, int(wrong[0]))}. {remedy}"
    )


def _ratio(sizes: pd.Series, variances: pd.Series) -> float:
    return float((sizes**2 / variances)[sizes > 0].median() / _MEDIAN_SQUARE)


def _is_near_one(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _check_units(sizes: pd.Series, measure: pd.Series, name: str) -> None:
    ratio = _ratio(sizes, measure)
    if _is_near_one(ratio, _DOUBTFUL_RATIO):
        return
    size = f"{1 / ratio:,.0f} times" if ratio < 1 else f"1/{ratio:,.0f} of"
    remedy = (
        "Multiply by 10,000 for percent returns or divide by it for decimal ones, divide an annual "
        "figure by the periods in a year, and square a volatility."
    )
    if _is_near_one(_ratio(sizes, measure**2), _DOUBTFUL_RATIO):
        remedy = "It has the size of a volatility: square it."
    message = (
        f"{name} is about {size} the squared returns, but must be each period's variance in their "
        f"units. {remedy}"
    )
    if not _is_near_one(ratio, _WRONG_RATIO):
        raise ValueError(message)
    warn(message)


def _advantage(sizes: pd.Series, scales: pd.Series, usual: pd.Series) -> float:
    """By how many standard errors the returns' sizes follow `scales` better than `usual`."""
    known = (sizes * scales * usual).notna()
    relative = [sizes[known] / scale[known] for scale in (scales, usual)]
    if known.sum() < _FEWEST_TO_JUDGE:
        return 0.0
    # Laplace log densities, which a few wild days cannot decide.
    ours, theirs = (
        -x / x.mean() - np.log(x.mean() * scale[known])
        for x, scale in zip(relative, (scales, usual), strict=True)
    )
    gains = ours - theirs
    return float(gains.mean() / (gains.sem() + 1e-300))


def _check_power(sizes: pd.Series, measure: pd.Series, name: str) -> None:
    if _advantage(sizes, measure, measure**0.5) > _CLEAR:
        warn(
            f"{name} looks like a volatility: the returns' size follows it, rather than its root. "
            "It must be a variance, so square it."
        )


def _check_timing(sizes: pd.Series, measure: pd.Series, name: str) -> None:
    roots = measure**0.5
    advantages = {shift: _advantage(sizes, roots.shift(shift), roots) for shift in (-1, 1)}
    shift = max(advantages, key=lambda shift: advantages[shift])
    if advantages[shift] > _CLEAR:
        warn(
            f"{name} seems to be dated one period {'late' if shift < 0 else 'early'}: each return "
            f"fits the value {'after' if shift < 0 else 'before'} its own date better. If so, pass "
            f"{name}.shift({shift})."
        )
