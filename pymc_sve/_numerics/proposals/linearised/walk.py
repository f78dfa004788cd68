"""Drawing a period's increments, step by step, in the light of a stand-in."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...cloud import (
    CARRIED,
    COARSE_SHARE,
    FINE_SHARE,
    MIXTURE_COUPLING,
    SCRATCH,
    STATE,
    UNCOUPLED,
    coarse_row,
)
from ...dynamics import drift_and_diffusion
from ...noise import uniform_beside
from ...schemes import advance
from ...schemes.coarsening import reflect
from ...simd.elementary import clip, exp, log, log_sum, maximum
from ...simd.jit import inlined
from ...simd.lanes import Lanes, broadcast, fma, load, sqrt, store, where
from ...simd.pointers import stack_rows
from ...state import MODES, X
from .sites import log_site
from .stand_in import MOST_COMPONENTS, StandIn

# By level: the log of the proposal's density over the prior's, and the log of the look-ahead.
_LOG_DENSITY, _AHEAD = SCRATCH, CARRIED
_LARGEST_AHEAD = 1e9
_LEAST_SHARE = 1e-9  # of the particles that follow each level of a pair


class Normal(NamedTuple):
    """The law of a step's standardised increment."""

    mean: Lanes
    precision: Lanes


@inlined
def _updated(law: Normal, slope: Lanes, precision: Lanes, effect: Lanes) -> Normal:
    """By a Gaussian factor on a number that the increment moves by `effect`.

    The factor has this `slope` where the increment is at its mean.
    """
    whole = fma(precision * effect, effect, law.precision)
    return Normal(law.mean + slope * effect / whole, whole)


@inlined
def _from_mixture(
    sites: np.ndarray, law: Normal, x: Lanes, effect: Lanes, uniform: Lanes
) -> tuple[Normal, Lanes]:
    """The law times one of the components, and the log of their mixture's mean under it.

    `x` is the next one where the increment is at its mean.
    """
    exponents, factors = stack_rows(MOST_COMPONENTS), stack_rows(MOST_COMPONENTS)
    variance, top = effect * effect / law.precision, broadcast(-np.inf)
    for number in range(MOST_COMPONENTS):
        site = sites[number]
        slope = fma(-site.precision, x - site.at, site.slope)
        shrink = 1.0 / fma(site.precision, variance, 1.0)
        store(exponents, number, fma(0.5 * slope * slope, variance * shrink, log_site(site, x)))
        store(factors, number, site.share * sqrt(shrink))
        top = maximum(load(exponents, number), top)
    bounds, mass = factors, broadcast(0.0)
    for number in range(MOST_COMPONENTS):
        part = load(factors, number) * exp(load(exponents, number) - top)
        store(bounds, number, mass)
        mass += part
    slope = precision = broadcast(0.0)
    for number in range(MOST_COMPONENTS):
        site, is_earlier = sites[number], uniform * mass < load(bounds, number)
        slope = where(is_earlier, slope, fma(-site.precision, x - site.at, site.slope))
        precision = where(is_earlier, precision, site.precision)
    return _updated(law, slope, precision, effect), top + log(mass)


@inlined
def _log_mixture(sites: np.ndarray, x: Lanes) -> Lanes:
    top, density = broadcast(-np.inf), broadcast(0.0)
    for number in range(MOST_COMPONENTS):
        top = maximum(log_site(sites[number], x), top)
    for number in range(MOST_COMPONENTS):
        density = fma(sites[number].share, exp(log_site(sites[number], x) - top), density)
    return top + log(density)


@inlined
def _fade(model: StandIn, drags: Any, modes: Any, z: Lanes, faded: Any) -> tuple[Lanes, Lanes]:
    """Add z to the modes and fade them: what x would then be, and their drag on the next z."""
    upcoming, drag = broadcast(model.start), broadcast(0.0)
    for mode in range(model.modes):
        u = model.decays[mode] * (load(modes, mode) + z)
        store(faded, mode, u)
        upcoming, drag = fma(model.weights[mode], u, upcoming), fma(drags[mode], u, drag)
    return upcoming, drag


@inlined
def _twist_at(linear: Any, noise: Lanes, score: Lanes, curvature: float) -> Lanes:
    """Up to a constant, the stand-in's twisted log density of a z over its plain one.

    z is `noise` from its plain mean, where the later data's log factor has the slope `score`.
    """
    widening = 0.5 * linear.variance / (1 + curvature * linear.variance)
    return noise * fma(-0.5 * curvature, noise, score) - widening * score * score


@inlined
def _walk(
    model: StandIn,
    dynamics: Any,
    period: int,
    state: np.ndarray,
    noise: np.ndarray,
    span: int,
    faded: np.ndarray,
    follows: Lanes,
) -> tuple[Lanes, Lanes]:
    """Turn the noise into increments where `follows` is positive, and take it as given elsewhere.

    A step takes `span` rows of the noise. It gives the log of the increments' density over
    their prior's, and the change in the look-ahead. The state stays, and `faded` holds its modes.
    """
    steps, components = model.counts[period], model.periods[period].components
    root, sites = math.sqrt(1 / model.length), model.sites[period]
    x, z, site = load(state, X), broadcast(0.0), sites[0]
    squares, jacobian, mixed = broadcast(0.0), broadcast(1.0), broadcast(0.0)
    ahead = broadcast(model.periods[period].constant)
    if components > 0 and not steps:
        ahead = ahead - log_site(site, x)
    for step in range(steps):
        linear, is_seen = model.steps[period, step], step == steps - 1 and components > 0
        modes = faded if step else state[MODES:]
        upcoming, drag = _fade(model, model.drags[period, step], modes, z, faded)
        pull, curvature = linear.pull - drag, linear.curvature
        drift, diffusion = drift_and_diffusion(dynamics, period, x)
        spread, given = diffusion * (1 / root), broadcast(0.0)
        for row in range(span):
            given = fma(root, load(noise, step * span + row), given)

        # The increment's true law, times what the later data make of z, and then this period's.
        prior = Normal(broadcast(0.0), broadcast(1.0))
        law = source = _updated(prior, fma(-curvature, drift, pull), broadcast(curvature), spread)
        if is_seen:
            expected = fma(model.gain, fma(spread, law.mean, drift), upcoming)
            effect = model.gain * spread
            if components > 1:
                source, mixed = _from_mixture(
                    sites, law, expected, effect, uniform_beside(given, 0)
                )
            else:
                slope = fma(-site.precision, expected - site.at, site.slope)
                law = source = _updated(law, slope, broadcast(site.precision), effect)
        increment = where(follows > 0.0, source.mean + given / sqrt(source.precision), given)
        change = where(follows > 0.0, (increment - given) * (1 / (root * span)), 0.0)
        for row in range(span):
            store(noise, step * span + row, load(noise, step * span + row) + change)
        residual = increment - law.mean
        squares += fma(increment, increment, -1.0 * law.precision * residual * residual)
        jacobian = jacobian * law.precision

        # The look-ahead moves by the twist over the site. That is exact, and needs no matrix.
        z, mean = fma(spread, increment, drift), fma(linear.slope, x - linear.at, linear.mean)
        x, score = fma(model.gain, z, upcoming), fma(-curvature, mean, pull)
        if is_seen:
            at_mean = fma(model.gain, mean, upcoming) - site.at
            score = fma(model.gain, fma(-site.precision, at_mean, site.slope), score)
            curvature += site.precision * model.gain**2
            ahead = ahead - log_site(site, x)
            if components > 1:
                mixed = _log_mixture(sites, x) - mixed
        ahead += _twist_at(linear, z - mean, score, curvature)
    return fma(0.5, squares + log(jacobian), mixed), ahead


@inlined
def _first_look(model: StandIn, state: np.ndarray) -> Lanes:
    """Less its value at the modes' mean."""
    value, A, means = broadcast(0.0), model.look_ahead, model.origin[-1]
    for row in range(model.modes):
        slope = broadcast(A[-1, row])
        for mode in range(model.modes):
            slope = fma(-0.5 * A[row, mode], load(state, MODES + mode) + means[mode], slope)
        value = fma(slope, load(state, MODES + row) - means[row], value)
    return value


@inlined
def _weighted_looks(coupling: int, block: np.ndarray) -> tuple[Lanes, Lanes]:
    """Each level's part in the pair's look-ahead."""
    fine = clip(load(block, _AHEAD), -_LARGEST_AHEAD, _LARGEST_AHEAD)
    coarse = clip(load(block, _AHEAD + 1), -_LARGEST_AHEAD, _LARGEST_AHEAD)
    if coupling == MIXTURE_COUPLING:
        return fine + load(block, FINE_SHARE), coarse + load(block, COARSE_SHARE)
    # The larger density may come from either level in any period.
    return maximum(fine, coarse), maximum(fine, coarse)


class Linearised(NamedTuple):
    """A pair's particle follows one level in each period, and is weighted against both."""

    models: tuple[StandIn, StandIn]  # the fine level's, and any coarse one's
    odds: float  # the log of the coarse one's evidence over the fine one's
    cavities: np.ndarray
    faded: np.ndarray

    def prepare(self, system: Any) -> None:
        pass

    def anticipate(self, system: Any, period: int, block: np.ndarray) -> Lanes:
        is_pair = system.coupling != UNCOUPLED
        if period == 0 and len(system.counts) > 1:
            store(block, _AHEAD, _first_look(self.models[0], block[STATE:]))
        if period == 0:
            store(block, _AHEAD + 1, self.odds)
        ahead = clip(load(block, _AHEAD), -_LARGEST_AHEAD, _LARGEST_AHEAD)
        if is_pair:
            fine, coarse = _weighted_looks(system.coupling, block)
            ahead = log_sum(fine, coarse)
        return ahead

    def propagate(self, system: Any, period: int, block: np.ndarray, noise: np.ndarray) -> None:
        is_pair = system.coupling != UNCOUPLED
        share = follows_fine = broadcast(1.0)
        if is_pair:
            fine, coarse = _weighted_looks(system.coupling, block)
            share = clip(exp(fine - log_sum(fine, coarse)), _LEAST_SHARE, 1 - _LEAST_SHARE)
            follows_fine = share - uniform_beside(load(noise, 0), 1)
        # A pair draws at the coarse level, then at the fine one, and then weighs at the coarse one.
        for turn in range(0 if is_pair else 1, 3 if is_pair else 2):
            level = int(turn != 1)
            state = block[coarse_row(system.fine) if level else STATE :]
            dynamics = system.coarse.dynamics if level else system.fine.dynamics
            follows = follows_fine
            if level:
                follows = where(follows_fine > 0.0, 0.0, 1.0 - turn)
            model, mirror = self.models[level], system.mirror[: level * len(noise)]
            reflect(noise, mirror)
            density, ahead = _walk(
                model, dynamics, period, state, noise, 1 + level, self.faded, follows
            )
            reflect(noise, mirror)
            if turn:
                store(block, _LOG_DENSITY + level, density)
                store(block, _AHEAD + level, load(block, _AHEAD + level) + ahead)
        if is_pair:
            fine = maximum(load(block, _LOG_DENSITY) + log(share), -np.inf)
            coarse = maximum(load(block, _LOG_DENSITY + 1) + log(1.0 - share), -np.inf)
            store(block, _LOG_DENSITY, log_sum(fine, coarse))
        advance(system.fine, period, block[STATE:], noise)

    def log_ratio(self, block: np.ndarray) -> Lanes:
        return 0.0 - load(block, _LOG_DENSITY)
