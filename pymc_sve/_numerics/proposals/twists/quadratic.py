"""A twist in closed form, for dynamics that are linear and Gaussian.

Each period's log density is approximated by a site: a quadratic in the period's x, and in the total
and trend of its increments. Given the sites the model is linear and Gaussian, so a backward Riccati
pass gives the look-ahead and the Gaussian factor, for the parameters of the run itself. Its state
is not the modes but four forecasts of x, which move almost as a Markov chain.

The coefficients are the sites, of shape (periods, 3, 4): a precision matrix beside a linear term.
They are found by expectation propagation (Minka, 2001): run the filter with each site in place of
its observation, and change the site by as much as the true density changes the particles' mean and
covariance. A measurement's Gaussian pseudo-observations of x are added to the sites for each run.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...cloud import LOG_WEIGHT
from ...parameters import Parameters
from ...schemes import Scheme
from ...schemes.affine import pull_back
from ...simd.elementary import clip
from ...simd.jit import inlined
from ...simd.lanes import WIDTH, Lanes, broadcast, fma, load, store
from ...simd.pointers import stack_rows
from ..rows import FEATURES, FORECAST, STATISTICS
from . import GaussianFactor, Training, TrainingRuns, no_factor, normalise

# One forecast is of the next period's x. The others are averages that fade over so many periods.
_SPANS = (2.0, 6.0, 18.0)
_HORIZON, _OLDER_PERIODS = 48, 1000
# The Riccati pass works on the forecasts, the number one, and the total and trend.
_FORECASTS = 1 + len(_SPANS)
_ONE, _TOTAL, _TREND, _ALL = range(_FORECASTS, _FORECASTS + 4)
_OWN = _FORECASTS
_SITE = (3, 4)
_RIDGE = 1e-9

_LARGEST_LOOKAHEAD = 1e9
_LARGEST_LINEAR, _LARGEST_CURVATURE = 300.0, 1e4
# Times the fourth power of x's response to a period's noise. It errs high, since the sites can add
# precision to x but never take it away.
_JENSEN_VARIANCE = 100.0
# The share of the increments' prior precision that a site may take away. A high measure can come
# from any step of its period, so it makes the increments less certain than they were.
_SLACK = 0.7
_DAMPING = 0.6  # of each update of the sites
# Of a site's precision, at each update. A density falls more slowly than a quadratic as x rises, so
# the best-fitting site would now and then give one particle a very large weight.
_FLATTENING = 0.85
_FEWEST_EFFECTIVE = 12.0


@inlined
def _affine(row: np.ndarray, block: np.ndarray, first: int) -> Lanes:
    value = broadcast(row[_ONE])
    for forecast in range(first, _FORECASTS):
        value = fma(row[forecast], load(block, FEATURES + forecast), value)
    return value


class QuadraticTwist(NamedTuple):
    sites: np.ndarray
    pseudo_observations: np.ndarray
    table: np.ndarray  # by period: the look-ahead's upper triangle, then the factor's two rows
    transition: np.ndarray  # to the next forecasts and the period's own x; see _ALL
    scratch: np.ndarray  # Compiled code allocates nothing, so it is given room to work in.
    lane_scratch: np.ndarray

    @classmethod
    def of(
        cls, coefficients: np.ndarray, pseudo_observations: np.ndarray, scheme: Scheme
    ) -> "QuadraticTwist":
        if len(pseudo_observations) > len(coefficients):
            coefficients = np.zeros((len(pseudo_observations), *_SITE))
        scratch, table = np.zeros((2, _ALL, 2 * _ALL)), np.empty((len(coefficients), _ALL, _ALL))
        lane_scratch = np.empty((2 * len(scheme.decays) + 2 + _HORIZON * scheme.steps, WIDTH))
        return cls(coefficients, pseudo_observations, table, scratch[0], scratch[1], lane_scratch)

    @staticmethod
    def profiles(near: np.ndarray, steps: int, periods: int) -> list[np.ndarray]:
        ahead = np.arange(min(_HORIZON, periods + _FORECASTS) * steps) / steps
        fading = [np.exp(-ahead / span) for span in _SPANS]
        return [near, *(profile / profile.sum() for profile in fading)]

    @staticmethod
    def training() -> Training:
        return Training(
            [LOG_WEIGHT, *range(STATISTICS, STATISTICS + _SITE[0])],
            particles=512,
            passes=3,
            adapted=False,
            portable=True,
        )

    @staticmethod
    def refitted(coefficients: np.ndarray, runs: TrainingRuns, pooled: bool) -> np.ndarray:
        return _update_sites(
            coefficients if len(coefficients) else np.zeros((len(runs.clouds), *_SITE)), runs
        )

    @staticmethod
    def carried(coefficients: np.ndarray, trained_at: Parameters, now: Parameters) -> np.ndarray:
        return coefficients

    def prepare(self, scheme: Scheme, guide: Any) -> None:
        if len(self.sites):
            _fit_transition(self, scheme, guide)
            # A measure sees the log of the mean V, which exceeds the mean x by more as x varies.
            jensen_variance = _JENSEN_VARIANCE * self.transition[_OWN, _TOTAL] ** 4
            self.transition[_OWN, _TOTAL] += scheme.dynamics.own / scheme.steps
            _riccati_pass(self, guide, jensen_variance)

    def forecast_count(self) -> int:
        return _FORECASTS

    def store_features(self, dynamics: Any, guide: Any, block: np.ndarray) -> None:
        store(block, FORECAST, load(block, FEATURES))

    def look_ahead(self, period: int, block: np.ndarray) -> Lanes:
        value = broadcast(0.0)
        if len(self.table):
            for forecast in range(_FORECASTS):
                slope = _affine(self.table[period, forecast], block, forecast)
                value = fma(slope, load(block, FEATURES + forecast), value)
        return clip(value, -_LARGEST_LOOKAHEAD, _LARGEST_LOOKAHEAD)

    def gaussian_factor(self, period: int, block: np.ndarray) -> GaussianFactor:
        if len(self.table) == 0:
            return no_factor()
        total, trend = self.table[period, _TOTAL], self.table[period, _TREND]
        return GaussianFactor(
            clip(_affine(total, block, 0), -_LARGEST_LINEAR, _LARGEST_LINEAR),
            clip(_affine(trend, block, 0), -_LARGEST_LINEAR, _LARGEST_LINEAR),
            total[_TOTAL],
            total[_TREND],
            trend[_TREND],
        )

    def shifted_normals(self, period: int, block: np.ndarray, total: Lanes, trend: Lanes) -> Any:
        return total, trend, 1.0, 1.0

    def store_statistics(self, block: np.ndarray, total: Lanes, trend: Lanes) -> None:
        own = fma(self.transition[_OWN, _TOTAL], total, self.transition[_OWN, _TREND] * trend)
        store(block, STATISTICS, load(block, FORECAST) + own)
        store(block, STATISTICS + 1, total)
        store(block, STATISTICS + 2, trend)


@inlined
def _fit_transition(twist: QuadraticTwist, scheme: Scheme, guide: Any) -> None:
    """Regress the forecasts' responses to each earlier step on those one period before."""
    steps, dynamics, transition, modes = (
        scheme.steps,
        scheme.dynamics,
        twist.transition,
        len(scheme.decays),
    )
    forms, responses = twist.lane_scratch[: modes + 1], twist.lane_scratch[modes + 1 :]
    for row in range(modes + 1):
        store(forms, row, load(guide.forms[0], row))
    # The first forecast, followed through its own period, gives that period's own effects.
    for row in range(modes + 1):
        store(responses, steps + row, 0.0)
    pull_back(scheme, guide.profiles[0], steps + 1, responses[steps:], responses[:steps])
    for step in range(steps):
        _add_effect(transition[_OWN], dynamics.nu / steps * responses[step, 0], guide.trend[step])
    earlier = min(_HORIZON, len(twist.table) + 2 * _FORECASTS) * steps
    pull_back(scheme, guide.profiles[0, :0], earlier, forms, responses[:earlier])

    normal = twist.scratch
    if _is_falling(scheme):
        # A rough kernel remembers steps before the horizon, which move all forecasts alike.
        normal[:_FORECASTS, : 2 * _FORECASTS] = _OLDER_PERIODS * steps * responses[0, 0] ** 2
    for step in range(steps, earlier):
        for i in range(_FORECASTS):
            for j in range(_FORECASTS):
                normal[i, j] += responses[step, i] * responses[step, j]
                normal[i, _FORECASTS + j] += responses[step, i] * responses[step - steps, j]
    _solve_in_place(normal)
    # Forecasts settle at the long-run mean, or stay at the start if nothing reverts.
    weak_reversion = 1 / (steps * _HORIZON**2)
    rest = (dynamics.inflow + weak_reversion * dynamics.start) / (
        dynamics.reversion + weak_reversion
    )
    for i in range(_FORECASTS):
        transition[i, _ONE] = rest
        for j in range(_FORECASTS):
            transition[i, j] = normal[j, _FORECASTS + i]
            transition[i, _ONE] -= rest * transition[i, j]
        for step in range(steps):
            effect = dynamics.nu / steps * responses[earlier - steps + step, i]
            _add_effect(transition[i], effect, guide.trend[step])


@inlined
def _is_falling(scheme: Scheme) -> bool:
    """Whether the kernel is lower at its second step than at its first."""
    fall = 0.0
    for mode in range(len(scheme.decays)):
        fall += scheme.weights[0, mode] * (1 - scheme.decays[mode])
    return fall > 0


@inlined
def _add_effect(row: np.ndarray, effect: float, trend: float) -> None:
    row[_TOTAL] += effect
    row[_TREND] += effect * trend


@inlined
def _solve_in_place(normal: np.ndarray) -> None:
    """Gauss-Jordan on normal equations, with their right sides beside them."""
    ridge = _RIDGE * normal[0, 0]
    for pivot in range(_FORECASTS):
        scale = 1 / (normal[pivot, pivot] + ridge)
        for j in range(pivot + 1, 2 * _FORECASTS):
            normal[pivot, j] *= scale
            for i in range(_FORECASTS):
                if i != pivot:
                    normal[i, j] -= normal[i, pivot] * normal[pivot, j]


@inlined
def _riccati_pass(twist: QuadraticTwist, guide: Any, jensen_variance: float) -> None:
    """The Riccati pass. `cost` is the upper triangle of C in a log density of -v'Cv / 2."""
    # Arrays on the stack have known shapes and overlap no other, so their loops are unrolled.
    sites, transition = twist.sites, stack_rows(_ALL)
    cost, product = stack_rows(_ALL), stack_rows(_ALL)
    for i in range(_ALL):
        for j in range(_ALL + 1):
            transition[i, j], cost[i, j] = twist.transition[i, j], 0.0
    for period in range(len(sites) - 1, -1, -1):
        rows = twist.table[period]
        _step_back(cost, transition, product)
        # The factor must leave out the data that the proposal adapts to by itself: all of the
        # period's if it is stepwise, and otherwise only the site's.
        if guide.stepwise:
            _write_factor(cost, rows, 0.0)
        if len(twist.pseudo_observations):
            precision, linear = (
                twist.pseudo_observations[period, 0],
                twist.pseudo_observations[period, 1],
            )
            discount = 1 / (1 + jensen_variance * precision)
            _add_on_x(cost, discount * precision, discount * linear, transition[_OWN])
        if guide.adapted and not guide.stepwise:
            _write_factor(cost, rows, 0.0)
        _add_site(cost, sites[period], transition[_OWN])
        if not guide.adapted:
            _write_factor(cost, rows, _SLACK)
        _integrate_out(cost, _TREND)
        _integrate_out(cost, _TOTAL)
        for i in range(_FORECASTS):
            for j in range(i, _ONE + 1):
                rows[i, j] = -0.5 * cost[i, j] if i == j else -cost[i, j]


@inlined
def _step_back(cost: np.ndarray, transition: np.ndarray, product: np.ndarray) -> None:
    """From the cost of the state after a period to that of the state before and the increments.

    The rows have one spare entry, which makes them whole vectors.
    """
    for i in range(_ONE + 1):
        for j in range(_ALL + 1):
            product[i, j] = cost[i, _ONE] if j == _ONE else 0.0
        for k in range(_FORECASTS):
            entry = cost[min(i, k), max(i, k)]
            for j in range(_ALL + 1):
                product[i, j] += entry * transition[k, j]
    for i in range(_ALL):
        for j in range(_ALL + 1):
            cost[i, j] = product[_ONE, j] if i == _ONE else 0.0
        for k in range(_FORECASTS):
            entry = transition[k, i]
            for j in range(_ALL + 1):
                cost[i, j] += entry * product[k, j]
    cost[_TOTAL, _TOTAL] += 1
    cost[_TREND, _TREND] += 1


@inlined
def _add_on_x(cost: np.ndarray, precision: float, linear: float, own: np.ndarray) -> None:
    """The period's x is the first forecast, plus so much of the total and the trend."""
    by_total, by_trend = own[_TOTAL], own[_TREND]
    cost[0, 0] += precision
    cost[0, _ONE] -= linear
    cost[0, _TOTAL] += precision * by_total
    cost[0, _TREND] += precision * by_trend
    cost[_ONE, _TOTAL] -= linear * by_total
    cost[_ONE, _TREND] -= linear * by_trend
    cost[_TOTAL, _TOTAL] += precision * by_total * by_total
    cost[_TOTAL, _TREND] += precision * by_total * by_trend
    cost[_TREND, _TREND] += precision * by_trend * by_trend


@inlined
def _add_site(cost: np.ndarray, site: np.ndarray, own: np.ndarray) -> None:
    _add_on_x(cost, site[0, 0], site[0, 3], own)
    with_total, with_trend = site[0, 1], site[0, 2]
    cost[0, _TOTAL] += with_total
    cost[0, _TREND] += with_trend
    cost[_ONE, _TOTAL] -= site[1, 3]
    cost[_ONE, _TREND] -= site[2, 3]
    cost[_TOTAL, _TOTAL] += 2 * with_total * own[_TOTAL] + site[1, 1]
    cost[_TOTAL, _TREND] += with_total * own[_TREND] + with_trend * own[_TOTAL] + site[1, 2]
    cost[_TREND, _TREND] += 2 * with_trend * own[_TREND] + site[2, 2]


@inlined
def _integrate_out(cost: np.ndarray, last: int) -> None:
    variance = 1 / cost[last, last]
    for i in range(last):
        slope = cost[i, last] * variance
        for j in range(i, last):
            cost[i, j] -= slope * cost[j, last]


@inlined
def _write_factor(cost: np.ndarray, rows: np.ndarray, slack: float) -> None:
    """Its curvature is at least minus `slack` in every direction."""
    for i in range(_ONE + 1):
        rows[_TOTAL, i], rows[_TREND, i] = -cost[i, _TOTAL], -cost[i, _TREND]
    # Exploding forecasts give NaN, and rounding may give anything.
    for i in (_TOTAL, _TREND):
        rows[i, i] = min(cost[i, i] - 1, _LARGEST_CURVATURE) if cost[i, i] - 1 > -slack else -slack
    crossed = cost[_TOTAL, _TREND]
    most = math.sqrt((rows[_TOTAL, _TOTAL] + slack) * (rows[_TREND, _TREND] + slack))
    rows[_TOTAL, _TREND] = min(crossed, most) if crossed > -most else -most


def _update_sites(sites: np.ndarray, runs: TrainingRuns) -> np.ndarray:
    points = runs.clouds[:, 1:].astype(np.float64)
    log_before = np.roll(runs.entering(slice(None)), 1, axis=0)
    log_before[0] = 0.0
    log_gain = runs.clouds[:, 0].reshape(log_before.shape) - log_before
    before, after = normalise(log_before), normalise(log_before + log_gain)
    for power in 0.5 ** np.arange(1, 12):
        # Where too few particles reach the target, go part of the way, and on in the next pass.
        few = np.einsum("tn,tn->t", after, after) > 1 / _FEWEST_EFFECTIVE
        if not few.any():
            break
        after[few] = normalise(log_before[few] + power * log_gain[few])
    after = _DAMPING * after + (1 - _DAMPING) * before

    (old_mean, old), (mean, new) = _moments(points, before), _moments(points, after)
    # After a shock few particles are distinct, and their covariance is far too small.
    floor = np.diag(0.05 * np.median(old.diagonal(axis1=1, axis2=2), axis=0) + 1e-8)
    old, new = np.linalg.inv(old + floor), np.linalg.inv(new + floor)
    precision, linear = sites[:, :, :-1], sites[:, :, -1:]
    slope = linear - precision @ mean + old @ (mean - old_mean)
    # A site that is concave with the increments' prior keeps the Riccati pass proper.
    slack = np.diag([0, _SLACK, _SLACK])
    sizes, axes = np.linalg.eigh(_FLATTENING * (precision + new - old) + slack)
    precision = (axes * sizes.clip(min=0)[:, None]) @ axes.mT - slack
    return np.concatenate([precision, slope + precision @ mean], axis=2)


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = points @ weights[:, :, None]
    centred = points - mean
    return mean, (centred * weights[:, None]) @ centred.mT
