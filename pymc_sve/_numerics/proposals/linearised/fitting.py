"""Fitting a run's stand-ins, and training the cavities of their sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...cloud import Population
from ...parameters import Parameters
from ...schemes import Scheme
from ...simd.jit import compiled
from ...simd.lanes import WIDTH, aligned_zeros
from ...state import MODES
from .. import Proposal
from ..twists import NoTwist, Training
from .passes import kalman_filter, riccati_pass, smooth
from .stand_in import CAVITY, StandIn, stand_in
from .walk import Linearised

_MOST_ROUNDS, _DAMPING = 12, 0.7
_SETTLED = 0.003  # the cavities' mean squared move in a round, in their own variances
_SAMPLED_BLOCKS = 4  # of an origin's particles, for their moments


class CavityTwist(NoTwist):
    """Its coefficients are the cavities, which serve any level, and need no particles to train."""

    @staticmethod
    def training() -> Training:
        return Training([], particles=0, passes=1, adapted=False, portable=True)


class LinearisedProposal(Proposal):
    """It needs only the values of the drift, the diffusion and the density."""

    twist = CavityTwist
    is_reusable = False

    @staticmethod
    def suits(dynamics: Any, measurement: Any) -> bool:
        return hasattr(dynamics, "drift_and_diffusion") and not measurement.spans_period()

    def for_run(
        self,
        schemes: Sequence[Scheme],
        measurement: Any,
        p: Parameters,
        coefficients: np.ndarray | None,
        is_training: bool,
        origin: Population | None,
    ) -> Linearised:
        """With None it trains its own cavities. `UNTRAINED` ones are from the past data alone."""
        periods, modes = len(measurement.observations), _sampled_modes(origin)
        fine, *coarse = models = [stand_in(scheme, periods, modes) for scheme in schemes]
        is_trained = coefficients is not None and len(coefficients) > 0
        table = np.array(coefficients) if is_trained else np.zeros((periods, CAVITY.itemsize // 8))
        cavities = table.view(CAVITY).reshape(-1)
        _fit(fine, schemes[0], measurement, cavities, is_trained)
        # Gaussian data need no quadrature, and so no cavity gets a scale.
        if coefficients is None and periods > 1 and cavities["scale"].any():
            for done in range(_MOST_ROUNDS):
                if not compiled(smooth)(fine, cavities, _DAMPING if done else 1.0) > _SETTLED:
                    break
                _fit(fine, schemes[0], measurement, cavities, True)
        for model in coarse:
            _fit(model, schemes[-1], measurement, cavities, True)
        # The look-ahead leaves out the evidence to come. So each period keeps its own part of it.
        evidence = fine.periods["evidence"]
        for model in models:
            model.periods["constant"] += evidence
        odds = float((models[-1].periods["evidence"] - evidence).sum())
        return Linearised((fine, models[-1]), odds, table, aligned_zeros(fine.modes))


def _sampled_modes(origin: Population | None) -> np.ndarray | None:
    if origin is None:
        return None
    states = aligned_zeros(_SAMPLED_BLOCKS, origin.states.shape[1])
    origin.fill(states, _SAMPLED_BLOCKS * WIDTH, 0.5)
    return states[:, MODES:].transpose(1, 0, 2).reshape(-1, _SAMPLED_BLOCKS * WIDTH)


def _fit(model: StandIn, scheme: Any, measurement: Any, cavities: Any, are_known: bool) -> None:
    parts = scheme.dynamics, measurement
    compiled(kalman_filter, *map(type, parts))(model, *parts, cavities, are_known)
    compiled(riccati_pass)(model)
    if not np.isfinite(model.look_ahead.sum() + model.periods["evidence"].sum()):
        # With nothing in its tables, the proposal is the bootstrap filter's.
        for table in (model.steps, model.periods, model.drags, model.look_ahead):
            table[...] = 0
