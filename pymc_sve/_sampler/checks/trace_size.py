"""Whether the trace of a call to `pm.sample` will fit in memory."""

from ..._model.problem import Problem
from ..._storage.record import INCREMENTS
from ..._support.checks import warn
from ..._support.memory import check_memory
from ..._support.pymc_internals import SampleCall
from ..._support.remedies import Setting

_LARGE_TRACE_BYTES = 2e9
_SCALARS_IN_A_DRAW = 16  # parameters and statistics


def check_trace_size(problem: Problem, call: SampleCall) -> None:
    each = 8 * call.chains * (call.draws + call.tune)
    increments = each * problem.increment_count * call.keeps(INCREMENTS)
    paths = problem.grid.rows * sum(map(call.keeps, problem.dynamics.reports))
    rest = each * (paths + _SCALARS_IN_A_DRAW)
    leaner = Setting("var_names").if_offered(", or keep less of each with var_names=sv.var_names")
    remedy = f"Sample fewer draws{leaner}."
    check_memory(increments + rest, "This trace", remedy)
    if increments >= _LARGE_TRACE_BYTES:
        warn(
            f"Each draw holds {problem.increment_count:,} increments, so this trace needs "
            f"{increments / 1e9:.1f} GB of memory. Leave the increments out with "
            "pm.sample(var_names=sv.var_names), where sv is what the model function returned."
        )
