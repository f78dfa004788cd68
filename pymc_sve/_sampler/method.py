"""The step method that PyMC calls."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from .._model.graph.structure import Structure
from .._model.graph.target import Point, Target, target_at
from .._model.particle_filter import check_proposal
from .._storage.record import INCREMENTS, PRIOR_DIGESTS, PRIORS
from .._support.checks import Seed, warn, whole_number
from .._support.processes import forking_may_crash
from .._support.pymc_internals import SampleCall, running_sample, when_sample_returns
from .._support.remedies import worded_by, wording
from .chain_run import ChainRun
from .checks.finished import warn_of_faults
from .checks.one_chain import TimeForecast
from .checks.trace_size import check_trace_size
from .fitted import moments_of
from .particles import Limits

_MOST_PARTICLES = 2**20  # With more, even a short series would take days.


class _Relayed(SamplerWarning):
    """From a chain's process. PyMC would only log it, where it cannot be filtered or caught."""

    def __reduce__(self) -> tuple[Any, ...]:
        return warn, (self.message,)  # So the main process warns as it receives the statistics.


class ParticleMetropolis(BlockedStep):
    """Particle marginal Metropolis-Hastings for a Volterra model's parameters and path.

    Warm-up learns the proposals, the filter's twist and the particle counts; all are then frozen.

    Parameters
    ----------
    vars : list of variables, optional
        By default everything that the likelihood depends on, which `vars` must include.
    particles : int or "auto"
        Any number gives the exact posterior; too few make the chain stick.
    max_particles : int
        The most that "auto" may choose for a usual period.
    updates : int or "auto"
        For each recorded draw; "auto" makes draws nearly independent. An update takes one run
        of the filter on average.
    proposal : "guided" or "bootstrap"
        How the filter draws increments.
    start : trace or Tracker, optional
        An earlier fit of the same model to similar data. Warm-up begins at its posterior, and not
        at `initvals`. The posterior stays exact. A fit with only a few draws is ignored.
    model, rng, initial_point, compile_kwargs, blocked
        What PyMC passes to any step method.
    """

    name = "particle_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "sve_acceptance": (np.float64, []),
        "sve_log_likelihood": (np.float64, []),
        "sve_particles": (np.int64, []),
        "sve_updates": (np.int64, []),
        "sve_cpu_seconds": (np.float64, []),
        PRIORS: (np.int64, []),
        **{name: (np.float64, []) for name in PRIOR_DIGESTS},
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        particles: int | Literal["auto"] = "auto",
        max_particles: int = 4096,
        updates: int | Literal["auto"] = "auto",
        proposal: Literal["guided", "bootstrap"] = "guided",
        start: Any = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._limits = Limits(
            particles=None
            if particles == "auto"
            else whole_number("particles", particles, 1, _MOST_PARTICLES),
            max_particles=whole_number("max_particles", max_particles, 1),
            updates=None if updates == "auto" else whole_number("updates", updates, 1),
        )
        self._guided = check_proposal(proposal)
        structure = Structure(model)
        structure.problem.check_particles(self._limits.particles or 1)
        structure.check_priors()
        if vars is None and not structure.problem.coupling:
            self._target = target_at(structure.model, structure.problem.grid.level, afresh=True)
        else:
            moved = None if vars is None else _free_variables(structure, vars)
            self._target = Target(structure, moved)
        self._start = None if start is None else moments_of(start, self._target)
        values = structure.model.rvs_to_values
        self._vars = [values[rv] for rv in [*self._target.moved, structure.increments]]
        self._home_process, self._wording = os.getpid(), wording()
        self._call: SampleCall | None = None
        self._prepare_for_call()
        self.set_rng(rng)
        if structure.problem.coupling:
            logging.getLogger("pymc").info(
                "This coupled chain's draws are not a posterior. Pass its trace to combine_levels."
            )

    def __new__(cls, vars: Any = None, **kwargs: Any) -> "ParticleMetropolis":
        if kwargs.get("blocked") is False:
            raise ValueError("ParticleMetropolis updates its variables together; drop `blocked`.")
        return super().__new__(cls, *([] if vars is None else [vars]), **kwargs)

    @property
    def vars(self) -> list[Variable]:
        """These are all that `pm.sample` asks of a given step before its chains start."""
        self._prepare_for_call()
        return self._vars

    def _prepare_for_call(self) -> None:
        if (call := running_sample()) is None:
            return
        structure, is_new = self._target.structure, call != self._call
        if is_new and call.is_in_memory:
            check_trace_size(structure.problem, call)
        if is_new and call.forks and forking_may_crash():
            warn(
                "These chains will run in forked processes, in which Apple's linear algebra can "
                'crash. Use pm.sample(mp_ctx="spawn"), or cores=1.'
            )
        self._call = call  # Only now, so that a call that was refused is refused again.
        when_sample_returns(partial(warn_of_faults, structure.model, call.judges_convergence))

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this where PyMC 6 calls `setup_chain`."""
        self.setup_chain(rng, *((self._call.tune, self._call.draws) if self._call else (0, 0)))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng, self.tune = np.random.default_rng(rng), True
        parts = self._target, self._limits, self._guided, self.rng
        self._run = ChainRun(*parts, start=self._start, time_forecast=TimeForecast(draws, tune))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with worded_by(self._wording):
            moved, stats, message = self._run.draw(point, self.tune)
        relayed = None
        if message and os.getpid() == self._home_process:
            warn(message)
        elif message:
            relayed = _Relayed(WarningType.CONVERGENCE, message, "warn")
        return moved, [stats | {"warning": relayed}]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        marked = (
            var.owner and hasattr(var.owner.op, "sve_parameter") and var.dtype.startswith("float")
        )
        return Competence.IDEAL if marked or var.name == INCREMENTS else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        columns = [
            TextColumn("{task.fields[sve_acceptance]:.2f}", table_column=Column("Accept", ratio=1)),
            TextColumn("{task.fields[sve_particles]}", table_column=Column("Particles", ratio=1)),
        ]
        return columns, {"sve_acceptance": [0.0] * n_chains, "sve_particles": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        return (lambda stats: {name: stats[name] for name in ("sve_acceptance", "sve_particles")},)


def _free_variables(structure: Structure, variables: Any) -> list[Variable]:
    model = structure.model
    listed = variables if isinstance(variables, list | tuple) else [variables]
    found = [model.values_to_rvs.get(variable, variable) for variable in listed]
    if strangers := [variable for variable in found if variable not in model.free_RVs]:
        raise ValueError(f"vars must be free variables of the model, and {strangers} are not.")
    return found
