"""What `pymc-sve fit` computes, prints and saves."""

import io
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

from .. import _api as sve
from .._analysis.fit import RESAMPLED_DRAWS
from .._analysis.verdicts import judge_predictive
from .._data.calendar import UnknownClock
from .._model.graph.build import VolterraVariables
from .._model.graph.structure import Structure
from .._model.parts.kernels import Kernel, PowerKernel, RoughKernel
from .._sampler.attempts import Sampled, sample
from .._storage.netcdf import save_groups
from .._storage.writing import write_whole
from .._support.checks import warn
from .._support.compat import groups
from .._support.workers import Workers
from .inputs import Data
from .sampling import check_sizes, cores_of, quieten_pymc, sampling_of

_BAND = 0.9


class _Recipe(NamedTuple):
    """A model function, and what the options stand for in it."""

    function: Callable[..., VolterraVariables]
    kernel: str
    kernels: dict[str, Kernel]


_RECIPES = {
    "square-root": _Recipe(
        sve.sve_stochastic_volatility,
        "power",
        {"power": PowerKernel(), "classical": PowerKernel(H=0), "rough": RoughKernel()},
    ),
    "log": _Recipe(
        sve.sve_log_volatility,
        "rough",
        {"power": PowerKernel(), "classical": RoughKernel(H=0.5), "rough": RoughKernel(H=None)},
    ),
    "heston": _Recipe(
        sve.sve_rough_heston,
        "rough",
        {"classical": RoughKernel(H=0.5), "rough": RoughKernel(H=None)},
    ),
}


def _model_arguments(data: Data, options: Namespace) -> dict[str, Any]:
    """Only those asked for, so that the rest are the model function's own defaults."""
    arguments = data.arguments
    if options.kernel:
        arguments["kernel"] = _RECIPES[options.model].kernels[options.kernel]
    if options.tails:
        arguments["df"] = None if options.tails == "t" else np.inf
    if options.scheme:
        arguments["scheme"] = options.scheme
    if options.priors and options.model == "square-root":
        arguments["priors"] = options.priors
    return arguments


def fit_and_save(data: Data, options: Namespace, folder: Path) -> None:
    def build(level: int, coupling: Any) -> pm.Model:
        with pm.Model() as model:
            add_model(level=level, coupling=coupling)
        return model

    recipe, rng = _RECIPES[options.model], np.random.default_rng(options.seed)
    add_model = partial(recipe.function, data.returns, **_model_arguments(data, options))
    level = max(options.levels) if options.levels else options.level
    with pm.Model() as model:
        sv = add_model() if level is None else add_model(level=level)
    check_sizes(model, options, RESAMPLED_DRAWS if options.levels else 0)
    print(_model_line(options, Structure(model).problem.grid.level), flush=True)
    annual = _annual(data, options)
    quieten_pymc()
    if options.levels:
        with Workers(None, cores_of(options)) as pool:
            result = posterior = sve.sample_multilevel(
                build, levels=options.levels, chains=options.chains, executor=pool, random_seed=rng
            )
        for trace, trace_level in zip(result.traces, result.levels.index, strict=True):
            save_groups(groups(trace), folder / f"trace-level{trace_level}.nc")
        save_groups(groups(result.resample(random_seed=rng)), folder / "trace.nc")
        _save_table(folder / "levels.csv", result.levels)
        _save_panels(folder / "levels.png", result.plot_levels)
        summary = result.summary()
    else:
        result = sample(model, sv.var_names, sampling_of(options, progressbar=True), rng)
        save_groups(groups(result), folder / "trace.nc")
        posterior = sve.combine_levels([result])
        _, judged, warning = Sampled.of(result, model)
        if warning:
            warn(warning)
        summary = posterior.summary().drop(columns="bias").join(judged)
        _save_chains(folder / "trace.png", result, len(sv.parameter_names))
    if distorted := Structure(model).problem.measurement.distorted:
        summary = summary.drop(list(distorted), errors="ignore")
        print(f"Ranges distort {' and '.join(distorted)}. To estimate those, leave --ranges out.")
    _save_table(folder / "summary.csv", summary.rename_axis("parameter"))
    print(summary.rename_axis(None).to_string(float_format="{:.4g}".format))
    if annual:
        table = sve.describe(result, model=model, **annual)
        print(f"\n{table.to_string(float_format='{:.3g}'.format)}\n")
    volatility = posterior.path_summary().drop(columns="bias").rename_axis("date")
    _save_table(folder / "volatility.csv", volatility)
    _save_panels(folder / "volatility.png", lambda ax: sve.plot_volatility(result, ax=ax, **annual))
    common = {"model": model, "random_seed": rng}
    _report_forecast(sve.forecast(result, options.horizon, **common), annual, folder)
    _report_checks(result, folder, common)


def _model_line(options: Namespace, level: int) -> str:
    is_log = options.model == "log"
    kernel, tails = options.kernel or _RECIPES[options.model].kernel, options.tails
    parts = [
        options.model,
        *([f"{options.scheme} scheme"] if options.scheme else []),
        f"{kernel} kernel",
        f"{tails or ('t' if is_log else 'normal')} tails",
        f"{options.priors or 'wide'} priors",
        f"levels {min(options.levels)} to {level}" if options.levels else f"level {level}",
    ]
    return f"Model: {', '.join(parts)}. Seed: {options.seed}."


def _annual(data: Data, options: Namespace) -> dict[str, Any]:
    """The arguments that make figures annual; none if the dates do not tell how."""
    try:
        data.clock(options.periods_per_year)
    except UnknownClock as error:
        warn(f"{error} Until then there are no annual figures.")
        return {}
    return {"periods_per_year": options.periods_per_year or "auto", "units": "decimal"}


def _report_forecast(forecasts: xr.Dataset, annual: dict[str, Any], folder: Path) -> None:
    risk = sve.tail_risk(forecasts, 0.05)[["value_at_risk", "expected_shortfall"]]
    risk = risk.drop_vars("probability").to_pandas().add_suffix("_5%")
    table = risk.assign(volatility=forecasts["volatility"].median(("chain", "draw")))
    if "date" in forecasts.coords:
        table["date"] = forecasts["date"].to_series()
    _save_table(folder / "forecast.csv", table)
    print(
        f"Over the next {len(table)} periods there is a 5% chance of a log return below "
        f"{-table['value_at_risk_5%'].iloc[-1]:.3g}."
    )
    _save_panels(folder / "forecast.png", lambda ax: sve.plot_forecast(forecasts, ax=ax, **annual))


def _report_checks(result: Any, folder: Path, common: dict[str, Any]) -> None:
    health = sve.filter_health(result, **common)
    _save_panels(folder / "filter.png", lambda ax: sve.plot_filter_health(health, ax=ax))

    checks = sve.predictive_checks(result, probability=_BAND, **common)
    for name, finding, passed in judge_predictive(checks, _BAND):
        if not passed:
            print(f"The predictive check of {name} fails: {finding}. See checks.png.")
    panels = [
        lambda ax, name=name: sve.plot_checks(checks, name, ax=ax)
        for name in ("moments", "leverage", "clustering", "realized")
        if name == "moments" or name in checks.index
    ]
    _save_panels(folder / "checks.png", *panels)


def _save_table(path: Path, table: pd.DataFrame) -> None:
    write_whole(path, table.to_csv().encode())


def _save_panels(path: Path, *panels: Any) -> None:
    figure = Figure(figsize=(9, 3.8 * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
        panel(ax)
    _save_figure(path, figure)


def _save_chains(path: Path, trace: Any, count: int) -> None:
    figure = Figure(figsize=(9, 1.7 * count), layout="constrained")
    sve.plot_chains(trace, axes=figure.subplots(count))
    _save_figure(path, figure)


def _save_figure(path: Path, figure: Figure) -> None:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=120)
    write_whole(path, buffer.getbuffer())
