"""The posterior at the finest level, from one base trace and the coupled traces above it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from .._numerics.cloud import pick
from .._storage.record import PYMC_VERSION, encode_priors, sample_stats, uncoupled_constants
from .._support.checks import Seed, one_of, probabilities, warn, whole_number
from .._support.compat import Trace, group, make_trace
from .._support.figures import head, new_axes
from .._support.memory import check_memory
from .._support.results import require
from .telescope import Telescope
from .terms import Function, Term, flatten

_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate and its standard error: floats, or DataArrays of one shape."""

    value: Any
    mcse: Any


def combine_levels(traces: Iterable[Trace]) -> "MultilevelPosterior":
    """Combine one ordinary trace with the coupled traces of the levels above it, in any order.

    A level with collapsed weights or a stuck chain gives a warning and infinite standard errors.
    """
    if isinstance(traces, xr.Dataset | str) or hasattr(traces, "groups") or not np.iterable(traces):
        traces = [traces]  # One trace, or some other result, which Term will name.
    elif isinstance(traces, Mapping):
        traces = traces.values()
    terms = sorted((Term(trace) for trace in traces), key=lambda term: (term.coupled, term.level))
    _check_terms(terms)
    for term in terms:
        if term.fault:
            warn(f"{term.fault} Until then the estimates are unreliable, and mcse is infinite.")
    return MultilevelPosterior(terms)


def _check_terms(terms: list[Term]) -> None:
    bases = [term.level for term in terms if not term.coupled]
    if not bases:
        raise ValueError("There is no base trace. Add one sampled with coupling=None.")
    if len(bases) > 1:
        raise ValueError(
            f"There are {len(bases)} base traces, at levels {bases}. Keep the coarsest, and sample "
            'the levels above it with coupling="mixture".'
        )
    for below, term in pairwise(terms):
        if difference := term.record.identity.difference(terms[0].record.identity):
            raise ValueError(
                f"The traces of levels {bases[0]} and {term.level} come from different "
                f"{difference}. Build every level the same way, apart from level and coupling."
            )
        if term.level <= bases[0]:
            raise ValueError(
                f"The coupled trace of level {term.level} repeats what the base trace, at level "
                f"{bases[0]}, already covers. Leave it out."
            )
        if term.level == below.level:
            raise ValueError(f"Level {term.level} is repeated. Pass one trace for each level.")
        if term.level > below.level + 1:
            raise ValueError(
                f"Level {below.level + 1} is missing between levels {below.level} and "
                f"{term.level}. Sample it with a coupling, and pass its trace too."
            )


def stacked(names: Sequence[str]) -> Function:
    """A function that lays the named variables along one dimension, labelled as ArviZ does."""

    def stack(draws: xr.Dataset) -> xr.DataArray:
        if missing := [name for name in names if name not in draws]:
            raise ValueError(f"{missing} are not in every trace; this one has {list(draws)}.")
        labels = []
        for name in names:
            dimensions = [d for d in draws[name].dims if d not in ("chain", "draw")]
            for index in product(*(draws[name].get_index(d).astype(str) for d in dimensions)):
                labels.append(f"{name}[{', '.join(index)}]" if index else name)
        values = np.concatenate([flatten(draws[name]) for name in names], axis=-1)
        return xr.DataArray(values, dims=("chain", "draw", "name"), coords={"name": labels})

    return stack


def monitored(terms: Sequence[Term]) -> Function:
    """What levels are judged by: the parameters, or the path's mean if all are fixed."""
    if names := [n for n in terms[0].parameter_names if all(n in t.parameter_names for t in terms)]:
        return stacked(names)
    name = _path_name(terms, None)
    return lambda draws: stacked([name])(draws[[name]].mean("time"))


def _path_name(terms: Sequence[Term], name: str | None) -> str:
    """By default the volatility. An equation of the user's has only its state."""
    has_volatility = all("volatility" in term.sides[0].draws for term in terms)
    name = name or ("volatility" if has_volatility else "V")
    for term in terms:
        require(term.sides[0].draws, [name])
    return name


class MultilevelPosterior:
    """What `combine_levels` and `sample_multilevel` return. Results are for the finest level."""

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms
        self._model: Any = None  # known when sample_multilevel built it

    def __repr__(self) -> str:
        return f"<MultilevelPosterior of levels {self._terms[0].level} to {self._terms[-1].level}>"

    @property
    def traces(self) -> list[Trace]:
        """The levels' traces, base first. Save these, and `combine_levels` restores the result."""
        return [term.trace for term in self._terms]

    def expectation(self, fn: Function) -> Estimate:
        """The posterior mean of `fn`, which maps a Dataset of draws to a DataArray of draws.

        The Dataset has the parameters, and `V` and any `volatility` of the level being summed.
        """
        telescope = Telescope(self._terms, fn)
        value, mcse = telescope.labelled(telescope.mean), telescope.labelled(telescope.mcse)
        return Estimate(value, mcse) if value.ndim else Estimate(float(value), float(mcse))

    def summary(
        self, var_names: Sequence[str] | None = None, *, quantiles: Sequence[float] = _QUANTILES
    ) -> pd.DataFrame:
        """`mean`, `sd`, `mcse`, quantiles and remaining `bias`, by default of the parameters."""
        names = [var_names] if isinstance(var_names, str) else var_names
        return _table(Telescope(self._terms, stacked(names)) if names else self._monitor, quantiles)

    def path_summary(
        self, name: str | None = None, *, quantiles: Sequence[float] = _QUANTILES
    ) -> pd.DataFrame:
        """The same columns as `summary`, by period, for "V" or by default any "volatility"."""
        if name is not None:
            one_of("name", name, ("volatility", "V"))
        path = _path_name(self._terms, name)
        return _table(Telescope(self._terms, lambda draws: draws[path]), quantiles)

    @cached_property
    def _monitor(self) -> Telescope:
        return Telescope(self._terms, monitored(self._terms))

    @property
    def levels(self) -> pd.DataFrame:
        """What each level adds, and at what price.

        `correction`, `mcse` and `remaining_bias` are in posterior standard deviations and
        `variance` (of one draw) in posterior variances, each for the worst parameter. `cost` counts
        Euler steps of one particle. `correction_<name>` is in the parameter's own units.
        """
        monitor, rows = self._monitor, {}
        base_sd = np.sqrt(monitor.contributions[0].variance)
        sd = np.where(monitor.sd > 0, monitor.sd, np.where(base_sd > 0, base_sd, np.inf))
        for index, (term, part) in enumerate(zip(self._terms, monitor.contributions, strict=True)):
            corrections = part.value if term.coupled else np.full_like(sd, np.nan)
            names = monitor.template["name"].values
            rows[term.level] = {
                "draws": term.size,
                "correction": np.max(np.abs(corrections) / sd),
                "mcse": np.inf if term.fault else np.max(np.sqrt(part.error_variance) / sd),
                "variance": np.max(part.variance / sd**2),
                "cost": term.size * term.cost_of_draw,
                "cpu_seconds": float(sample_stats(term.trace)["sve_cpu_seconds"].sum()),
                "effective_share": term.effective_share,
                "remaining_bias": np.max(monitor.remaining_bias(index) / sd),
                **{f"correction_{name}": c for name, c in zip(names, corrections, strict=True)},
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")

    def resample(self, draws: int | None = None, *, random_seed: Seed = None) -> Trace:
        """An ordinary trace for ArviZ: the finest level's draws, repeated by their weights.

        It uses that level alone, so it is noisier than `summary`. `draws` is for each chain.
        """
        finest = self._terms[-1]
        side, chains = finest.sides[0], finest.shape[0]
        if not side.weights.any():
            raise ValueError(f"No draw has any weight. {finest.fault}")
        length = finest.shape[1] if draws is None else whole_number("draws", draws, 1)
        size = chains * length * (side.draws.nbytes // finest.size + 64)
        check_memory(size, f"{length:,} draws for each chain", "Ask for fewer draws.")
        picks = pick(side.weights, chains * length, np.random.default_rng(random_seed))
        chain, draw = (
            xr.Variable(("chain", "draw"), index)
            for index in np.unravel_index(picks.reshape(chains, length), finest.shape)
        )
        source = side.draws.drop_vars(["chain", "draw"], errors="ignore").rename(
            chain="c", draw="d"
        )
        posterior = source.isel(c=chain, d=draw)
        coords = {"chain": np.arange(chains), "draw": np.arange(length)}
        identity = finest.record.identity
        stats = {
            name: (("chain", "draw"), np.full((chains, length), value))
            for name, value in encode_priors(identity).items()
        }
        posterior = posterior.assign_coords(coords).drop_attrs()
        if identity.pymc:
            posterior.attrs[PYMC_VERSION] = str(identity.pymc)
        return make_trace(
            {
                "posterior": posterior,
                "sample_stats": xr.Dataset(stats, coords),
                "constant_data": uncoupled_constants(group(finest.trace, "constant_data")),
                "observed_data": group(self._terms[0].trace, "observed_data"),
            }
        )

    def plot_levels(self, ax: Axes | None = None) -> Axes:
        """How the corrections and their variances fall with the level."""
        ax, levels = new_axes(ax), self.levels
        ax.plot(levels.index, levels["variance"], "o-", label="variance of one draw")
        ax.plot(levels.index, levels["correction"], "s-", label="size of the correction")
        ax.plot(levels.index, levels["mcse"], ".:", color="grey", label="its standard error")
        ax.set(yscale="log", xticks=levels.index, xlabel="level")
        ax.set_ylabel("relative to the posterior's spread")
        head(ax, "What each level adds")
        return ax


def _table(telescope: Telescope, quantiles: Sequence[float]) -> pd.DataFrame:
    levels = probabilities("quantiles", quantiles)
    columns = {"mean": telescope.mean, "sd": telescope.sd, "mcse": telescope.mcse}
    columns |= dict(
        zip((f"{100 * p:g}%" for p in levels), telescope.quantiles(levels), strict=True)
    )
    columns["bias"] = telescope.remaining_bias(len(telescope.contributions) - 1)
    return pd.DataFrame(columns, index=telescope.template.get_index(telescope.template.dims[0]))
