"""An observation's Gaussian site, by expectation propagation (Minka, 2001).

The site gives its cavity the mass, mean and variance that the true density would. Where one
Gaussian is a poor likeness, as of Student's t, others join it in a mixture.
"""

import math
from typing import Any

import numpy as np

from ...measurements import LOG_2_PI
from ...measurements.direct import Direct, sigma_and_peak
from ...simd.elementary import clip, exp
from ...simd.jit import inlined, specialised
from ...simd.lanes import Lanes, broadcast, fabs, fma, largest, load, store, total
from ...simd.pointers import stack_rows
from .quadrature import IMPOSSIBLE, NODES, REACH, ROWS, Nodes, evaluate, highest, parabola, refine
from .stand_in import MOST_COMPONENTS

_NARROWEST = 1e-9  # of a cavity, beside its mean; in a narrower one the data have no say
_ROUNDING = 1e-10  # of a log density, beside its size
# The mixture's other components are the peak's Gaussian to these powers. Zero bounds the weights.
_POWERS = (1.2, 0.25, 0.0)
_FIRST_SHARES, _SHARING_ROUNDS = (0.3, 0.4, 0.27, 0.03), 6
_TOLERABLE = 0.01  # a variance of the weights that is not worth a mixture
_COMPONENT_ROWS = MOST_COMPONENTS * ROWS


@inlined
def log_site(site: Any, x: Lanes) -> Lanes:
    distance = x - site.at
    return fma(fma(-0.5 * site.precision, distance, site.slope), distance, site.value)


@inlined
def log_mean_site(site: Any, mean: float, variance: float) -> float:
    """Under a normal law for x."""
    distance, widening = mean - site.at, 1 + site.precision * variance
    squares = (2 * site.slope - site.precision * distance) * distance + site.slope**2 * variance
    return site.value + 0.5 * (squares / widening - math.log(widening))


@inlined
def _set(site: Any, at: float, value: float, slope: float, precision: float) -> None:
    site.at, site.value, site.slope, site.precision = at, value, slope, precision


@inlined
def _set_with_mass(site: Any, shape: Any, cavity: Any, log_mass: float) -> None:
    at, slope, precision = shape
    _set(site, at, 0.0, slope, precision)
    site.value = log_mass - log_mean_site(site, cavity.mean, cavity.variance)


@specialised
def fit_site(measurement: Any, period: int, cavity: Any, sites: np.ndarray) -> int:
    """Fill in the period's `sites`, and give their number. A cavity of no width gets none."""
    if not cavity.variance > (_NARROWEST * cavity.mean) ** 2:
        return 0
    x, widths = stack_rows(ROWS).reshape(-1), stack_rows(ROWS).reshape(-1)
    at = Nodes(x, widths, stack_rows(ROWS).reshape(-1), stack_rows(ROWS).reshape(-1))
    deviation, had_scale = math.sqrt(cavity.variance), cavity.scale > 0
    low, high = cavity.mean - REACH * deviation, cavity.mean + REACH * deviation
    if not had_scale:
        cavity.focus, cavity.scale = cavity.mean, 2 * deviation
    evaluate(measurement, period, cavity, low, high, at)
    if _is_gaussian(at, cavity, sites[0]):
        cavity.scale *= had_scale
        return 1
    refine(measurement, period, cavity, low, high, at)
    log_mass, mean, variance = _posterior(at, deviation)
    if not log_mass > IMPOSSIBLE / 2:
        return 0
    # A site that took precision away could leave the Riccati pass improper.
    precision = max(1 / variance - 1 / cavity.variance, 0.0)
    centre, slope, peak = mean, (mean - cavity.mean) / cavity.variance, highest(at.logs)
    _set_with_mass(sites[0], (centre, slope, precision), cavity, log_mass)
    alone = _misfit_alone(at, cavity, log_mass, sites[0])
    if alone < _TOLERABLE:
        return 1
    if 0 < peak < NODES - 1:
        centre = x[peak]
        slope, precision = parabola(x, at.logs, peak - 1, peak, peak + 1)
    for number in range(1, MOST_COMPONENTS):
        power = _POWERS[number - 1]
        _set_with_mass(sites[number], (centre, power * slope, power * precision), cavity, log_mass)
    return MOST_COMPONENTS if _share_out(at, cavity, log_mass, sites) < alone - _TOLERABLE else 1


@fit_site.register(Direct)
def _normal_site(direct: Any, period: int, cavity: Any, sites: np.ndarray) -> int:
    sigma, peak = sigma_and_peak(direct, period)
    _set(sites[0], direct.observations[period], peak, 0.0, 1 / sigma**2)
    return int(cavity.variance > 0)


@inlined
def _is_gaussian(at: Nodes, cavity: Any, site: Any) -> bool:
    """If one parabola goes through all the nodes, it becomes the site."""
    middle, error = NODES // 2, broadcast(0.0)
    slope, precision = parabola(at.x, at.logs, 0, middle, NODES - 1)
    _set(site, at.x[middle], at.logs[middle], slope, precision)
    for row in range(ROWS):
        error += fabs(log_site(site, load(at.x, row)) - load(at.logs, row))
    size = abs(at.logs[0]) + abs(at.logs[NODES - 1])
    if not (precision > 0 and size < -IMPOSSIBLE and largest(error) < _ROUNDING * size):
        return False
    # Told from the posterior's mean, the site loses fewest digits.
    move = (slope + (cavity.mean - site.at) / cavity.variance) / (precision + 1 / cavity.variance)
    value = site.value + move * (slope - 0.5 * precision * move)
    _set(site, site.at + move, value, slope - precision * move, precision)
    return True


@inlined
def _posterior(at: Nodes, deviation: float) -> tuple[float, float, float]:
    """Its log mass, mean and variance. Each node's share of it takes the place of `tilted`."""
    best = highest(at.tilted)
    top, masses = at.tilted[best], broadcast(0.0)
    moves = squares = masses
    for row in range(ROWS):
        masses_here = load(at.widths, row) * exp(load(at.tilted, row) - top)
        move = load(at.x, row) - at.x[best]
        store(at.tilted, row, masses_here)
        masses, moves = masses + masses_here, fma(masses_here, move, moves)
        squares = fma(masses_here * move, move, squares)
    mass = total(masses)
    for row in range(ROWS):
        store(at.tilted, row, load(at.tilted, row) * (1 / mass))
    shift = total(moves) / mass
    variance = max(total(squares) / mass - shift**2, at.widths[best] ** 2 / 8)
    return top + math.log(mass / deviation) - LOG_2_PI / 2, at.x[best] + shift, variance


@inlined
def _shares_under(site: Any, at: Nodes, row: int, cavity: Any, log_mass: float) -> Lanes:
    """The nodes' shares of the posterior, had the density been this site."""
    x = load(at.x, row)
    exponent = fma(-0.5 / cavity.variance * (x - cavity.mean), x - cavity.mean, log_site(site, x))
    widths = load(at.widths, row) * (1 / math.sqrt(2 * math.pi * cavity.variance))
    return widths * exp(clip(exponent - log_mass, -200.0, 200.0))


@inlined
def _misfit_alone(at: Nodes, cavity: Any, log_mass: float, site: Any) -> float:
    """The variance of the weights."""
    squares = broadcast(0.0)
    for row in range(ROWS):
        wanted = load(at.tilted, row)
        squares += wanted * wanted / _shares_under(site, at, row, cavity, log_mass)
    return total(squares) - 1


@inlined
def _share_out(at: Nodes, cavity: Any, log_mass: float, sites: np.ndarray) -> float:
    """Move the components' shares to lower the weights' variance, and give that."""
    shapes, ratios, misfit = stack_rows(_COMPONENT_ROWS), stack_rows(ROWS), 0.0
    for number in range(MOST_COMPONENTS):
        site = sites[number]
        site.share = _FIRST_SHARES[number]
        for row in range(ROWS):
            store(shapes, number * ROWS + row, _shares_under(site, at, row, cavity, log_mass))
    for _ in range(_SHARING_ROUNDS):
        for row in range(ROWS):
            mixed = broadcast(0.0)
            for number in range(MOST_COMPONENTS):
                mixed = fma(sites[number].share, load(shapes, number * ROWS + row), mixed)
            ratio = load(at.tilted, row) / mixed
            store(ratios, row, ratio * ratio)
        misfit, whole = -1.0, 0.0
        for number in range(MOST_COMPONENTS):
            site, need = sites[number], broadcast(0.0)
            for row in range(ROWS):
                need = fma(load(ratios, row), load(shapes, number * ROWS + row), need)
            misfit += site.share * total(need)
            site.share *= math.sqrt(total(need))
            whole += site.share
        for site in sites:
            site.share /= whole
    return misfit
