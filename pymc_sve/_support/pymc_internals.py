"""All that this package needs of PyMC's insides. It serves messages only, and no result.

PyMC tells a step neither how long the run is nor when all its chains have ended, and tells an
operation nothing of what it is compiled for. It also forgets the index of a pandas object.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple

import pandas as pd
from pymc import Model, to_inference_data
from pymc.backends.base import MultiTrace
from pymc.sampling import mcmc
from pymc.step_methods.compound import flatten_steps
from pytensor.tensor import _as_tensor_variable


class SampleCall(NamedTuple):
    """What `pm.sample` was asked for."""

    draws: int
    tune: int
    chains: int
    var_names: frozenset[str] | None
    is_in_memory: bool

    def keeps(self, name: str) -> bool:
        return self.var_names is None or name in self.var_names


def watch_sampling(
    *,
    started: Callable[[Any, SampleCall], None],
    forking: Callable[[Any], None],
    drawn: Callable[[dict[str, Any]], None],
    ended: Callable[[Any, Any, bool], None],
) -> None:
    """Have `pm.sample` call these in its main process.

    `started` gets each step before the trace is made, and `forking` before the chains are forked.
    `drawn` gets each step's statistics of each draw. `ended` gets the trace, the model, and whether
    convergence checks are wanted.
    """

    def before_traces(*, step: Any, expected_length: int, tune: int, **more: Any) -> None:
        kept = more["trace_vars"]
        names = None if kept is None else frozenset(variable.name for variable in kept)
        call = SampleCall(
            expected_length - tune, tune, more["chains"], names, more["backend"] is None
        )
        for method in flatten_steps(step):
            started(method, call)

    def before_processes(*, step: Any, mp_ctx: Any = None, **more: Any) -> None:
        if hasattr(mp_ctx, "get_start_method") and mp_ctx.get_start_method() == "fork":
            for method in flatten_steps(step):
                forking(method)

    def before_logging(stats: Any) -> None:
        for step_stats in stats or ():
            drawn(step_stats)

    finish = mcmc._sample_return

    @wraps(finish)
    def finish_and_tell(**call: Any) -> Any:
        trace = result = finish(**call)
        if isinstance(result, MultiTrace):
            is_ours = any(name.startswith("sve_") for name in result.stat_names)
            trace = to_inference_data(result, model=call["model"]) if is_ours else None
        elif not call["return_inferencedata"]:
            trace = result.to_inferencedata()
        if trace is not None:
            ended(trace, call["model"], call["compute_convergence_checks"])
        return result

    mcmc._sample_return = finish_and_tell
    _call_before("init_traces", before_traces)
    _call_before("_mp_sample", before_processes)
    _call_before("log_warning_stats", before_logging)


def _call_before(name: str, hook: Callable[..., None]) -> None:
    """Wrap one of the functions that `pm.sample` calls. It still gets the same arguments."""
    original = getattr(mcmc, name)

    @wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        hook(*arguments, **keywords)
        return original(*arguments, **keywords)

    setattr(mcmc, name, wrapper)


@cache
def remember_indexes() -> None:
    """Have PyMC tag each tensor that it makes of a pandas object with that object's index."""
    convert, register = _as_tensor_variable.dispatch(pd.Series), Model.register_data_var

    @_as_tensor_variable.register(pd.Series)
    @_as_tensor_variable.register(pd.DataFrame)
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
    return call["_trace"][0]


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
