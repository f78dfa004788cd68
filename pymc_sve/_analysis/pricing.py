"""The variance swaps and option prices that a history implies, with no premium for risk."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._model.parts.kernels import MOST_STEPS
from .._model.problem import Problem
from .._numerics import options
from .._numerics.options import Sums
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import EXPLODED
from .._sampler.checks.artefacts import check_sign
from .._support.checks import Seed, warn, whole_number, whole_numbers
from .._support.memory import check_memory
from .._support.results import evenly_spread
from .._support.threads import one_thread
from .annual import Annual, typical_size
from .fit import Draws, latest_draws
from .simulation import Simulation

_MEANING = "Implied by the history of returns alone, with no premium for risk: not market prices."
_BAND = {"lower": 0.05, "upper": 0.95}
_PATHS = 2**14
_BAND_DRAWS, _BAND_BLOCKS = 96, 12
_MOST_EXPLODED = 1e-3
_ROUGH = -0.005  # a kernel's power of the lag
_STRIKES_AT_ONCE = 64


class _Futures:
    """Variance paths from the end of a fit, each of which goes on from its draw's whole memory."""

    def __init__(
        self, fit: Draws, horizons: np.ndarray, regressors: Any, periods_per_year: Any, units: Any
    ) -> None:
        problem, self._fit, self._horizons = fit.structure.problem, fit, horizons
        if not problem.measurement.moves_price:
            raise TypeError("Prices need a model of returns. For this one, use forecast.")
        if problem.hides_sign:
            _check_square_root_scheme(fit)
        grid, size = problem.grid, typical_size(problem.per_period)
        whole_number("horizon", int(horizons[-1]), 1, (MOST_STEPS >> grid.level) - grid.periods)
        self.annual = Annual.of(problem.series.index, size, periods_per_year, units)
        self.years = horizons / self.annual.clock.periods_per_year
        of_variance = problem.regressors.without_means()
        later, _ = of_variance.ahead((None, regressors), problem.times, horizons[-1])
        self._simulation = Simulation(fit.structure, fit.draws, horizons[-1], later, {"r": 0.0})

    def sums(
        self, draws: int, paths: int, common_seed: int | None = None, tails: bool = False
    ) -> Sums:
        """Of shape (horizons, draws, paths), with at least `paths` in all.

        With a `common_seed` all draws get the same noise, so that it hardly adds to their spread.
        With `tails`, the variance is that of the returns given the scale of each one's noise.
        """
        fit, problem = self._fit, self._simulation.problem
        chosen = evenly_spread(fit.draws, draws)
        shape = (len(self._horizons), len(chosen), WIDTH * math.ceil(paths / len(chosen) / WIDTH))
        remedy = "Use fewer horizons, or fewer paths." if tails else "Use fewer horizons."
        check_memory(56 * math.prod(shape), f"Prices at {shape[0]:,} horizon(s)", remedy)
        variance, leverage, own = np.empty((3, *shape))
        rho, negative = np.empty((shape[1], 1)), []
        for draw, source in enumerate(chosen):
            rng = fit.rng if common_seed is None else np.random.default_rng(common_seed)
            for part, path, p in self._simulation.batches(np.full(shape[2], source), rng):
                negative.append(np.mean(path.V < 0))
                rho[draw] = p["rho"] * path.coherence
                scales = problem.measurement.noise_variances(path.V.shape, p, rng) if tails else 1.0
                variance[:, draw, part] = self._up_to_horizons(path.variance)
                leverage[:, draw, part] = self._up_to_horizons(path.leverage)
                own[:, draw, part] = self._up_to_horizons(path.variance * scales)
        _check_positive(problem, float(np.mean(negative)), "Over these horizons, ")
        _replace_exploded(variance, leverage, own)
        unit = self.annual.unit
        shared = (unit * rho) ** 2 * variance
        return Sums(shared + unit**2 * (1 - rho**2) * own, unit * rho * leverage, shared)

    def _up_to_horizons(self, by_period: np.ndarray) -> np.ndarray:
        """From (paths, periods) to (horizons, paths)."""
        return np.add.reduceat(by_period.T, np.append(0, self._horizons[:-1])).cumsum(axis=0)

    def labelled(self, variables: dict[str, np.ndarray], **coords: np.ndarray) -> xr.Dataset:
        coords = {"horizon": self._horizons, **coords}
        result = xr.Dataset({name: (list(coords), x) for name, x in variables.items()}, coords)
        attrs = {"meaning": _MEANING, "periods_per_year": self.annual.clock.periods_per_year}
        return result.assign_attrs(attrs)


def _check_square_root_scheme(fit: Draws) -> None:
    """Its Euler steps give Heston's prices only where V stays clear of zero."""
    grid = fit.structure.problem.grid
    for p in map(fit.structure.setting, fit.spread(20)):
        # The kernel's slopes in logs, between 1, 2 and 4 steps, are carried back to a lag of zero.
        with np.errstate(all="ignore"):
            logs = np.log2(np.abs(grid.decays ** np.array([[0], [1], [3]]) @ grid.weights(p)[0][0]))
        if 2 * (logs[1] - logs[0]) - (logs[2] - logs[1]) < _ROUGH:
            raise ValueError(
                "With a rough kernel, the paper's scheme gives implied volatilities that are "
                "points off at any level. For prices, fit sve_rough_heston or sve_log_volatility."
            )
    fit.require(["V"])
    _check_positive(fit.structure.problem, float((fit.draws["V"] < 0).mean()), "In this fit, ")


def _check_positive(problem: Problem, negative_share: float, where: str) -> None:
    if fault := check_sign(problem, negative_share).warning:
        raise ValueError(where + fault)


def _replace_exploded(variance: np.ndarray, leverage: np.ndarray, *others: np.ndarray) -> None:
    """Like the filter, give them no weight: sound paths take their places."""
    is_sound = np.abs(variance[-1]) + np.abs(leverage[-1]) < EXPLODED
    if is_sound.all():
        return
    if (share := 1 - is_sound.mean()) > _MOST_EXPLODED:
        raise ValueError(
            f"{share:.1%} of the variance paths explode, so they imply no prices. Use a shorter "
            "horizon, or fit at a higher level."
        )
    warn("A few variance paths explode, and are left out. To avoid that, fit at a higher level.")
    for sums in (variance, leverage, *others):
        sums[:, ~is_sound] = sums[:, is_sound][:, : np.sum(~is_sound)]


def _means(values: np.ndarray, martingale: np.ndarray) -> np.ndarray:
    """From (horizons, draws, paths) to (draws, horizons), with a control variate."""
    pairs = zip(values, martingale, strict=True)
    adjusted = [options.controlled(x.ravel(), control.reshape(-1, 1)) for x, control in pairs]
    return np.reshape(adjusted, values.shape).mean(axis=-1).T


def _with_band(
    name: str, centre: np.ndarray, by_draw: np.ndarray, of_mean: np.ndarray
) -> dict[str, Any]:
    """The draws, on the first axis, share one error. Their mean's gap from `centre` shows it."""
    with np.errstate(all="ignore"):
        bounds = np.quantile(by_draw, list(_BAND.values()), axis=0) * (centre / of_mean)
    return {name: centre} | {f"{name}_{side}": x for side, x in zip(_BAND, bounds, strict=True)}


@one_thread()
def forward_variance(
    idata: Any,
    horizon: int | Sequence[int],
    *,
    variance_regressors: Any = None,
    periods_per_year: float | str = "auto",
    units: str = "auto",
    model: pm.Model | None = None,
) -> xr.Dataset:
    """The expected `variance` of each period ahead, and the `swap_volatility` up to it.

    Both are annual decimals over `horizon`, which is a number of periods or a list of them. Each
    has a 90% band, as in `variance_lower`, for what the history leaves uncertain. These are what
    the history implies, with no premium for risk, and not a market's prices.

    `idata` may be a `Tracker`. `variance_regressors` are as in `forecast`, and `periods_per_year`
    and `units` as in `describe`. A square-root model is refused if its kernel is rough, or if its
    V is often negative.
    """
    wanted = _checked_horizons(horizon)
    every = np.arange(1, wanted[-1] + 1)
    # One period's variance is the gap between two sums.
    horizons = every if np.isscalar(horizon) else np.setdiff1d([wanted - 1, wanted], 0)
    fit = latest_draws(idata, model, random_seed=0)
    futures = _Futures(fit, horizons, variance_regressors, periods_per_year, units)
    paths = min(2 * _PATHS, max(2**24 // len(horizons), 2**12))

    def rates(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """(draws, horizons): in the period itself, and up to it."""
        own = (
            np.diff(sums.variance, axis=0, prepend=0)
            / np.diff(futures.years, prepend=0)[:, None, None]
        )
        average = sums.variance / futures.years[:, None, None]
        return _means(own, sums.shared), _means(average, sums.shared)

    own, average = (x.mean(axis=0) for x in rates(futures.sums(paths // WIDTH, paths)))
    owns, averages = rates(futures.sums(2 * _BAND_DRAWS, paths // 2, common_seed=0))
    variables = _with_band("variance", own, owns, owns.mean(axis=0))
    swaps = _with_band("swap_volatility", average, averages, averages.mean(axis=0))
    result = futures.labelled(variables | {name: np.sqrt(x) for name, x in swaps.items()})
    return result if np.isscalar(horizon) else result.sel(horizon=wanted)


@one_thread()
def implied_volatility(
    idata: Any,
    horizon: int | Sequence[int],
    strikes: float | Sequence[float],
    *,
    paths: int = _PATHS,
    variance_regressors: Any = None,
    periods_per_year: float | str = "auto",
    units: str = "auto",
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """The smile that the history implies, with no premium for risk, over (horizon, strike).

    `horizon` is a maturity in periods, or a list of them, and `strikes` are shares of the forward.
    The result has the call's undiscounted `price`, as a share of the forward too, and its
    `implied_volatility` in annual decimals. That has a 90% band, as in `implied_volatility_lower`,
    for what the history leaves uncertain. `mcse` is its standard error from the `paths`.

    A strike that too few paths reach is NaN, with a warning. Student t returns keep their tails.
    The other arguments are as in `forward_variance`.
    """
    horizons, shares = _checked_horizons(horizon), _checked_strikes(strikes)
    paths, fit = whole_number("paths", paths, 1000), latest_draws(idata, model, random_seed)
    check_memory(24 * paths * _STRIKES_AT_ONCE, f"{paths:,} paths", "Use fewer paths.")
    cells = len(horizons) * len(shares)
    check_memory(96 * _BAND_DRAWS * cells, f"{cells:,} prices", "Use fewer strikes or horizons.")
    futures = _Futures(fit, horizons, variance_regressors, periods_per_year, units)
    sums, root_years = (
        futures.sums(paths // WIDTH, paths, tails=True),
        np.sqrt(futures.years)[:, None],
    )
    batches = np.array_split(shares, math.ceil(len(shares) / _STRIKES_AT_ONCE))
    found = [
        np.hstack([options.prices(Sums(*one), x) for x in batches])
        for one in zip(*sums, strict=True)
    ]
    value, error = np.array(found).swapaxes(0, 1)
    deviation = options.implied_deviation(value, shares)
    if np.isnan(value).any():
        far = shares[np.isnan(value).any(axis=0)]
        warn(
            f"Too few paths reach {len(far)} strike(s), such as {far[0]:g}, so their prices are "
            "NaN. Use strikes nearer to one, a longer horizon, or more paths."
        )

    seed = int(fit.rng.integers(2**63))
    sums = futures.sums(_BAND_DRAWS, _BAND_DRAWS * _BAND_BLOCKS * WIDTH, seed, tails=True)
    by_draw = np.dstack([options.quick_prices(sums, x) for x in batches]).swapaxes(0, 1)
    band = (options.implied_deviation(x, shares) for x in (by_draw, by_draw.mean(axis=0)))
    variables = {
        "price": value + np.maximum(1 - shares, 0),
        **_with_band("implied_volatility", deviation / root_years, *band),
        "mcse": error / options.vega(deviation, shares) / root_years,
    }
    return futures.labelled(variables, strike=shares)


def _checked_horizons(horizon: Any) -> np.ndarray:
    return whole_numbers("horizon", horizon, MOST_STEPS, f"{MOST_STEPS:,} periods")


def _checked_strikes(strikes: Any) -> np.ndarray:
    shares = np.atleast_1d(np.asarray(strikes))
    if shares.dtype.kind not in "iuf" or shares.ndim > 1 or not shares.size:
        raise TypeError(f"strikes must be a number or a list of them, not {strikes!r}.")
    if not np.all((shares > 0) & (shares < np.inf)) or not 0.1 < np.median(shares) < 10:
        raise ValueError(
            f"strikes are shares of the forward, such as [0.9, 1, 1.1], and these run from "
            f"{shares.min():g} to {shares.max():g}. Divide them by the forward price."
        )
    return shares.astype(float)
