"""All that this package needs of PyMC's insides. Whatever PyMC renames is done without.

PyMC tells a step neither what `pm.sample` was asked for nor when all its chains have ended, and
tells an operation nothing of what it is compiled for. It also forgets the index of a pandas object.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial, wraps
from threading import Lock, get_ident
from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pymc import Model
from pymc.sampling import mcmc

from .checks import warn

_USUAL_TUNE = 1000
_LISTENERS: dict[int, Callable[[Any], None]] = {}  # by thread
_CHANGING = Lock()


class SampleCall(NamedTuple):
    """What `pm.sample` was asked for."""

    draws: int
    tune: int
    chains: int
    var_names: frozenset[str] | None
    is_in_memory: bool
    forks: bool
    judges_convergence: bool

    def keeps(self, name: str) -> bool:
        return self.var_names is None or name in self.var_names


def running_sample() -> SampleCall | None:
    """The call that led here. Only its public arguments are read."""
    if (call := running_call("sample")) is None:
        return None
    tune, names = call.get("tune"), call.get("var_names")
    start_method = getattr(call.get("mp_ctx"), "get_start_method", str)()
    return SampleCall(
        draws=call.get("draws", 0),
        tune=_USUAL_TUNE if tune is None else tune,
        chains=call.get("chains") or 1,
        var_names=None if names is None else frozenset(names),
        is_in_memory=call.get("trace") is None,
        forks=start_method == "fork" and min(call.get("cores") or 1, call.get("chains") or 1) > 1,
        judges_convergence=call.get("compute_convergence_checks", True),
    )


def when_sample_returns(listener: Callable[[Any], None]) -> None:
    """Show it the result of the running `pm.sample`, and put PyMC back as it was.

    If that call fails, the thread's next one does both instead.
    """
    if not hasattr(mcmc, "_sample_return"):
        return warn("Under this PyMC a fit is not checked when it ends. Call diagnose on it.")
    with _CHANGING:
        if not _LISTENERS:
            mcmc._sample_return = partial(_return_and_tell, mcmc._sample_return)
        _LISTENERS[get_ident()] = listener


def _return_and_tell(original: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    with _CHANGING:
        listener = _LISTENERS.pop(get_ident(), None)
        if not _LISTENERS:
            mcmc._sample_return = original
    result = original(*arguments, **keywords)
    if listener:
        listener(result)
    return result


@cache
def remember_indexes() -> None:
    """Have PyMC tag each tensor that it makes of a pandas object with that object's index.

    This alone lasts for the whole process, since a covariate may be made before its model is ours.
    """
    converter = getattr(pt, "_as_tensor_variable", None)
    if not (converter and (register := getattr(Model, "register_data_var", None))):
        return warn("Under this PyMC a pandas covariate goes by its position, not by its index.")
    convert = converter.dispatch(pd.Series)

    @converter.register(pd.Series)
    @converter.register(pd.DataFrame)
    def convert_and_tag(data: Any, *arguments: Any, **keywords: Any) -> Any:
        tensor = convert(data, *arguments, **keywords)
        tensor.tag.sve_index = data.index
        return tensor

    @wraps(register)
    def tag_and_register(model: Any, data: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(value := (running_call("Data") or {}).get("value"), pd.Series | pd.DataFrame):
            data.tag.sve_index = value.index
        return register(model, data, *arguments, **keywords)

    Model.register_data_var = tag_and_register


def index_of(variable: Any) -> pd.Index | None:
    return getattr(variable.tag, "sve_index", None)


def constant_data_in(call: dict[str, Any]) -> dict[str, Any]:
    """Those of the trace, by name, in a running call of `sample_posterior_predictive`."""
    return call.get("trace_constant_data", call.get("constant_data", {}))


def first_draw_in(call: dict[str, Any]) -> dict[str, Any]:
    """The same for the trace's variables."""
    return call["_trace"][0] if "_trace" in call else {}


def running_call(name: str) -> dict[str, Any] | None:
    """The variables of the call that led here, if one to PyMC's function of this name did.

    It goes by name, since a program may have replaced that function with a wrapper of its own.
    """
    frame = inspect.currentframe()
    while frame:
        package = frame.f_globals.get("__name__", "").split(".")[0]
        if frame.f_code.co_qualname == name and package in ("pymc", "pymc_extras"):
            return dict(frame.f_locals)
        frame = frame.f_back
    return None
