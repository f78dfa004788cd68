"""What a trace records about the model behind it. This is a stored format: see docs/formats.md."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._numerics.filter.coupling import COUPLINGS, Coupling
from .._support.compat import Trace, group, major_version, make_trace
from .._support.results import TRACE, expect
from .identity import PROBES, STORED_FIELDS, Identity

FORMAT_VERSION = 2

# In `posterior`. A coupled trace has each path variable twice, with the suffixes in SIDES.
INCREMENTS = "sve_increments"
MEMORY = "sve_memory"
UNSEEN = "sve_unseen"  # only if the last price is stale
PATH_VARIABLES = ("V", "volatility", MEMORY, UNSEEN)
LOG_WEIGHT = "log_weight"
SIDES = ("_fine", "_coarse")
PYMC_VERSION = "inference_library_version"  # an attribute, which pm.sample writes

# In `observed_data`, and in the results of analyses: the main series, by what it measures. Each
# of several columns has its own label after OBSERVATIONS and an underscore.
RETURNS, OBSERVATIONS = "returns", "observations"

# In `constant_data`.
SETTINGS, SETTING = "sve_settings", "sve_setting"
IS_FREE, PARAMETER = "sve_is_free", "sve_parameter"
CONSTANTS = (SETTINGS, IS_FREE)

# In `sample_stats`.
PRIORS = "sve_priors"
PRIOR_DIGESTS = tuple(f"sve_priors_digest{probe}" for probe in range(PROBES))
PATHS_PER_RUN = "sve_paths_per_run"  # only in weighted levels, whose runs are independent


def named(prefix: str, label: object) -> str:
    """A variable's name, from the label of one of the user's columns."""
    # netCDF allows no slash in a name, and PyMC hides those that end in two underscores.
    return f"{prefix}_{re.sub('[/:]', '_', str(label))}".rstrip("_")


def path_names(coupled: bool, reports: tuple[str, ...], is_stale: bool) -> list[str]:
    names = [*reports, MEMORY, *[UNSEEN] * is_stale]
    return [name + side for side in SIDES for name in (*names, LOG_WEIGHT)] if coupled else names


def returns_in(result: xr.Dataset) -> xr.DataArray | None:
    """For what has no model at hand to ask whether its data are returns."""
    return result.get(RETURNS)


def columns_in(result: xr.Dataset) -> list[xr.DataArray]:
    """The returns, or each column that observes the state."""
    return [
        x for name, x in result.items() if name == RETURNS or str(name).startswith(OBSERVATIONS)
    ]


def main_series_in(result: xr.Dataset) -> xr.DataArray | None:
    return next(iter(columns_in(result)), None)


def encode_settings(
    periods: int, level: int, coupling: Coupling, data: int, kernel: int, data_digest: float
) -> dict[str, float]:
    return {
        "format": FORMAT_VERSION,
        "periods": periods,
        "level": level,
        "coupling": COUPLINGS.index(coupling),
        "data": data,
        "kernel": kernel,
        "data_digest": data_digest,
    }


def encode_priors(identity: Identity) -> dict[str, float]:
    """The statistics that every draw carries; a step has no other place to write to."""
    return {PRIORS: identity.priors, **dict(zip(PRIOR_DIGESTS, identity.digests[1:], strict=False))}


def sample_stats(trace: Trace) -> xr.Dataset:
    stats = group(trace, "sample_stats")
    # A ZarrTrace puts each step's number before its statistics' names.
    return stats.rename({name: str(name).split("__")[1] for name in stats if "__sve_" in str(name)})


@dataclass(frozen=True)
class Record:
    periods: int
    level: int
    coupling: Coupling
    identity: Identity
    parameter_names: list[str]


def read_record(trace: Trace) -> Record:
    expect(TRACE, trace)
    constants, stats = group(trace, "constant_data"), sample_stats(trace)
    if SETTINGS not in constants or PRIORS not in stats:
        raise ValueError(
            "This trace does not come from a pymc_sve model sampled with ParticleMetropolis, or "
            "it has lost its constant_data or sample_stats group. Pass the whole trace."
        )
    table = _by_label(constants[SETTINGS])
    settings = {name: int(value) for name, value in table.items()}
    if settings["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This trace has format {settings['format']}, and this pymc_sve reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pymc_sve."
        )
    priors, digests = int(stats[PRIORS].values.flat[0]), []
    if all(name in stats for name in PRIOR_DIGESTS):
        digests = [table["data_digest"], *(stats[name].values.flat[0] for name in PRIOR_DIGESTS)]
    version = group(trace, "posterior").attrs.get(PYMC_VERSION, "0")
    return Record(
        periods=settings["periods"],
        level=settings["level"],
        coupling=COUPLINGS[settings["coupling"]],
        identity=Identity(
            settings["data"], settings["kernel"], priors, tuple(digests), major_version(version)
        ),
        parameter_names=[name for name, free in _by_label(constants[IS_FREE]).items() if free],
    )


def uncoupled_constants(constants: xr.Dataset) -> xr.Dataset:
    """The `constant_data` of a coupled trace, for draws reweighted to its fine level."""
    settings = constants[SETTINGS]
    return constants.assign({SETTINGS: settings.where(settings[SETTING] != "coupling", 0.0)})


def upgraded(groups: dict[str, xr.Dataset], identity: Identity) -> dict[str, xr.Dataset]:
    """The groups of a trace in today's format, given the identity of the model that it matches."""
    record = read_record(make_trace(groups))
    settings = encode_settings(
        record.periods,
        record.level,
        record.coupling,
        identity.data,
        identity.kernel,
        identity.digests[0],
    )
    table = xr.DataArray(np.array(list(settings.values()), float), {SETTING: list(settings)})
    stats = groups["sample_stats"]
    stamps = {
        name: xr.full_like(stats[PRIORS], x, type(x)) for name, x in encode_priors(identity).items()
    }
    return groups | {
        "constant_data": groups["constant_data"].drop_dims(SETTING).assign({SETTINGS: table}),
        "sample_stats": stats.assign(stamps),
    }


def describe_side(level: int, trace_level: int, identity: Identity) -> dict[str, Any]:
    """Attributes that let an analysis function work on one side's draws."""
    return {"sve_level": level, "sve_trace_level": trace_level, **identity.stored()}


def side_levels(draws: xr.Dataset, otherwise: int) -> tuple[int, int]:
    """Their own level, and that of their trace. A tracker's draws have neither."""
    return draws.attrs.get("sve_level", otherwise), draws.attrs.get("sve_trace_level", otherwise)


def read_side(draws: xr.Dataset) -> tuple[int, Identity]:
    attrs = draws.attrs
    if "sve_level" not in attrs:
        expect(TRACE, draws)
    identity = Identity(*(attrs[name] for name in STORED_FIELDS))
    return attrs["sve_level"], identity


def _by_label(vector: xr.DataArray) -> dict[str, float]:
    return {str(label): float(value) for label, value in vector.to_series().items()}
