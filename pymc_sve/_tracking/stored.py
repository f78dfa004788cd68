"""A tracker's state as plain numbers and text. This is a stored format: see docs/formats.md."""

from collections.abc import Mapping
from dataclasses import asdict
from datetime import timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.series import has_zone, without_zone
from .._data.stale import checked_zeros
from .._model.parts.domains import FINITE
from .._model.parts.dynamics import Dynamics
from .._model.parts.kernels import MOST_STEPS
from .._model.parts.measurements.realized import returns_called
from .._model.parts.priors import domains_of
from .._model.parts.regressors import Regressors, Table
from .._model.problem import Problem
from .._numerics.cloud import Ensemble
from .._numerics.filter.online import Progress
from .._numerics.grid import Grid
from .._numerics.kernels import Kernel
from .._numerics.kernels.frozen import WEIGHTS, Frozen
from .._numerics.simd.lanes import WIDTH
from .._storage.archive import DAMAGE, Archive, DamagedFile
from .recent import Recent

_TABLE_ARRAYS = ("centres", "deviations", "values")
_MOST_PARTICLES = 2**12  # for a draw; a tracker has a few hundred


class State(NamedTuple):
    recent: Recent
    progress: Progress  # up to the last settled period; its likelihoods are of data since the fit
    bands: np.ndarray  # of the volatility, by recent period
    particles: int
    entropy: int


def encoded(state: State) -> Archive:
    recent, problem = state.recent, state.recent.problem
    family: Any = recent.kernel.family
    zone, times = _without_zone(problem.times)
    header = {
        "dynamics": problem.dynamics.name,
        "measurement": problem.measurement.name,
        "distorted": problem.measurement.distorted,
        "kernel": family.name,
        "kernel_options": {name: int(x) for name, x in asdict(family).items()},
        "kernel_steps": recent.kernel.steps,
        "level": problem.grid.level,
        "length": problem.grid.periods,
        "zeros": problem.zeros,
        "periods": [ensemble.period for ensemble in state.progress],
        "parameters": list(problem.domains),
        "defaulted": sorted(problem.defaulted),
        "variables": list(recent.values),
        "mean_names": recent.mean_names,
        "regressors": {t.role: [_plain(c) for c in t.columns] for t in problem.regressors.tables},
        "unit": float(problem.unit),
        "zone": zone,
        "particles": state.particles,
        "entropy": state.entropy,
    }
    arrays = {"times": times, "data": problem.data.to_numpy(), "bands": state.bands}
    arrays["stale"] = problem.stale
    arrays |= {} if recent.means is None else {"means": recent.means}
    arrays |= {f"variable_{i}": x for i, x in enumerate(recent.values.values())}
    for table in problem.regressors.tables:
        arrays |= {f"{table.role}_{name}": getattr(table, name) for name in _TABLE_ARRAYS}
    for time, ensemble in state.progress._asdict().items():
        arrays |= {f"{time}_{name}": getattr(ensemble, name) for name in Ensemble._fields[1:]}
    return Archive(header, arrays)


def decoded(archive: Archive, name: str) -> State:
    """Messages call the file `name`."""
    try:
        if _is_whole(state := _state(archive)):
            return state
    except DAMAGE:
        pass
    raise DamagedFile(name)


def _is_whole(state: State) -> bool:
    """Compiled code checks no bounds, so every array must have the size that the others imply."""
    recent, problem, (now, newer, older) = state.recent, state.recent.problem, state.progress
    grid, draws, rows = problem.grid, len(now.states), len(problem.data)
    if not (0 <= grid.level < 32 and 0 < grid.steps <= recent.kernel.steps <= MOST_STEPS):
        return False
    shapes = [(state.bands, (rows, 3)), (problem.stale, (rows,))]
    shapes += [] if recent.means is None else [(recent.means, (rows,))]
    for name, values in recent.values.items():
        shapes += [(values, (draws, recent.kernel.width) if name == WEIGHTS else (draws,))]
    for table in problem.regressors.tables:
        columns = len(table.columns)
        shapes += [(table.centres, (columns,)), (table.deviations, (columns,))]
        shapes += [(table.values, (rows, columns))]
    for _, states, weights, log_likelihoods, ess in state.progress:
        blocks = max(states.shape[1], 1)
        shapes += [(states, (draws, blocks, grid.state_rows, WIDTH)), (ess, (draws,))]
        shapes += [(weights, (draws, blocks, WIDTH)), (log_likelihoods, (draws,))]
    parts = (problem.dynamics, problem.measurement, problem.regressors)
    needed = {WEIGHTS, *domains_of(parts), *problem.domains} - (
        {"r"} if recent.mean_names else set()
    )
    counts = (state.particles, state.entropy, grid.periods, now.period, newer.period, older.period)
    return (
        all(x.shape == shape and x.dtype.kind in "fb" for x, shape in shapes)
        and all(isinstance(count, int) and count >= 0 for count in counts)
        and all(np.isfinite(x).all() for name, x in recent.values.items() if name != "df")
        and needed <= recent.values.keys() & {WEIGHTS, *problem.domains}
        and (recent.means is None) != bool(recent.mean_names)
        and problem.stale.dtype == bool
        and 0 < state.particles <= _MOST_PARTICLES
        and 0 <= recent.offset <= older.period <= newer.period <= now.period
        and 0 <= grid.periods - now.period <= 1
        and bool(now.living)
    )


def _state(archive: Archive) -> State:
    header, arrays = archive
    ensembles = [
        Ensemble(period, *(arrays[f"{time}_{name}"] for name in Ensemble._fields[1:]))
        for time, period in zip(Progress._fields, header["periods"], strict=True)
    ]
    values = {name: arrays[f"variable_{i}"] for i, name in enumerate(header["variables"])}
    recent = Recent(_problem(*archive), values, arrays.get("means"), tuple(header["mean_names"]))
    numbers = (arrays["bands"], header["particles"], header["entropy"])
    return State(recent, Progress(*ensembles), *numbers)


def _problem(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Problem:
    times, zone = pd.Index(arrays["times"]), header["zone"]
    if zone is not None:
        zone = zone if isinstance(zone, str) else timezone(pd.Timedelta(seconds=zone))
        times = times.tz_localize("UTC").tz_convert(zone)
    measurement = returns_called(header["measurement"])
    measurement.distorted = tuple(header["distorted"])
    names = [channel.data_name for channel in measurement.channels]
    mean, variance = (
        Table(role, _labels(columns), *(arrays[f"{role}_{name}"] for name in _TABLE_ARRAYS))
        for role, columns in header["regressors"].items()
    )
    family = Kernel.called(header["kernel"])(**header["kernel_options"])
    return Problem(
        data=without_zone(pd.DataFrame(arrays["data"], times, names)),
        stale=arrays["stale"],
        zeros=checked_zeros(header["zeros"]),
        regressors=Regressors((mean, variance)),
        times=times,
        grid=Grid(header["length"], header["level"], Frozen(family, header["kernel_steps"])),
        dynamics=Dynamics.called(header["dynamics"])(),
        measurement=measurement,
        domains=dict.fromkeys(header["parameters"], FINITE),  # The draws need no checking.
        defaulted=frozenset(header["defaulted"]),
        unit=header["unit"],
    )


def _without_zone(times: pd.Index) -> tuple[str | float | None, np.ndarray]:
    """The zone's name, or its latest offset in seconds if pandas cannot read that; and UTC."""
    if not has_zone(times):
        return None, times.to_numpy(getattr(times.dtype, "numpy_dtype", None))
    zone: str | float = str(times.tz)
    try:
        times[:1].tz_convert(zone)
    except (KeyError, ValueError):
        zone = times[-1].utcoffset().total_seconds()
    return zone, times.tz_convert(None).to_numpy()


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _labels(plain: list[Any]) -> tuple[Any, ...]:
    return tuple(_labels(x) if isinstance(x, list) else x for x in plain)
