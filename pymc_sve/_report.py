"""What `pymc-sve fit` computes, prints and saves."""

import logging
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import loky
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

from . import _api as sve
from ._checks import warn
from ._compat import Trace, group
from ._model.build import VolterraVariables
from ._model.kernels import Kernel, PowerKernel, RoughKernel, check_size
from ._model.structure import Structure
from ._multilevel.executors import local_pool
from ._step import convergence, health


class _Recipe(NamedTuple):
    """A model function, and what the options stand for in it."""

    function: Callable[..., VolterraVariables]
    level: int
    kernels: dict[str, Kernel]
    reflects: bool  # whether V can be negative


_RECIPES = {
    "square-root": _Recipe(
        sve.sve_stochastic_volatility,
        2,
        {"power": PowerKernel(), "classical": PowerKernel(H=0), "rough": RoughKernel()},
        reflects=True,
    ),
    "log": _Recipe(
        sve.sve_log_volatility,
        1,
        {"power": PowerKernel(), "classical": RoughKernel(H=0.5), "rough": RoughKernel(H=None)},
        reflects=False,
    ),
}


def _model_arguments(measure: pd.Series | None, options: Namespace) -> dict[str, Any]:
    """Only those asked for, so that the rest are the model function's own defaults."""
    arguments: dict[str, Any] = {} if measure is None else {"realized": measure}
    if options.kernel:
        arguments["kernel"] = _RECIPES[options.model].kernels[options.kernel]
    if options.tails:
        arguments["df"] = None if options.tails == "t" else np.inf
    if options.priors and options.model != "log":
        arguments["priors"] = options.priors
    return arguments


def fit_and_report(
    returns: pd.Series, measure: pd.Series | None, options: Namespace, folder: Path
) -> None:
    def build(level: int, coupling: Any) -> pm.Model:
        with pm.Model() as model:
            add_model(level=level, coupling=coupling)
        return model

    recipe, rng = _RECIPES[options.model], np.random.default_rng(options.seed)
    add_model = partial(recipe.function, returns, **_model_arguments(measure, options))
    level = recipe.level if options.level is None else options.level
    level = max(options.levels) if options.levels else level
    check_size(len(returns) + options.horizon, level)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cores = min(options.chains, options.cores or loky.cpu_count())  # PyMC would use only half.
    if options.levels:
        model = None
        with local_pool(cores) as pool:
            result = posterior = sve.sample_multilevel(
                build, levels=options.levels, chains=options.chains, executor=pool, random_seed=rng
            )
        for trace, trace_level in zip(result.traces, result.levels.index, strict=True):
            trace.to_netcdf(str(folder / f"trace-level{trace_level}.nc"))
        result.resample(random_seed=rng).to_netcdf(str(folder / "trace.nc"))
        result.levels.to_csv(folder / "levels.csv")
        _save(folder / "levels.png", result.plot_levels)
        summary = result.summary()
    else:
        with pm.Model() as model:
            sv = add_model(level=level)
            result = _sample(sv.var_names, options, cores, rng)
        result.to_netcdf(str(folder / "trace.nc"))
        posterior = sve.combine_levels([result])
        diagnostics = _diagnostics(result, sv.parameter_names, model, options)
        summary = posterior.summary().drop(columns="bias").join(diagnostics)
        _save_trace_plot(folder / "trace.png", result, sv.parameter_names)
    summary.to_csv(folder / "summary.csv", index_label="parameter")
    print(summary.rename_axis(None).to_string(float_format="{:.4g}".format))
    posterior.path_summary().drop(columns="bias").to_csv(
        folder / "volatility.csv", index_label="date"
    )
    _save(folder / "volatility.png", lambda ax: sve.plot_volatility(result, ax=ax))
    _report_predictions(result, options, folder, model=model, random_seed=rng)


def _sample(
    var_names: list[str], options: Namespace, cores: int, rng: np.random.Generator
) -> Trace:
    draws = options.draws or 1000
    trace = pm.sample(
        draws,
        tune=_tune(options),
        step=sve.ParticleMetropolis(particles=options.particles or "auto"),
        chains=options.chains,
        cores=cores,
        var_names=var_names,
        random_seed=rng,
        compute_convergence_checks=False,
    )
    sizes = group(trace, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != (options.chains, draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has.
    return trace


def _tune(options: Namespace) -> int:
    return 1000 if options.tune is None else options.tune


def _diagnostics(
    trace: Trace, names: list[str], model: pm.Model, options: Namespace
) -> pd.DataFrame:
    draws = group(trace, "posterior")
    table = convergence.diagnose({name: draws[name].values for name in names})
    advice = health.easier_model(Structure(model).problem)
    if message := convergence.shortfall(table, draws.sizes["draw"], _tune(options), advice):
        warn(message)
    return table


def _report_predictions(result: Any, options: Namespace, folder: Path, **common: Any) -> None:
    horizon = options.horizon
    forecasts = sve.forecast(result, horizon, **common)
    risk = sve.tail_risk(forecasts, 0.05).drop_vars("probability").to_pandas().add_suffix("_5%")
    table = risk.assign(volatility=forecasts["volatility"].median(("chain", "draw")))
    table.to_csv(folder / "forecast.csv")
    print(
        f"Over the next {horizon} periods there is a 5% chance of a log return below "
        f"{-table['value_at_risk_5%'].iloc[-1]:.3g}."
    )
    _save(folder / "forecast.png", lambda ax: sve.plot_forecast(forecasts, ax=ax))

    health = sve.filter_health(result, **common)
    if _RECIPES[options.model].reflects:
        share = health["negative_share"].mean()
        print(f"V is negative {share:.0%} of the time; the model uses |V|.")
    _save(folder / "filter.png", lambda ax: sve.plot_filter_health(health, ax=ax))

    checks = sve.predictive_checks(result, **common)
    panels = [
        lambda ax, name=name: sve.plot_checks(checks, name, ax=ax)
        for name in ("moments", "leverage", "clustering", "realized")
        if name == "moments" or name in checks.index
    ]
    _save(folder / "checks.png", *panels)


def _save(path: Path, *panels: Any, height: float = 3.6) -> None:
    figure = Figure(figsize=(9, height * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
        panel(ax)
    figure.savefig(path, dpi=120)


def _save_trace_plot(path: Path, trace: Trace, names: list[str]) -> None:
    def panel(name: str) -> Any:
        draws = group(trace, "posterior")[name].T
        return lambda ax: (ax.plot(draws, linewidth=0.4, alpha=0.8), ax.set_ylabel(name))

    _save(path, *map(panel, names), height=1.4)
