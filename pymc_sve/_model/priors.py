"""Turning each parameter argument into a scalar of the PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from .domains import fixed_value, is_fixed


def check_argument(model: pm.Model, name: str, value: Any, rough: bool) -> None:
    """Raise whatever `add_parameter` would, before the model is touched."""
    if is_fixed(value):
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{name} must be a number, a PyMC variable or None, not {value!r}.")
        fixed_value(name, value, rough)
    elif value is not None:
        if value.type.ndim:
            raise ValueError(f"{name} must be a scalar, but it has {value.type.ndim} dimension(s).")
        known = set(model.basic_RVs)
        for variable in ancestors([value], blockers=known):
            # A bare distribution is registered as the prior; anything else random has no density.
            is_prior = variable is value and value.name is None
            if _is_random(variable) and variable not in known and not is_prior:
                raise ValueError(
                    f"{name} depends on a random variable that is not part of this model. Create "
                    "it, with a name, inside the same pm.Model()."
                )
    if name in model.named_vars and model[name] is not value:
        raise ValueError(
            f"The model already has a variable named {name!r}. Pass it as {name}=..., or rename it."
        )


def add_parameter(model: pm.Model, name: str, value: Any, unit: float) -> Variable:
    """The parameter as a float64 scalar, which the trace shows under `name` unless it is fixed."""
    if is_fixed(value):
        return pt.constant(float(value), dtype="float64")
    if value is None:
        value = _default_prior(name, unit)
    elif _is_random(value) and value not in model.basic_RVs:
        value = model.register_rv(value, name)
    elif name not in model.named_vars:
        value = pm.Deterministic(name, value)
    return pt.cast(value, "float64")


def _is_random(variable: Variable) -> bool:
    is_draw = variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)
    return is_draw and isinstance(variable, pt.TensorVariable)


def _default_prior(name: str, unit: float) -> Variable:
    if name == "H":
        return pm.Uniform(name, 0.0, 0.5)
    if name == "r":
        return pm.Normal(name, 0.0, np.float64(unit))
    if name == "rho":
        return pm.CustomDist(
            name,
            dist=_fisher_z,
            logp=_fisher_z_logp,
            support_point=lambda rv, size: pt.zeros_like(rv),
            default_transform=Interval(-1.0, 1.0),
            class_name="FisherZ",
        )
    return pm.LogNormal(name, np.log(unit), 1.0)


def _fisher_z(size: Variable) -> Variable:
    return pt.tanh(pm.Normal.dist(size=size) / 2)


def _fisher_z_logp(rho: Variable) -> Variable:
    z = pt.log1p(rho) - pt.log1p(-rho)
    density = np.log(2 / np.sqrt(2 * np.pi)) - z**2 / 2 - pt.log1p(-(rho**2))
    return pt.switch(pt.abs(rho) < 1, density, -np.inf)
