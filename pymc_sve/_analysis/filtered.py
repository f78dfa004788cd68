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
from .follower import Follower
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

    - `V` and `volatility`: their means, given the data up to and including the period;
    - `V_lower`, `V_upper`, `volatility_lower` and `volatility_upper`: their 90% bands;
    - `predicted_V`: the mean of V, given earlier periods alone;
    - `predicted_volatility`: likewise, the root of the expected variance;
    - `log_density`, with `log_density_mcse`: the observation's, given earlier periods;
    - `residual`: its place in that prediction, as a quantile of the standard normal. If the model
      is right, the residuals are standard normal and independent.

    An equation of your own has no volatility. Of several columns, the density is that of all
    together, and the residual is the first one's.
    """
    draws, particles = whole_number("draws", draws, 1), whole_number("particles", particles, 1)
    fit = Fit(idata, model, random_seed)
    problem, rows = fit.structure.problem, fit.spread(draws)
    settings = [fit.structure.setting(values) for values in rows]
    follower, index = Follower(problem, settings, particles, 0, fit.rng), problem.series.index
    predicted, scores, present = [], [], []
    for period, value in enumerate(problem.series):
        predicted.append(_predicted(follower, problem.measurement, value, fit.rng))
        main = follower.score_of_main_series() if problem.measures else None
        joint = follower.advance()
        check_alive(follower.living, index, period, "the data")
        scores.append(main or joint)
        present.append(_present(follower, fit.rng))
    observed = problem.series.notna().to_numpy()
    log_density, errors, total_error = pool(scores, problem.is_scored, particles)
    check_errors(index, errors, total_error)
    state, variance, *tails = np.transpose(predicted)
    residual = np.full(len(index), np.nan)
    residual[observed] = _normal_scores(np.array(tails)[:, observed], fit.rng)
    bands, expected = np.array(present), Path(state, np.zeros(1), variance, np.empty(0))
    variables = {
        **{name: series.to_numpy() for name, series in problem.data.items()},
        **{
            name + suffix: bands[:, row, column]
            for column, name in enumerate(problem.dynamics.reports)
            for row, suffix in enumerate(("", "_lower", "_upper"))
        },
        **{f"predicted_{name}": x for name, x in problem.dynamics.reported(expected).items()},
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
    """The means of what is reported of the path, and then their bands, a row for each."""
    clouds = list(follower.present())
    means = np.mean([values @ weights for values, weights in clouds], axis=0)
    kept = [values[:, pick(weights, _KEPT, rng)] for values, weights in clouds]
    return np.vstack([means, np.quantile(kept, [0.05, 0.95], axis=(0, 2))])


def _predicted(
    follower: Follower, measurement: Measurement, value: float, rng: np.random.Generator
) -> np.ndarray:
    """The coming V and variance; and the chances of less than, just, and more than the value."""

    def coming(blocks: int) -> Iterator[tuple[Path, Values]]:
        for draw in follower.living:
            path, p = follower.ahead(draw, blocks)
            if len((path := path.alive()).V):
                yield path, p

    def tails(paths: Iterable[tuple[Path, Values]]) -> np.ndarray:
        found = [measurement.tails(path, p, value, rng) for path, p in paths]
        return np.mean(found, axis=0) if found else np.full(3, np.nan)

    paths = list(coming(_BLOCKS))
    each = [(path.V.mean(), path.variance.mean()) for path, _ in paths]
    means = np.mean(each or [(np.nan, np.nan)], axis=0)
    if np.isnan(value):
        return np.append(means, tails([]))
    # A tail needs more particles. Those that decide so would bias it, and are set aside.
    below, tied, above = tails(coming(_PILOT_BLOCKS))
    is_in_a_tail = min(below, above) + tied < _TAIL
    return np.append(means, tails(coming(_BLOCKS_IN_A_TAIL) if is_in_a_tail else paths))
