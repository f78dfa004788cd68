"""Turning each parameter argument into a variable of the PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._data.regressor_rows import Times
from ..functions.covariates import Covariates
from ..functions.graphs import (
    MOST_OUTSIDE,
    check_registered,
    drawn_values,
    is_random,
    rebuilt,
    typical_values,
)
from .domains import Domain, Domains, above, below, fixed_value, is_fixed

_PRIOR_DRAWS = 1000


def checked_argument(
    model: pm.Model,
    name: str,
    value: Any,
    domain: Domain,
    covariates: Covariates,
    needed: np.ndarray | None,
) -> Any:
    """Raise whatever adding the parameter would, before the model is touched.

    A value for each period is aligned with the model's rows, and must cover the `needed` ones.
    """
    given = value
    if domain.by_period and np.ndim(value) and not isinstance(value, Variable):
        value = pt.as_tensor(covariates.times.column(value, name, needed))
    if is_fixed(value):
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{name} must be a number, a PyMC variable or None, not {value!r}.")
        fixed_value(name, value, domain)
    elif value is not None:
        # A bare distribution is registered as the prior; anything else random has no density.
        is_prior = is_random(value) and value.name is None
        check_registered(value.owner.inputs if is_prior else [value], name)
        if value.type.ndim:
            if domain.by_period and not is_prior:
                value = covariates.aligned(value, covariates.length_among([value]), needed)
            _check_by_period(name, value, domain, covariates.times)
    if name in model.named_vars and model[name] is not given:
        raise ValueError(
            f"The model already has a variable named {name!r}. Pass it as {name}=..., or rename it."
        )
    return value


def _check_by_period(name: str, value: Variable, domain: Domain, times: Times) -> None:
    if not domain.by_period:
        raise ValueError(f"{name} must be a scalar, but it has {value.type.ndim} dimension(s).")
    (example,), periods = typical_values([value]), len(times.index)
    if example.shape != (periods,):
        raise ValueError(
            f"{name} must be a scalar, or have a value for each of the {periods} periods, the "
            f"unobserved ones included. It has the shape {example.shape}.{times.note}"
        )
    if not np.isfinite(example).all():
        raise ValueError(
            f"{name} is not finite at position {np.isfinite(example).argmin()}. Every period needs "
            "a value, observed or not, so fill the gaps in your covariates."
        )
    for extreme in (example.min(), example.max()):
        fixed_value(name, extreme, domain)


def check_inside_domains(parameters: Mapping[str, Variable], domains: Domains) -> None:
    """Refuse priors that reach outside, since they would be cut off there."""
    # A wide normal stands for an improper prior, which cannot be drawn from.
    proper = {
        x: (pm.Normal if isinstance(x.owner.op, pm.Flat) else pm.HalfNormal).dist(
            sigma=3, shape=x.shape
        )
        for x in ancestors(parameters.values())
        if is_random(x) and isinstance(x.owner.op, pm.Flat | pm.HalfFlat)
    }
    draws = (
        drawn_values(rebuilt(list(parameters.values()), proper), _PRIOR_DRAWS) if parameters else []
    )
    for name, values in zip(parameters, zip(*draws, strict=True), strict=False):
        (wording, low, high, _), drawn = domains[name], np.array(values)
        # A draw may round onto an end that is open.
        is_outside = ~((drawn >= below(low)) & (drawn <= above(high)))
        if (share := is_outside.mean()) > MOST_OUTSIDE:
            raise ValueError(
                f"{name} must be {wording}, and {share:.1%} of its prior lies outside that, as at "
                f"{drawn[is_outside][0]:.3g}. Give it a prior that stays inside, such as a "
                "pm.Truncated one."
            )


class Part(Protocol):
    """A dynamics, a measurement or a kernel."""

    @property
    def domains(self) -> Domains: ...
    def default_prior(self, name: str, priors: "Priors") -> Variable: ...


def domains_of(parts: Sequence[Part]) -> Domains:
    return {name: domain for part in parts for name, domain in part.domains.items()}


class Priors:
    """`priors[name]` is a parameter as a float64. The trace shows a scalar unless it is fixed.

    Each is added to the model on first use, so one default prior may build on other parameters.
    `kernel` is the `KernelPart`, `scale` the data's size, and `variance` the V that goes with that.
    Default priors are the paper's unless they are `wide`.
    """

    def __init__(
        self,
        model: pm.Model,
        arguments: dict[str, Any],
        parts: Sequence[Part],
        kernel: Any,
        scale: float,
        variance: float,
        wide: bool,
    ) -> None:
        self.kernel = kernel
        self.scale = scale
        self.variance = variance
        self.wide = wide
        self._model = model
        self._arguments = arguments
        self._owners = {name: part for part in parts for name in part.domains}
        self._added: dict[str, Variable] = {}

    def __getitem__(self, name: str) -> Variable:
        if name not in self._added:
            self._added[name] = self._add(name, self._arguments[name])
        return self._added[name]

    def __contains__(self, name: str) -> bool:
        return name in self._owners

    def _add(self, name: str, value: Any) -> Variable:
        if is_fixed(value):
            return pt.constant(float(value), dtype="float64")
        if value is None:
            value = self._owners[name].default_prior(name, self)
        elif is_random(value) and value not in self._model.basic_RVs:
            value = self._model.register_rv(value, name)
        elif name not in self._model.named_vars and not value.type.ndim:
            value = pm.Deterministic(name, value)
        return pt.cast(value, "float64")


def log_normal(name: str, median: Any, spread: float = 1.0) -> Variable:
    log = pt.log if isinstance(median, Variable) else np.log
    return pm.LogNormal(name, log(median), spread)


class _AboutItsMedian(Transform):
    """A log-normal is sampled less its log median, so that it does not bend round the others."""

    name = "centred"

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.log(value) - inputs[-2]

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.exp(value + inputs[-2])

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return value + inputs[-2]


def log_normal_about(name: str, log_median: Variable, spread: float) -> Variable:
    """For a median that depends steeply on other parameters."""
    return pm.LogNormal(name, log_median, spread, default_transform=_AboutItsMedian())
