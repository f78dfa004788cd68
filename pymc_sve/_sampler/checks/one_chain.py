"""Checks of one chain: its filter's noise, its sticking, its start and its time."""

import numpy as np
from scipy.special import softmax

from ..._data.series import label
from ..._numerics.schemes.paths import starting_states, step_ahead
from ..._numerics.state import EXPLODED
from ..._support.remedies import Setting
from ..chain import Chain
from ..filter_tuning import Difficulty
from ..importance import AdaptiveImportanceSampler
from . import Finding, easier_model

_NOISY = 2.0  # a standard deviation of the log likelihood
_NOTABLE_SHARE = 0.02  # of the posterior
_NOISY_RUNS = 3  # the heaviest, which set the advice
_STUCK_DRAWS, _STUCK_UPDATES = 50, 150
_TO_BLAME = 0.15  # one period's share of the noise
_LONG_SECONDS = 300.0
_SHARE_IN_WARMUP = 0.3  # a warm-up draw's usual work, beside a later one's


def check_noise(sampler: AdaptiveImportanceSampler, difficulty: Difficulty) -> Finding:
    """The `difficulty` is that in the posterior's bulk, and the sampler's runs show the rest."""
    chain, particles = sampler.chain, sampler.chain.tuning.particles
    noise = difficulty.noise(particles)
    figures = f"(standard deviation {noise:.1f}) with {particles} particles"
    if noise < _NOISY:
        share, wanted = _noisy_share(sampler)
        if share < _NOTABLE_SHARE:
            return Finding(True, f"The log likelihood is steady enough {figures}.")
        return Finding(
            False,
            f"The log likelihood is steady in the posterior's bulk {figures}, but noisy in about "
            f"{share:.0%} of the posterior, which the draws may leave out.",
            f"To quieten it, use {Setting('particles', wanted)}.",
        )
    more = Setting("particles", particles * min(round(noise**2), 16))
    return Finding(
        False,
        f"The log likelihood stays noisy {figures}, so the chain may stick.",
        f"{_hardest_period(chain)} To quieten it, use {more}.",
    )


def _noisy_share(sampler: AdaptiveImportanceSampler) -> tuple[float, int]:
    """Of the posterior, and the particles that it wants."""
    if not (rows := sampler.later_rows).any():
        return 0.0, 0
    runs, log_weights = sampler.evaluations.chosen(rows), sampler.log_weights()[rows]
    # A run reports about half of its variance.
    variances = 2 * runs.difficulties / sampler.chain.tuning.particles_at(runs.positions)
    weights = softmax(log_weights + runs.variances / 2) * (variances > _NOISY**2)
    # One lucky run must not decide.
    worst = np.argsort(weights)[::-1][:_NOISY_RUNS]
    return float(weights.sum() - weights.max()), round(2 * np.median(runs.difficulties[worst]))


def check_sticking(
    still_draws: int, still_updates: int, particles: int, chain: Chain | None
) -> Finding:
    """Of a stretch in which no fresh run of the filter was accepted. A `chain` finds the cause."""
    if still_draws < _STUCK_DRAWS or still_updates < _STUCK_UPDATES:
        return Finding(True, f"No chain stood still for more than {still_draws} draws.")
    cause = _hardest_period(chain) if chain else ""
    return Finding(
        False,
        f"A chain is stuck: it accepted no fresh run in {still_updates} updates, so its draws may "
        "not describe the posterior.",
        f"{cause} To loosen it, use {Setting('particles', 4 * particles)}.".strip(),
    )


def why_no_start(chain: Chain) -> str:
    """Either the paths explode, or no state explains one of the data."""
    problem, setting = chain.target.structure.problem, chain.present.setting
    period = int(np.isinf(chain.present.run.record.increments).argmax())
    paths = step_ahead(
        scheme := problem.scheme(setting), starting_states(scheme), period + 1, chain.rng
    )
    if np.any(np.abs(paths.V[-1]) < EXPLODED) and problem.measurement.has_bounded_support:
        values = " or ".join(f"{value:g}" for value in problem.data.iloc[period].dropna())
        return (
            f"The value {values} at {label(problem.series.index, period)} "
            "has zero likelihood at every state that was tried, as a negative count has. Correct "
            "it, set it to NaN, or use an observation distribution that allows it."
        )
    return (
        "Every particle has zero likelihood at and near the starting values. Paths explode when "
        f"{problem.dynamics.reversion or 'the drift'} is too large for the level: raise the level, "
        "or give other initvals."
    )


class TimeForecast:
    """How long a chain of so many `draws` and `tune` will take, judging by its latest runs."""

    def __init__(self, draws: int, tune: int) -> None:
        self._draws = draws + _SHARE_IN_WARMUP * tune
        self._told, self._latest = 0.0, np.inf

    def news(self, update_seconds: float, updates_per_draw: int) -> float | None:
        """The chain's seconds in all, when they first look many and each time that they double."""
        # Now and then warm-up trains the twist, which sampling never does.
        quicker, self._latest = min(update_seconds, self._latest), update_seconds
        seconds = quicker * updates_per_draw * self._draws
        if seconds < max(_LONG_SECONDS, 2 * self._told):
            return None
        self._told = seconds
        return seconds


def long_run_warning(chain: Chain, seconds: float) -> str:
    time = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    return (
        f"Each chain will take about {time}, with {chain.tuning.particles} particles. "
        f"{_hardest_period(chain)}"
    )


def _hardest_period(chain: Chain) -> str:
    """Which period makes the filter's work hard."""
    # Whether this runs may depend on the clock, so it must leave the chain's generator alone.
    rng, problem = np.random.default_rng(0), chain.target.structure.problem
    # Without the twist, which moves a shock's cost to the periods before it.
    settings = [chain.present.setting] * 16
    runs = chain.target.filter.runs(settings, chain.tuning.particles, rng, guided=chain.guided)
    increments = np.array([run.record.increments for run in runs])
    is_dead = np.isinf(increments).any(axis=0)
    # If every particle of a run dies, the first period in which that happens takes all the blame.
    noise = np.cumsum(is_dead) * is_dead == 1 if is_dead.any() else increments.var(axis=0)
    worst = label(problem.series.index, int(noise.argmax()))
    if noise.max() < _TO_BLAME * noise.sum():
        return (
            f"No one period is to blame, though {worst} is the worst; a shorter series or a lower "
            "level is less work."
        )
    return f"The worst period is {worst}: check the data there. {easier_model(problem)}".strip()
