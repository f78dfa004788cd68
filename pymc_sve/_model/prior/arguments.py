"""Checking the arguments of a prior, and giving each the series as its first axis."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._data.real_time import check_even
from ..._data.regressor_rows import Times
from ..._numerics.grid import Grid
from ..._support.checks import whole_number
from ..functions.covariates import Covariates, as_dates
from ..functions.drift_and_diffusion import broadcasts, check_shape
from ..functions.graphs import as_tensor, typical_values
from ..parts.domains import fixed_value
from ..parts.kernels import Kernel, kernel_part
from ..parts.priors import check_inside_domains
from .path import Guess


def path_shape(model: pm.Model, name: str, shape: Any, dims: Any) -> tuple[int, ...]:
    """Also checks that the model has room for the path."""
    if taken := [x for x in (name, f"{name}_noise") if model.name_for(x) in model.named_vars]:
        raise ValueError(f"The model already has {taken}. Give the path another name.")
    if shape is None and dims is None:
        raise TypeError("Give the path's shape=, such as the number of periods, or its dims=.")
    of_dims = None
    if dims is not None:
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        if missing := [dim for dim in dims if dim not in model.dim_lengths]:
            raise ValueError(f"The model has no dims {missing}. Add them with model.add_coord.")
        of_dims = _lengths([model.dim_lengths[dim] for dim in dims])
        _check_time_is_last(model, dims)
    lengths = of_dims if shape is None else _lengths(shape)
    if not lengths:
        raise ValueError("The path needs at least one axis, which is time.")
    if of_dims not in (None, lengths):
        raise ValueError(f"The dims {dims} have the lengths {of_dims}, and the path has {lengths}.")
    return lengths


def covariates_of(model: pm.Model, dims: Any, periods: int) -> Covariates:
    """They go by the labels of the last dim, if those are times."""
    last = dims if dims is None or isinstance(dims, str) else dims[-1]
    labels = model.coords.get(last)
    index = pd.Index(labels or []) if (dates := as_dates(labels)) is None else dates
    if index.dtype.kind not in "iufmM" or not (index.is_monotonic_increasing and index.is_unique):
        return Covariates.by_position(periods)
    check_even(index, f"The dim {last!r}")
    return Covariates(Times(index, labelled=True))


def _check_time_is_last(model: pm.Model, dims: tuple[str, ...]) -> None:
    dated = {dim: x for dim in dims if (x := as_dates(model.coords.get(dim))) is not None}
    if not dated:
        return
    if (last := dims[-1]) not in dated:
        time = next(iter(dated))
        raise ValueError(
            f"Time is the path's last axis, but {time!r} holds dates and {last!r} does not. Pass "
            f"dims={(*(dim for dim in dims if dim != time), time)}, and transpose the path."
        )
    if not (dated[last].is_monotonic_increasing and dated[last].is_unique):
        raise ValueError(f"The dates of {last!r} must run oldest first, each once. Sort your data.")


def _lengths(shape: Any) -> tuple[int, ...]:
    entries = shape if isinstance(shape, tuple | list) else [shape]
    numbers: list[Any] = []
    for entry in entries:
        is_symbolic = isinstance(entry, Variable)
        numbers += np.ravel(typical_values([entry])[0]).tolist() if is_symbolic else [entry]
    return tuple(whole_number("Each length in the path's shape", n, 1) for n in numbers)


def by_series(value: Any, leading: tuple[int, ...], name: str = "start") -> Variable:
    """A vector. The value may have the series' shape, or a last axis of one as well."""
    tensor = pt.cast(as_tensor(value, name), "float64")
    (example,) = typical_values([tensor])
    shape = example.shape[:-1] if example.shape[len(leading) :] == (1,) else example.shape
    if not broadcasts(shape, leading):
        raise ValueError(
            f"{name} has the shape {example.shape}. Give a scalar"
            + (f", or a value for each series, of the shape {leading}." if leading else ".")
        )
    if not np.isfinite(example).all():
        raise ValueError(f"{name} must be finite, not {example}.")
    return pt.broadcast_to(tensor.reshape(shape), leading).reshape((math.prod(leading),))


def series_weights(kernel: Kernel, grid: Grid, leading: tuple[int, ...], name: str) -> Variable:
    """Of shape (series, modes), and NaN where the kernel's parameters are not allowed.

    A parameter that is None gets its default prior, named after the path.
    """
    part, model, p = kernel_part(kernel), pm.Model.get_context(), {}
    for key, value in part.arguments.items():
        if value is not None:
            p[key] = by_series(value, leading, key)[:, None]
            for example in np.ravel(typical_values([p[key]])):
                fixed_value(key, example, part.domains[key])
    check_inside_domains(p, part.domains)
    for key in (key for key in part.arguments if key not in p):
        if model.name_for(f"{name}_{key}") not in model.named_vars:
            part.add_default_prior(key, f"{name}_{key}")
        p[key] = by_series(model[f"{name}_{key}"], leading, key)[:, None]
    weights = part.weights(grid, p, leading)
    for key, domain in part.domains.items():
        low, high = np.array([domain.low, domain.high])
        weights += pt.switch((p[key] >= low) & (p[key] <= high), 0.0, np.nan)
    return pt.broadcast_to(weights, (math.prod(leading), len(grid.decays)))


def checked_guess(
    guess: Any, sd: Any, leading: tuple[int, ...], covariates: Covariates, at: str
) -> Guess | None:
    if guess is None and sd is None:
        return None
    if guess is None or sd is None:
        raise TypeError("Give both guess and guess_sd, or neither.")
    given = as_tensor(guess, "guess"), as_tensor(sd, "guess_sd")
    mean, sd = (covariates.aligned(x, covariates.length_among([x])) for x in given)
    examples, shape = typical_values([mean, sd]), (*leading, covariates.periods)
    for example, name in zip(examples, ("guess", "guess_sd"), strict=True):
        check_shape(example, shape, name)
    if not np.all((examples[1] > 0) | ~np.isfinite(examples[0])):
        raise ValueError("guess_sd must be positive wherever there is a guess.")
    mean, sd = (
        pt.broadcast_to(pt.cast(x, "float64").reshape(example.shape), shape)
        for x, example in zip((mean, sd), examples, strict=True)
    )
    is_known = np.broadcast_to(np.isfinite(examples[0]), shape)
    if at == "start":
        # A period's steps lead to the next period's state.
        later = np.minimum(np.arange(shape[-1]) + 1, shape[-1] - 1)
        is_known = is_known[..., later] & (np.arange(shape[-1]) + 1 < shape[-1])
        mean, sd = (pt.concatenate([x[..., 1:], x[..., -1:]], axis=-1) for x in (mean, sd))
    return Guess(pt.switch(is_known, mean, 0.0), is_known / pt.switch(is_known, sd, 1.0) ** 2)
