"""The passes through a stand-in: forwards for the modes' moments, and back for the look-ahead.

A step takes the modes u to q u + z. So a matrix over them changes only by a scaling and by two
outer products, and a step costs the square of their number.
"""

import math
from typing import Any

import numpy as np

from ...measurements import is_observed
from ...simd.jit import inlined
from ...simd.lanes import WIDTH, broadcast, fma, load, store, total
from .laws import linearise
from .sites import fit_site, log_mean_site
from .stand_in import StandIn

# A site that holds all but this share of x's precision leaves too few digits for its cavity.
_LEAST_CAVITY = 1e-7


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    sums = broadcast(0.0)
    for part in range(len(first) // WIDTH):
        sums = fma(load(first, part), load(second, part), sums)
    return total(sums)


@inlined
def _combine(result: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    for part in range(result.size // WIDTH):
        store(result, part, fma(a, load(x, part), b * load(y, part)))


@inlined
def _fade(result: np.ndarray, model: StandIn, vector: np.ndarray, added: float) -> None:
    for part in range(len(result) // WIDTH):
        store(result, part, fma(load(model.decays, part), load(vector, part), added))


@inlined
def _times(result: np.ndarray, matrix: np.ndarray, vector: np.ndarray) -> None:
    for part in range(len(result) // WIDTH):
        sums = broadcast(0.0)
        for mode in range(len(matrix) - 1):
            sums = fma(vector[mode], load(matrix[mode], part), sums)
        store(result, part, sums)


@inlined
def _add_square(matrix: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for part in range(len(vector) // WIDTH):
        scaled = factor * load(vector, part)
        for mode in range(len(matrix) - 1):
            store(matrix[mode], part, fma(vector[mode], scaled, load(matrix[mode], part)))


@inlined
def _step_matrix(matrix: Any, model: StandIn, outer: Any, vector: Any, product: Any) -> None:
    """M becomes q M q + a b' + c d', for the `outer` four. `product` gets it times the `vector`."""
    a, b, c, d = outer
    for part in range(len(product) // WIDTH):
        decays, first, second = load(model.decays, part), load(b, part), load(d, part)
        sums = broadcast(0.0)
        for mode in range(model.modes):
            added = fma(a[mode], first, c[mode] * second)
            entry = fma(model.decays[mode] * decays, load(matrix[mode], part), added)
            store(matrix[mode], part, entry)
            sums = fma(vector[mode], entry, sums)
        store(product, part, sums)


@inlined
def _restart(model: StandIn, with_x: np.ndarray) -> None:
    """`with_x` holds x's covariance with each mode."""
    _combine(model.moments, 1.0, model.origin, 0.0, model.origin)
    _times(with_x, model.moments, model.weights)


@inlined
def _moments_of_x(model: StandIn, with_x: np.ndarray) -> tuple[float, float]:
    mean = model.start + _dot(model.weights, model.moments[-1])
    return mean, max(_dot(model.weights, with_x), 0.0)


@inlined
def _step_moments(model: StandIn, mean: float, variance: float, with_z: Any, with_x: Any) -> None:
    """Take in a z of these moments, and of this covariance with each mode."""
    _fade(model.moments[-1], model, model.moments[-1], mean)
    _fade(with_z, model, with_z, variance / 2)
    outer = with_z, model.ones, model.ones, with_z
    _step_matrix(model.moments, model, outer, model.weights, with_x)


def kalman_filter(
    model: StandIn, dynamics: Any, measurement: Any, cavities: np.ndarray, are_known: bool
) -> None:
    """Each step's law is fitted where the filter expects its x, and each site under its cavity.

    Unless the `cavities` are known, they become the filter's own predictions.
    """
    with_x, with_z, modes = model.scratch[0], model.scratch[1], model.moments[-1]
    _restart(model, with_x)
    for period in range(len(model.periods)):
        for law in model.steps[period, : model.counts[period]]:
            mean, variance = _moments_of_x(model, with_x)
            linearise(model, dynamics, period, mean, variance, law)
            _combine(with_z, law.slope, with_x, 0.0, with_x)
            _step_moments(model, law.mean, law.variance + law.slope**2 * variance, with_z, with_x)
        record, cavity, sites = model.periods[period], cavities[period], model.sites[period]
        if not is_observed(measurement, period):
            continue
        mean, variance = _moments_of_x(model, with_x)
        if not are_known:
            cavity.mean, cavity.variance = mean, variance
        record.components = fit_site(measurement, period, cavity, sites)
        if record.components:
            site = sites[0]
            record.evidence = log_mean_site(site, mean, variance)
            shrink = 1 / (1 + site.precision * variance)
            pull = shrink * (site.slope - site.precision * (mean - site.at))
            _combine(modes, 1.0, modes, pull, with_x)
            _add_square(model.moments, -shrink * site.precision, with_x)
            _combine(with_x, shrink, with_x, 0.0, with_x)


@inlined
def _look_at(model: StandIn, site: Any, drag: np.ndarray) -> float:
    """Multiply the look-ahead by a site on x, and give that site's slope at the start."""
    A, b, c = model.look_ahead, model.look_ahead[-1], model.weights
    slope = site.slope + site.precision * (site.at - model.start)
    _add_square(A, site.precision, c)
    _combine(b, 1.0, b, slope, c)
    _combine(drag, 1.0, drag, site.precision * model.gain, c)
    return slope


def riccati_pass(model: StandIn) -> None:
    """From the last step to the first. It leaves each one's pull, curvature and drag."""
    A, b, c = model.look_ahead, model.look_ahead[-1], model.weights
    drag, faded = model.scratch[0], model.scratch[1]
    by_faded, by_weights = model.scratch[2], model.scratch[3]
    for part in range(A.size // WIDTH):
        store(A, part, 0.0)
    _times(drag, A, model.ones)
    for period in range(len(model.periods) - 1, -1, -1):
        record, site, widening = model.periods[period], model.sites[period, 0], 1.0
        last = model.counts[period] - 1
        if last < 0 and record.components:
            _look_at(model, site, drag)
        for step in range(last, -1, -1):
            law = model.steps[period, step]
            for mode in range(model.modes):
                model.drags[period, step, mode] = drag[mode]
            law.curvature = curvature = max(_dot(drag, model.ones), 0.0)
            law.pull = pull = _dot(b, model.ones)
            if step == last and record.components:
                pull += _look_at(model, site, drag) * model.gain
                curvature += site.precision * model.gain**2
            # z's noise is integrated out. Then its mean is put in, which is linear in the modes.
            shrink = 1 / (1 + curvature * law.variance)
            mean = law.mean + law.slope * (model.start - law.at)
            widening *= 1 + curvature * law.variance
            _combine(b, 1.0, b, -shrink * (law.variance * pull + mean), drag)
            _fade(b, model, b, 0.0)
            _combine(b, 1.0, b, law.slope * shrink * (pull - curvature * mean), c)
            _fade(faded, model, drag, 0.0)
            _combine(by_faded, -shrink * law.variance, faded, shrink * law.slope, c)
            _combine(by_weights, shrink * law.slope, faded, shrink * law.slope**2 * curvature, c)
            _step_matrix(A, model, (faded, by_faded, c, by_weights), model.ones, drag)
        record.constant = 0.5 * math.log(widening)


def smooth(model: StandIn, cavities: np.ndarray, damping: float) -> float:
    """Move the cavities so much of the way to those of the stand-in's own posterior.

    The result is the mean square of the whole way, in their standard deviations.
    """
    with_x, with_z, slopes = model.scratch[0], model.scratch[1], model.scratch[2]
    _restart(model, with_x)
    change = 0.0
    for period in range(len(model.periods)):
        site, is_seen = model.sites[period, 0], model.periods[period].components > 0
        last = model.counts[period] - 1
        for step in range(last + 1):
            law = model.steps[period, step]
            for mode in range(len(slopes)):
                slopes[mode] = model.drags[period, step, mode] if mode < model.modes else 0.0
            curvature, pull = law.curvature, law.pull
            if step == last and is_seen:
                _combine(slopes, 1.0, slopes, site.precision * model.gain, model.weights)
                curvature += site.precision * model.gain**2
                pull += model.gain * (site.slope + site.precision * (site.at - model.start))
            # Under the twist, z's mean is linear in the modes, with these slopes.
            shrink = 1 / (1 + curvature * law.variance)
            _fade(slopes, model, slopes, 0.0)
            _combine(slopes, -shrink * law.variance, slopes, shrink * law.slope, model.weights)
            z = shrink * (law.mean + law.slope * (model.start - law.at) + law.variance * pull)
            _times(with_z, model.moments, slopes)
            spread = shrink * law.variance + _dot(slopes, with_z)
            _step_moments(model, z + _dot(slopes, model.moments[-1]), spread, with_z, with_x)
        mean, variance = _moments_of_x(model, with_x)
        left = 1 - site.precision * variance
        if is_seen and left > _LEAST_CAVITY:
            cavity, wider = cavities[period], variance / left
            way = mean - wider * (site.slope - site.precision * (mean - site.at)) - cavity.mean
            cavity.mean += damping * way
            cavity.variance += damping * (wider - cavity.variance)
            change += way**2 / cavity.variance
    return change / len(model.periods)
