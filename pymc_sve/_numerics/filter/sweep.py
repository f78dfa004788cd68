"""The compiled particle filter: one sweep through the data, at one level or a coupled pair.

In each period it draws, advances, weighs and perhaps resamples. That is the paper's Algorithm 1,
the Particle Filter, and for a pair its Algorithm 2, the Delta Particle Filter. It serves any
scheme, measurement and proposal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..cloud import (
    COARSE_DENSITY,
    FINE_DENSITY,
    LOG_WEIGHT,
    LOOKAHEAD,
    STATE,
    UNCOUPLED,
    coarse_row,
)
from ..measurements import Measurement, close_period, is_observed, log_density
from ..noise import fill_normals, uniform
from ..proposals import anticipate, log_ratio, prepare, propagate
from ..schemes import Scheme, advance
from ..schemes.coarsening import coarsen
from ..simd.elementary import clip, exp, maximum
from ..simd.jit import inlined
from ..simd.lanes import WIDTH, Lanes, broadcast, fma, largest, load, store, total, where
from ..state import MODES, X, is_alive
from .coupling import coupled_density, start_shares
from .resampling import resample

# Resampling adds noise, so it waits until the effective share of particles falls this low.
_RESAMPLE_BELOW = 0.75
LARGEST_RECORDED = 2.0**120  # single precision holds it exactly


class System(NamedTuple):
    """All that a sweep depends on."""

    counts: np.ndarray  # of the particles, by period
    most: int  # of those, which each divides
    measurement: Measurement
    coarse_measurement: Measurement
    coupling: int
    fine: Scheme
    coarse: Scheme
    mirror: np.ndarray  # see `coarsening`
    motions: int
    proposal: Any
    key: np.uint64  # of all its random numbers
    strides: np.ndarray  # noise.lattice_strides of the `most`; none for independent particles
    resumed: bool  # the cloud comes with its states, and zeros in the other rows
    prepared: bool  # the proposal has served an earlier sweep


class Record(NamedTuple):
    """What a sweep leaves behind, by period."""

    increments: np.ndarray  # of the log likelihood
    ess: np.ndarray
    resampled: np.ndarray
    ancestors: np.ndarray  # end to end, since a shock has many; filled where `resampled`
    starts: np.ndarray  # of each period's ancestors, and then their end
    rows: np.ndarray  # of the cloud, that are to be kept before resampling ...
    clouds: np.ndarray  # ... in (periods, rows, particles)


@inlined
def _usable(density: Lanes, observed: bool, state: np.ndarray) -> Lanes:
    """A missing observation has density one; an exploded path or a NaN has density zero."""
    if not observed:
        density = broadcast(0.0)
    return where(is_alive(state) & (density < np.inf), density, -np.inf)


@inlined
def _start(system: System, block: np.ndarray) -> None:
    for row in range(len(block)):
        store(block, row, 0.0)
    for row in range(X, MODES):
        store(block, STATE + row, system.fine.dynamics.start)
    if system.coupling != UNCOUPLED:
        for row in range(X, MODES):
            store(block[coarse_row(system.fine) :], row, system.coarse.dynamics.start)
        start_shares(block)


@inlined
def _move(
    system: System,
    period: int,
    first: int,
    block: np.ndarray,
    noise: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Draw the increments of the particles from `first` on, and advance each level.

    The first particle's increments are copied into `kept`, unless that is empty.
    """
    spacing = system.most // system.counts[period] if system.counts[period] < system.most else 1
    fill_normals(noise, system.fine.steps, system.key, period, first, system.strides, spacing)
    propagate(system.proposal, system, period, block, noise)
    for row in range(len(kept)):
        kept[row] = noise[row, 0]
    store(block, FINE_DENSITY, log_density(system.measurement, period, block[STATE:]))
    close_period(system.measurement, period, block[STATE:])
    if system.coupling != UNCOUPLED:
        coarse = block[coarse_row(system.fine) :]
        coarsen(noise, system.mirror, system.motions)
        advance(system.coarse, period, coarse, noise)
        store(block, COARSE_DENSITY, log_density(system.coarse_measurement, period, coarse))
        close_period(system.coarse_measurement, period, coarse)


@inlined
def _weigh(system: System, period: int, block: np.ndarray, normaliser: float) -> Lanes:
    """The log weights after a period. `normaliser` is the log of their mean before it."""
    observed = is_observed(system.measurement, period)
    gain = _usable(load(block, FINE_DENSITY), observed, block[STATE:])
    if system.coupling != UNCOUPLED:
        coarse = _usable(load(block, COARSE_DENSITY), observed, block[coarse_row(system.fine) :])
        gain = coupled_density(system.coupling, block, gain, coarse)
    gain += log_ratio(system.proposal, block)
    # The look-ahead to this period is divided out, and the one to the next is multiplied in.
    before = load(block, LOG_WEIGHT) - load(block, LOOKAHEAD) - normaliser
    lookahead = broadcast(0.0)
    if period + 1 < len(system.counts):
        lookahead = anticipate(system.proposal, system, period + 1, block)
    log_weight = maximum(before + gain + lookahead, -np.inf)  # NaN becomes minus infinity.
    store(block, LOOKAHEAD, lookahead)
    store(block, LOG_WEIGHT, log_weight)
    return log_weight


@inlined
def _blocks(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@inlined
def _equalise_weights(cloud: np.ndarray, count: int, log_weight: float) -> None:
    """Give `count` particles one weight, and the lanes that pad the last block none."""
    for index in range(len(cloud)):
        store(cloud[index], LOG_WEIGHT, log_weight)
    for lane in range(count - (len(cloud) - 1) * WIDTH, WIDTH):
        cloud[-1, LOG_WEIGHT, lane] = -np.inf


@inlined
def _record_rows(record: Record, period: int, cloud: np.ndarray, spare: np.ndarray) -> None:
    for place in range(len(record.rows)):
        for index in range(len(cloud)):
            # Exploded particles get finite values, and no weight.
            value = load(cloud[index], record.rows[place])
            store(spare, 0, clip(value, -LARGEST_RECORDED, LARGEST_RECORDED))
            for lane in range(WIDTH):
                record.clouds[period, place, index * WIDTH + lane] = spare[0, lane]


def sweep(
    system: System,
    room: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    record: Record,
) -> float:
    """Give the log likelihood estimate, and leave the particles' final `weights`.

    The cloud takes as many blocks of the `room` as each period needs.
    """
    periods, cloud = len(system.counts), room[: _blocks(system.counts[0])]
    if not system.prepared:
        prepare(system.proposal, system)
    for index in range(len(cloud)):
        if not system.resumed:
            _start(system, cloud[index])
        anticipate(system.proposal, system, 0, cloud[index])
    _equalise_weights(cloud, system.counts[0], 0.0)
    estimate = normaliser = 0.0
    for period in range(periods):
        count, following = system.counts[period], system.counts[min(period + 1, periods - 1)]
        for index in range(len(cloud)):
            _move(system, period, index * WIDTH, cloud[index], noise, noise[0, :0])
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
        record.increments[period] = normaliser
        estimate += normaliser
        record.ess[period] = mass * mass / total(squares)
        _record_rows(record, period, cloud, noise)
        is_uneven = record.ess[period] < _RESAMPLE_BELOW * count
        if (is_uneven and period < periods - 1) or following != count:
            # The normals take the key's positions from zero up, and these take the negative ones.
            offset = uniform(system.key, -1 - period)
            ancestors = record.ancestors[record.starts[period] : record.starts[period + 1]]
            old, cloud = weights.reshape(-1)[:count], room[: _blocks(following)]
            resample(room, old, following / mass, offset, ancestors, scratch)
            record.resampled[period] = True
            _equalise_weights(cloud, following, normaliser)
    return estimate


def retrace(
    system: System,
    record: Record,
    particle: int,
    block: np.ndarray,
    noise: np.ndarray,
    increments: np.ndarray,
) -> None:
    """Draw again the increments, a period to a row, along the ancestry of a final particle."""
    # Until a row is filled, its first entry holds the number of that period's ancestor.
    for period in range(len(increments) - 1, -1, -1):
        if record.resampled[period]:
            particle = record.ancestors[record.starts[period] + particle]
        increments[period, 0] = particle
    _start(system, block)
    anticipate(system.proposal, system, 0, block)
    for period in range(len(increments)):
        _move(system, period, int(increments[period, 0]), block, noise, increments[period])
        _weigh(system, period, block, 0.0)
