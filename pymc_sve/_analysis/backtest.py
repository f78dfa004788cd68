"""Filtering and predicting later observations, without refitting."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._model.continuation import continued
from .._support.checks import Seed, probabilities, whole_number, whole_numbers
from .fit import Fit
from .follower import Follower
from .future import check_kernel_matches
from .predictions import Predictions
from .scores import check_alive, check_errors, pool


def backtest(
    idata: Any,
    new_data: Any,
    *,
    realized: Any = None,
    mean_regressors: Any = None,
    variance_regressors: Any = None,
    future: Mapping[str, Any] | None = None,
    horizon: int | Sequence[int] | None = None,
    probability: float | Sequence[float] = (0.01, 0.05),
    draws: int = 64,
    particles: int = 2048,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict each of `new_data`, which follow the fitted data, from what came before it.

    The filter runs through old and new data for each of `draws` posterior draws of the parameters,
    which the new data do not update. Over `time`, the result has the data, the filtered
    `V` and any `volatility`, the one-step predictive `log_density`, and for each `probability` the
    predictive `quantile` and whether the value fell below it, `breach`. `log_score` (the mean log
    density) and `breach_rate` sum these up. `log_density_mcse` and `log_score_mcse` are Monte
    Carlo standard errors, and a large one is warned of. `coverage_p_value` tests that each rate of
    breaches is right, `independence_p_value` that they do not cluster, and `joint_p_value` both.
    `traffic_light` is the Basel zone of each count of breaches: green, yellow or red.
    For returns, `expected_shortfall` is the mean loss that is predicted beyond each quantile, and
    `shortfall_p_value` tests it. Of several columns, the density is that of all together, and
    the quantiles are the first one's.

    Parameters
    ----------
    realized, mean_regressors, variance_regressors
        Those of the new periods, if the model has them; dated ones may cover the fitted data too.
        The scores above stay those of the returns, given only earlier measures. The measure's own,
        given its period's return, are `realized_log_density` and `realized_log_score`.
    future : dict, optional
        The later values of whatever else differs by period: a vector `r`, or a `pm.Data` that `r`,
        an equation or an observation uses. Each is given by its name, as values or an expression.
    horizon : int or sequence of int, optional
        Adds `predicted_variance`, each period's expected variance given the data up to so many
        periods before it, and with a measure `predicted_realized` and `predicted_log_realized`.
        For returns it adds `summed_loss`, over so many periods up to each, and what was predicted
        before them: `summed_value_at_risk` and `summed_expected_shortfall`. The breaches and the
        tests have `summed_` before their names too. An equation of your own gets `predicted_V`.
    """
    levels = probabilities("probability", probability)
    draws, particles = whole_number("draws", draws, 1), whole_number("particles", particles, 1)
    fit = Fit(idata, model, random_seed)
    fitted = fit.structure.problem
    horizons = _horizons(horizon, len(fitted.data))
    regressors = (mean_regressors, variance_regressors)
    problem, new, times = continued(fitted, new_data, realized, regressors)
    if problem.grid.edges and horizon is not None:
        raise ValueError("Uneven rows are not whole periods apart. Leave horizon out.")
    structure = fit.with_future(future, len(new), times)
    settings = [structure.setting(values) for values in fit.spread(draws, structure.free_names)]
    check_kernel_matches(problem, settings)
    observed = problem.is_scored[len(fitted.data) :]
    if not observed.any():
        raise ValueError("new_data has no fresh price, so there is nothing to test. Pass more.")
    first, reach = len(fitted.data), int(horizons.max(initial=1))
    follower = Follower(problem, settings, particles, first + 1 - reach, fit.rng)
    predictions = Predictions(problem, first, horizons, levels, fit.rng)
    main, joint, present = [], [], []
    for at in range(1 - reach, len(new)):
        predictions.add(at, follower)
        alone = follower.score_of_main_series() if at >= 0 and problem.measures else None
        scores = follower.advance()
        check_alive(follower.living, new.index, at, "the new data")
        if at >= 0:
            main.append(alone or scores)
            joint.append(scores)
            present.append(np.mean([values @ shares for values, shares in follower.present()], 0))

    log_density, errors, total_error = pool(main, observed, particles)
    check_errors(new.index, errors, total_error)
    path = dict(zip(problem.dynamics.reports, np.transpose(present), strict=True))
    variables = {
        **{name: ("time", series.to_numpy()) for name, series in new.items()},
        **{name: ("time", values) for name, values in path.items()},
        "log_density": ("time", log_density),
        "log_density_mcse": ("time", errors),
        "log_score": np.nanmean(log_density),
        "log_score_mcse": total_error / observed.sum(),
        **predictions.judged(),
    }
    result = xr.Dataset(variables, {"time": new.index, "probability": levels})
    for name in problem.measures:
        together = pool(joint, new[name].notna().to_numpy(), particles)[0]
        result[f"{name}_log_density"] = ("time", together - np.where(observed, log_density, 0.0))
        result[f"{name}_log_score"] = result[f"{name}_log_density"].mean()
    if horizon is not None:
        result = result.assign_coords(horizon=horizons)
    return result.squeeze("horizon") if np.isscalar(horizon) else result


def in_sample(fit: Fit, levels: np.ndarray, draws: int = 32, particles: int = 256) -> xr.Dataset:
    """The limits and breaches of the fitted periods, whose data the parameters have seen."""
    problem, settings = fit.structure.problem, list(map(fit.structure.setting, fit.spread(draws)))
    follower = Follower(problem, settings, particles, 0, fit.rng)
    predictions = Predictions(problem, 0, np.zeros(0, dtype=int), levels, fit.rng)
    for period in range(len(problem.data)):
        predictions.add(period, follower)
        follower.advance()
        check_alive(follower.living, problem.series.index, period, "the data")
    variables = {problem.data_name: ("time", problem.series.to_numpy()), **predictions.judged()}
    return xr.Dataset(variables, {"time": problem.series.index, "probability": levels})


def _horizons(horizon: Any, fitted: int) -> np.ndarray:
    if horizon is None:
        return np.zeros(0, dtype=int)
    return whole_numbers("horizon", horizon, fitted, f"the {fitted} fitted periods")
