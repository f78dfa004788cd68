"""The guided proposal as the filter sees it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...cloud import FINE_SHARE, STATE, UNCOUPLED, Population, coarse_row
from ...dynamics import Dynamics
from ...grid import Grid
from ...kernels import TWICE_AVERAGED
from ...measurements import Measurement
from ...measurements.direct import Direct
from ...parameters import Parameters
from ...schemes import Scheme, advance
from ...schemes.affine import pull_back
from ...simd.elementary import exp, log
from ...simd.jit import inlined
from ...simd.lanes import WIDTH, Lanes, broadcast, fma, load, store, where
from ...state import MODES
from .. import Proposal, twists
from ..rows import FEATURES, FORECAST, JACOBIAN, LOG_DENSITY_RATIO
from ..twists.regression import RegressionTwist
from . import given_measure, given_observation, given_return  # noqa: F401  They register.
from .calibration import Calibration
from .guide import Guide, is_guiding, look_along_span, pseudo_observations, total_given_data
from .increments import Context, advance_stepwise, propose_period

_NARROWING = 0.8  # where a period has several steps, and so is not linear in their total


@inlined
def _forecast(forms: np.ndarray, form: int, state: np.ndarray, modes: int) -> Lanes:
    value = broadcast(forms[modes, form])
    for mode in range(modes):
        value = fma(forms[mode, form], load(state, MODES + mode), value)
    return value


class Guided(NamedTuple):
    guide: Guide
    twist: Any

    def prepare(self, system: Any) -> None:
        guide = self.guide
        for level in range(len(guide.forms)):
            scheme, profiles = system.coarse if level else system.fine, guide.profiles[level]
            pull_back(scheme, profiles, len(profiles) >> level, guide.forms[level], profiles[:0])
        twists.prepare(self.twist, system.fine, guide)

    def anticipate(self, system: Any, period: int, block: np.ndarray) -> Lanes:
        guide, twist = self
        for form in range(twists.forecast_count(twist)):
            forecast = _forecast(guide.forms[0], form, block[STATE:], len(system.fine.decays))
            store(block, FEATURES + form, forecast)
        if system.coupling != UNCOUPLED:
            # Follow whichever level carries the likelihood; the other may have exploded.
            share, coarse = exp(load(block, FINE_SHARE)), block[coarse_row(system.fine) :]
            for form in range(twists.forecast_count(twist)):
                other = _forecast(guide.forms[1], form, coarse, len(system.coarse.decays))
                fine_part = where(share > 1e-6, share * load(block, FEATURES + form), 0.0)
                coarse_part = where(share < 1 - 1e-6, (1 - share) * other, 0.0)
                store(block, FEATURES + form, fine_part + coarse_part)
        dynamics, state = system.fine.dynamics, block[STATE:]
        twists.store_features(twist, dynamics, guide, block)
        return twists.look_ahead(twist, period, block) + look_along_span(
            system.measurement, period, guide, state, dynamics, load(block, FORECAST)
        )

    def propagate(self, system: Any, period: int, block: np.ndarray, noise: np.ndarray) -> None:
        guide, twist = self
        factor = twists.gaussian_factor(twist, period, block)
        context = Context(guide, factor, system.fine.dynamics, system.measurement, period, block)
        stepwise = guide.stepwise and is_guiding(system.measurement, period)
        propose_period(context, twist, noise, stepwise)
        if stepwise:
            advance_stepwise(system.fine, block[STATE:], noise, context)
        else:
            advance(system.fine, period, block[STATE:], noise)

    def log_ratio(self, block: np.ndarray) -> Lanes:
        return load(block, LOG_DENSITY_RATIO) + log(load(block, JACOBIAN))


class GuidedProposal(Proposal):
    """With a measurement that it does not know, the twist alone guides the particles."""

    calibration = Calibration()
    twist: Any = RegressionTwist
    compiled_part = Guided

    def __init__(
        self,
        grids: Sequence[Grid],
        dynamics: type[Dynamics],
        measurement: type[Measurement],
        unit: float,
    ) -> None:
        super().__init__(grids, dynamics, measurement, unit)
        fine = grids[0]
        self._can_adapt = total_given_data.dispatch(measurement) is not total_given_data.__wrapped__
        self._profiles = self._forecast_profiles(measurement.spans_period())
        # Adapting each step costs time, and gains nothing on a smooth V. It follows the fine level
        # alone, so it serves a coupled pair only under a scheme whose levels agree.
        is_one_path = len(grids) == 1 or fine.kernel.averaged == TWICE_AVERAGED
        is_jagged = not fine.kernel.is_smooth or fine.level == 0
        self._stepwise = measurement.spans_period() and is_jagged and is_one_path
        trend = np.linspace(1.0, -1.0, fine.steps_per_period)
        self._trend = trend / trend.std() if fine.level else np.zeros(1)
        shares = self._trend[:, None] ** [1, 2] / fine.steps_per_period
        self._later_trend = shares.sum(axis=0) - shares.cumsum(axis=0)
        self._powers = fine.decays ** np.arange(fine.steps_per_period)[:, None]
        self._responses = _responses(self._powers)

    @staticmethod
    def suits(dynamics: type[Dynamics], measurement: type[Measurement]) -> bool:
        # Under normal noise it costs a third of the linearised proposal, and is quiet enough.
        return measurement.spans_period() or measurement is Direct

    def for_run(
        self,
        schemes: Sequence[Scheme],
        measurement: Measurement,
        p: Parameters,
        coefficients: np.ndarray | None,
        is_training: bool,
        origin: Population | None,
    ) -> Guided:
        fine = schemes[0]
        adapted = self._can_adapt and (not is_training or self.twist.training().adapted)
        response, later_response = self._responses_of(fine, p)
        guide = Guide(
            adapted=adapted,
            stepwise=adapted and self._stepwise,
            response=response,
            unit=self.unit,
            narrowing=_NARROWING if fine.steps > 1 else 1.0,
            profiles=self._profiles,
            forms=np.zeros((len(self.grids), len(fine.decays) + 1, WIDTH)),
            trend=self._trend,
            later_trend=self._later_trend,
            later_response=later_response,
            calibration=self.calibration,
        )
        if coefficients is None:
            twist = self.twist.of(twists.UNTRAINED, twists.NO_PSEUDO_OBSERVATIONS, fine)
        else:
            twist = self.twist.of(coefficients, pseudo_observations(measurement), fine)
        return self.compiled_part(guide, twist)

    def _responses_of(self, fine: Scheme, p: Parameters) -> tuple[float, np.ndarray]:
        """The guide's `response` and `later_response`."""
        responses = p["nu"] * self._responses.dot(fine.weights[0])
        return float(responses[0]), responses[1:]

    def _forecast_profiles(self, spans_period: bool) -> np.ndarray:
        by_level = []
        for grid in self.grids:
            steps = grid.steps_per_period
            # The next observation sees the mean x of its period, or else x at its end.
            near = np.full(steps, 1 / steps) if spans_period else np.append(np.zeros(steps), 1.0)
            by_level.append(self.twist.profiles(near, steps, grid.periods))
        profiles = np.zeros((len(by_level), max(map(len, by_level[0])) + 1, WIDTH))
        for level, lanes in enumerate(by_level):
            for lane, profile in enumerate(lanes):
                profiles[level, : len(profile), lane] = profile
        return profiles


def _responses(powers: np.ndarray) -> np.ndarray:
    """By mode, for nu and weights of one: a guide's `response`, then its `later_response`."""
    steps = len(powers)
    means = powers.cumsum(axis=0)[:-1] / np.arange(1, steps)[:, None]
    return np.vstack([powers[steps // 2], means[::-1] / math.sqrt(steps)])
