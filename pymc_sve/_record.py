"""What a trace records about the model behind it. This is a stored format: see docs/formats.md."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from ._compat import Trace, group, is_trace
from ._numerics.filter import COUPLINGS, Coupling

FORMAT_VERSION = 1

# In `posterior`. A coupled trace has each path variable twice, with the suffixes in SIDES.
INCREMENTS = "sve_increments"
MEMORY = "sve_memory"
PATH_VARIABLES = ("V", "volatility", MEMORY)
LOG_WEIGHT = "log_weight"
SIDES = ("_fine", "_coarse")

# In `constant_data`.
SETTINGS, SETTING = "sve_settings", "sve_setting"
IS_FREE, PARAMETER = "sve_is_free", "sve_parameter"
CONSTANTS = (SETTINGS, IS_FREE)

# In `sample_stats`.
PRIORS = "sve_priors"

# With what stands there in a model that has no such parameter.
_PLACES = {"V0": 0, "kappa": 0, "lam": 0, "nu": 0, "H": 0, "C": 1, "rho": 0, "r": 0, "sigma": 1}


def path_names(coupled: bool) -> list[str]:
    if not coupled:
        return list(PATH_VARIABLES)
    return [name + side for side in SIDES for name in (*PATH_VARIABLES, LOG_WEIGHT)]


def fingerprint(*parts: Any) -> int:
    """A hash of text and numbers that fits a float exactly and ignores last-digit rounding."""
    digest = hashlib.sha256()
    for part in parts:
        if not isinstance(part, str):
            # Adding zero merges -0.0 with 0.0.
            part = " ".join(f"{x:.8e}" for x in np.ravel(np.asarray(part, dtype=float) + 0.0))
        digest.update(part.encode() + b"|")
    return int.from_bytes(digest.digest()[:6], "big")


def in_stored_order(parameters: Mapping[str, float]) -> list[float]:
    """For the priors' fingerprint: nine fixed places, then any other parameters."""
    return list({**_PLACES, **parameters}.values())


def encode_settings(
    periods: int, level: int, coupling: Coupling, data: int, kernel: int
) -> dict[str, int]:
    return {
        "format": FORMAT_VERSION,
        "periods": periods,
        "level": level,
        "coupling": COUPLINGS.index(coupling),
        "data": data,
        "kernel": kernel,
    }


@dataclass(frozen=True)
class Identity:
    """Fingerprints of what the posterior depends on, apart from the level."""

    data: int
    kernel: int
    priors: int

    def difference(self, other: "Identity") -> str | None:
        """What differs, in words."""
        if self.data != other.data:
            return "data"
        if self.kernel != other.kernel:
            return "kernels or dynamics"
        if self.priors != other.priors:
            return "priors, fixed values or scales"
        return None


@dataclass(frozen=True)
class Record:
    periods: int
    level: int
    coupling: Coupling
    identity: Identity
    parameter_names: list[str]


def read_record(trace: Trace) -> Record:
    if not is_trace(trace):
        raise TypeError(f"Expected the trace that pm.sample returns, not a {type(trace).__name__}.")
    constants, stats = group(trace, "constant_data"), group(trace, "sample_stats")
    if SETTINGS not in constants or PRIORS not in stats:
        raise ValueError(
            "This trace does not come from a pymc_sve model sampled with ParticleMetropolis, or "
            "it has lost its constant_data or sample_stats group. Pass the whole trace."
        )
    settings = {name: int(value) for name, value in _by_label(constants[SETTINGS]).items()}
    if settings["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This trace has format {settings['format']}, and this pymc_sve reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pymc_sve."
        )
    return Record(
        periods=settings["periods"],
        level=settings["level"],
        coupling=COUPLINGS[settings["coupling"]],
        identity=Identity(settings["data"], settings["kernel"], int(stats[PRIORS].values.flat[0])),
        parameter_names=[name for name, free in _by_label(constants[IS_FREE]).items() if free],
    )


def uncoupled_constants(constants: xr.Dataset) -> xr.Dataset:
    """The `constant_data` of a coupled trace, for draws reweighted to its fine level."""
    settings = constants[SETTINGS]
    return constants.assign({SETTINGS: settings.where(settings[SETTING] != "coupling", 0.0)})


def describe_side(level: int, trace_level: int, identity: Identity) -> dict[str, int]:
    """Attributes that let an analysis function work on one side's draws."""
    return {"sve_level": level, "sve_trace_level": trace_level, **asdict(identity)}


def read_side(draws: xr.Dataset) -> tuple[int, int, Identity]:
    attrs = draws.attrs
    if "sve_level" not in attrs:
        raise TypeError("Pass the whole trace that pm.sample returned, not one of its groups.")
    identity = Identity(attrs["data"], attrs["kernel"], attrs["priors"])
    return attrs["sve_level"], attrs["sve_trace_level"], identity


def _by_label(vector: xr.DataArray) -> dict[str, float]:
    return {str(label): float(value) for label, value in vector.to_series().items()}
