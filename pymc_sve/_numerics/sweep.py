"""The compiled particle filter: one sweep through the data, at one level or a coupled pair."""

import math
from typing import NamedTuple

import numpy as np

from .cloud import (
    COARSE_DENSITY,
    COARSE_SHARE,
    CORRECTION,
    FINE_DENSITY,
    FINE_SHARE,
    FORECAST,
    JACOBIAN,
    LOG_WEIGHT,
    LOOKAHEAD,
    MODES,
    STATE,
    X,
)
from .elementary import exp, log, maximum
from .guide import (
    LOOKAHEAD_PART,
    Aim,
    Guide,
    advance_aiming,
    evaluate,
    forecasts,
    steer,
    store_features,
)
from .jit import call_back, inlined
from .lanes import WIDTH, Lanes, broadcast, fma, largest, load, store, total, where
from .measurements import Measurement, is_observed, log_density
from .noise import fill_normals, uniforms
from .resampling import resample
from .scheme import Scheme, advance, coarsen, is_alive

UNCOUPLED, MAX_COUPLING, MIXTURE_COUPLING = range(3)

# Resampling adds noise, so it waits until the effective share of particles falls this low.
_RESAMPLE_BELOW = 0.75


class System(NamedTuple):
    """All that a sweep depends on."""

    periods: int
    measurement: Measurement
    coupling: int
    fine: Scheme
    coarse: Scheme
    guide: Guide
    key: np.uint64
    resumed: bool  # the cloud comes with its states, and zeros in the other rows


class Record(NamedTuple):
    """What a sweep leaves behind, by period."""

    increments: np.ndarray  # of the log likelihood
    ess: np.ndarray
    resampled: np.ndarray
    ancestors: np.ndarray  # (periods, particles), filled where `resampled`


@inlined
def _states(system: System, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return block[STATE:], block[STATE + MODES + len(system.fine.decays) :]


@inlined
def _usable(density: Lanes, observed: bool, state: np.ndarray) -> Lanes:
    """A missing observation has density one; an exploded path or a NaN has density zero."""
    if not observed:
        density = broadcast(0.0)
    return where(is_alive(state) & (density < np.inf), density, -np.inf)


@inlined
def _anticipate(system: System, period: int, block: np.ndarray) -> Lanes:
    """Store what guides the particles into `period`, and give their look-ahead."""
    guide = system.guide
    if not guide.active or period == system.periods:
        return broadcast(0.0)
    fine, coarse = _states(system, block)
    near, far = forecasts(guide.forms[0], fine, len(system.fine.decays))
    if system.coupling != UNCOUPLED:
        # Follow whichever level carries the likelihood; the other may have exploded.
        coarse_near, coarse_far = forecasts(guide.forms[1], coarse, len(system.coarse.decays))
        share = exp(load(block, FINE_SHARE))
        use_fine, use_coarse = share > 1e-6, share < 1 - 1e-6
        near = where(use_fine, share * near, 0.0) + where(
            use_coarse, (1 - share) * coarse_near, 0.0
        )
        far = where(use_fine, share * far, 0.0) + where(use_coarse, (1 - share) * coarse_far, 0.0)
    store(block, FORECAST, near)
    store_features(system.fine.dynamics, guide, block, near, far)
    if len(guide.twist) == 0:
        return broadcast(0.0)
    return evaluate(guide.twist[period, LOOKAHEAD_PART], block)


@inlined
def _start(system: System, block: np.ndarray) -> None:
    fine, coarse = _states(system, block)
    for row in range(len(block)):
        store(block, row, 0.0)
    for row in range(X, MODES):
        store(fine, row, system.fine.dynamics.start)
    if system.coupling != UNCOUPLED:
        for row in range(X, MODES):
            store(coarse, row, system.coarse.dynamics.start)
        store(block, FINE_SHARE, math.log(0.5))
        store(block, COARSE_SHARE, math.log(0.5))


@inlined
def _move(
    system: System,
    period: int,
    stream: int,
    block: np.ndarray,
    noise: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Draw a block's increments, copy its first particle's into `kept`, and advance each level."""
    guide, measurement = system.guide, system.measurement
    aim = Aim(guide, system.fine.dynamics, measurement, period, block)
    fine, coarse = _states(system, block)
    fill_normals(noise, system.key, stream, 1 / system.fine.steps)
    if guide.active:
        steer(aim, noise)
    if guide.stepwise and is_observed(measurement, period):
        advance_aiming(system.fine, fine, noise, aim)
    else:
        advance(system.fine, fine, noise, None)
    for step in range(len(kept)):
        kept[step] = noise[step, 0]
    store(block, FINE_DENSITY, log_density(measurement, period, fine))
    if system.coupling != UNCOUPLED:
        coarsen(noise, system.coarse.steps)
        advance(system.coarse, coarse, noise, None)
        store(block, COARSE_DENSITY, log_density(measurement, period, coarse))


@inlined
def _weigh(system: System, period: int, block: np.ndarray, normaliser: float) -> Lanes:
    observed = is_observed(system.measurement, period)
    fine, coarse = _states(system, block)
    gain = _usable(load(block, FINE_DENSITY), observed, fine)
    if system.coupling != UNCOUPLED:
        coarse_gain = _usable(load(block, COARSE_DENSITY), observed, coarse)
        if system.coupling == MAX_COUPLING:
            gain = maximum(gain, coarse_gain)
        else:
            fine_part = gain + load(block, FINE_SHARE)
            coarse_part = coarse_gain + load(block, COARSE_SHARE)
            top = maximum(fine_part, coarse_part)
            gain = top + log(1.0 + exp(where(fine_part < top, fine_part, coarse_part) - top))
            store(block, FINE_SHARE, fine_part - gain)
            store(block, COARSE_SHARE, coarse_part - gain)
    if system.guide.active:
        gain += load(block, CORRECTION) + log(load(block, JACOBIAN))
    prior = load(block, LOG_WEIGHT) - load(block, LOOKAHEAD) - normaliser
    lookahead = _anticipate(system, period + 1, block)
    log_weight = maximum(prior + gain + lookahead, -np.inf)
    store(block, LOOKAHEAD, lookahead)
    store(block, LOG_WEIGHT, log_weight)
    return log_weight


@inlined
def _level_weights(cloud: np.ndarray, count: int, log_weight: float) -> None:
    """Give `count` particles one weight, and the lanes that pad the last block none."""
    for index in range(len(cloud)):
        store(cloud[index], LOG_WEIGHT, log_weight)
    for lane in range(count - (len(cloud) - 1) * WIDTH, WIDTH):
        cloud[-1, LOG_WEIGHT, lane] = -np.inf


def sweep(
    system: System,
    cloud: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    record: Record,
    density_hook: int,
    watch_hook: int,
) -> float:
    """Filter the observations and give the log likelihood estimate.

    `weights` ends as the particles' final weights. Hooks are addresses for `call_back`, or zero:
    one may overwrite the observation's densities, the other sees the cloud before resampling.
    """
    count = record.ancestors.shape[1]
    periods = system.periods
    for index in range(len(cloud)):
        if not system.resumed:
            _start(system, cloud[index])
        _anticipate(system, 0, cloud[index])
    _level_weights(cloud, count, 0.0)
    estimate = normaliser = 0.0
    for period in range(periods):
        for index in range(len(cloud)):
            stream = period * count + index * WIDTH
            _move(system, period, stream, cloud[index], noise, noise[0, :0])
        if density_hook:
            call_back(density_hook, period)
        tops = broadcast(-np.inf)
        for index in range(len(cloud)):
            tops = maximum(_weigh(system, period, cloud[index], normaliser), tops)
        top = largest(tops)
        if top == -np.inf:
            return -np.inf
        sums = squares = broadcast(0.0)
        for index in range(len(cloud)):
            weight = exp(load(cloud[index], LOG_WEIGHT) - top)
            store(weights, index, weight)
            sums, squares = sums + weight, fma(weight, weight, squares)
        mass = total(sums)
        normaliser = top + math.log(mass / count)
        estimate += normaliser
        record.increments[period] = normaliser
        record.ess[period] = mass * mass / total(squares)
        if watch_hook:
            call_back(watch_hook, period)
        if record.ess[period] < _RESAMPLE_BELOW * count and period < periods - 1:
            # Normals count up from position zero and these count down, so they never meet.
            store(noise, 0, uniforms(system.key, -1 - period))
            ancestors = record.ancestors[period]
            resample(cloud, weights.reshape(-1), count / mass, noise[0, 0], ancestors, scratch)
            record.resampled[period] = True
            _level_weights(cloud, count, normaliser)
    return estimate


def retrace(
    system: System,
    record: Record,
    particle: int,
    block: np.ndarray,
    noise: np.ndarray,
    increments: np.ndarray,
    density_hook: int,
) -> None:
    """Draw again the increments (periods, steps) along the ancestry of a final particle."""
    count = record.ancestors.shape[1]
    for period in range(len(increments) - 1, -1, -1):
        if record.resampled[period]:
            particle = record.ancestors[period, particle]
        increments[period, 0] = particle
    _start(system, block)
    _anticipate(system, 0, block)
    for period in range(len(increments)):
        stream = period * count + int(increments[period, 0])
        _move(system, period, stream, block, noise, increments[period])
        if density_hook:
            call_back(density_hook, period)
        _weigh(system, period, block, 0.0)
