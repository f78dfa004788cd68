"""The fitted periods as they looked at the time, and residuals to judge the model by."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from .._model.parts.measurements import Measurement, Values
from .._numerics.cloud import pick
from .._numerics.state import Path
from .._support.checks import Seed, whole_number
from .fit import Fit
from .online import Follower
from .scores import check_alive, check_errors, pool

_PILOT_BLOCKS, _BLOCKS, _BLOCKS_IN_A_TAIL, _TAIL = 3, 9, 256, 0.03
_KEPT = 64  # of each draw's particles, for the band


def filtered(
    idata: Any,
    *,
    draws: int = 16,
    particles: int = 1024,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Filter the fitted data, so that no period's volatility is informed by a later one.

    Only the parameters, of which there are `draws` posterior draws, come from all of the data.
    Over `time`, the result has the data and:

    - `volatility` and `V`: their means, given the data up to and including the period;
    - `volatility_lower` and `volatility_upper`: a 90% band;
    - `predicted_volatility`: the root of the expected variance, given earlier periods alone;
    - `log_density`, with `log_density_mcse`: the observation's, given earlier periods;
    - `residual`: its place in that prediction, as a quantile of the standard normal. If the model
      is right, the residuals are standard normal and independent.
    """
    draws, particles = whole_number("draws", draws, 1), whole_number("particles", particles, 1)
    fit = Fit(idata, model, random_seed)
    problem, rows = fit.structure.problem, fit.spread(draws)
    settings = [fit.structure.setting(values) for values in rows]
    follower, index = Follower(problem, settings, particles, 0, fit.rng), problem.series.index
    predicted, scores, present = [], [], []
    for period, value in enumerate(problem.series):
        predicted.append(_predicted(follower, problem.measurement, value, fit.rng))
        main = follower.score_of_main_series() if problem.measurement.companions else None
        joint = follower.advance()
        check_alive(follower.living, index, period, "the data")
        scores.append(main or joint)
        present.append(_present(follower, fit.rng))
    observed = problem.series.notna().to_numpy()
    log_density, errors, total_error = pool(scores, observed, particles)
    check_errors(index, errors, total_error)
    volatility, state, lower, upper = np.transpose(present)
    variance, *tails = np.transpose(predicted)
    residual = np.full(len(index), np.nan)
    residual[observed] = _normal_scores(np.array(tails)[:, observed], fit.rng)
    variables = {
        **{name: series.to_numpy() for name, series in problem.data.items()},
        "volatility": volatility,
        "volatility_lower": lower,
        "volatility_upper": upper,
        "V": state,
        "predicted_volatility": np.sqrt(variance),
        "log_density": log_density,
        "log_density_mcse": errors,
        "residual": residual,
    }
    return xr.Dataset({name: ("time", x) for name, x in variables.items()}, {"time": index})


def _normal_scores(tails: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ties, as counts have, are split at random. The smaller tail is the more precise."""
    below, tied, above = tails
    split = tied * rng.random(len(tied))
    below, above = below + split, above + tied - split
    return np.sign(above - below) * ndtri(np.minimum(below, above).clip(min=1e-300))


def _present(follower: Follower, rng: np.random.Generator) -> np.ndarray:
    """The means of the volatility and of V, and the band of the first."""
    clouds = list(follower.present())
    means = np.mean([values @ weights for values, weights in clouds], axis=0)
    kept = [values[0, pick(weights, _KEPT, rng)] for values, weights in clouds]
    return np.append(means, np.quantile(kept, [0.05, 0.95]))


def _predicted(
    follower: Follower, measurement: Measurement, value: float, rng: np.random.Generator
) -> np.ndarray:
    """The coming period's variance; and the chances of less than, just, and more than its value."""

    def coming(blocks: int) -> Iterator[tuple[Path, Values]]:
        for draw in follower.living:
            path, p = follower.ahead(draw, blocks)
            if len((path := path.alive()).V):
                yield path, p

    def tails(paths: Iterable[tuple[Path, Values]]) -> np.ndarray:
        found = [measurement.tails(path, p, value, rng) for path, p in paths]
        return np.mean(found, axis=0) if found else np.full(3, np.nan)

    paths = list(coming(_BLOCKS))
    variance = np.mean([path.variance.mean() for path, _ in paths] or np.nan)
    if np.isnan(value):
        return np.append(variance, tails([]))
    # A tail needs more particles. Those that decide so would bias it, and are set aside.
    below, tied, above = tails(coming(_PILOT_BLOCKS))
    is_in_a_tail = min(below, above) + tied < _TAIL
    return np.append(variance, tails(coming(_BLOCKS_IN_A_TAIL) if is_in_a_tail else paths))
