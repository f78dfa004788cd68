"""What can go wrong with a chain, in words that give the remedy."""

from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from .._checks import warn
from .._numerics.grid import Grid
from .._record import INCREMENTS
from .._series import label
from .chain import Chain
from .warmup import Warmup

_NOISY = 2.0
_STUCK_DRAWS = 50
_STUCK_UPDATES = 150
_LARGE_TRACE_BYTES = 2e9


class Relayed(SamplerWarning):
    """A warning raised in a chain's own process, which repeats itself where it is unpickled.

    PyMC sends statistics to the main process, and only there can the user filter or catch it.
    """

    def __init__(self, message: str) -> None:
        super().__init__(WarningType.CONVERGENCE, message, "warn")

    def __reduce__(self) -> tuple[Any, ...]:
        return warn, (self.message,)


def large_trace(grid: Grid, call: dict[str, Any]) -> str | None:
    """`call` has the arguments of `pm.sample`."""
    names, tune = call.get("var_names"), call.get("tune")
    if call.get("trace") is not None or (names is not None and INCREMENTS not in names):
        return None
    iterations = (call.get("chains") or 2) * (
        call.get("draws", 0) + (1000 if tune is None else tune)
    )
    if (size := 8 * iterations * grid.steps) < _LARGE_TRACE_BYTES:
        return None
    return (
        f"Each draw holds {grid.steps:,} increments, so this trace needs {size / 1e9:.1f} GB of "
        "memory. Leave the increments out with pm.sample(var_names=sv.var_names), where sv is "
        "what the model function returned."
    )


def noisy_likelihood(warmup: Warmup) -> str | None:
    if warmup.noise < _NOISY:
        return None
    chain = warmup.chain
    remedy = "raise ParticleMetropolis(particles=...)"
    if not warmup.limits.particles:
        capped = chain.tuning.particles >= warmup.limits.max_particles
        remedy = "raise ParticleMetropolis(max_particles=...)" if capped else "lengthen `tune`"
    return (
        f"The log likelihood stays noisy (standard deviation {warmup.noise:.1f}) with "
        f"{chain.tuning.particles} particles, so the chain may stick. The worst period is "
        f"{_worst_period(chain)}: check the data there, or {remedy}."
    )


def _worst_period(chain: Chain) -> str:
    # Without the twist, which moves a shock's cost to the periods before it.
    runs = (
        chain.target.filter.run(
            chain.setting, chain.tuning.particles, chain.rng, guided=chain.guided
        )
        for _ in range(16)
    )
    increments = np.array([run.record.increments for run in runs])
    dead = np.isinf(increments).any(axis=0)
    period = dead.argmax() if dead.any() else increments.var(axis=0).argmax()
    return label(chain.target.structure.problem.series.index, int(period))


def stuck_chain(still_draws: int, chain: Chain) -> str | None:
    updates = still_draws * chain.tuning.updates
    if still_draws < _STUCK_DRAWS or updates < _STUCK_UPDATES:
        return None
    return (
        f"A chain is stuck: it rejected {updates} proposals in a row, so its draws may not "
        f"describe the posterior. Use more particles than {chain.tuning.particles} or a longer "
        f"`tune`, and check the data at the worst period, {_worst_period(chain)}."
    )
