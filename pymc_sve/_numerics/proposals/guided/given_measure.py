"""A realised measure enters the twist as a pseudo-observation, and its return guides as usual."""

from typing import Any

import numpy as np

from ...measurements import is_observed
from ...measurements.realized import Realized
from ...simd.lanes import Lanes, broadcast
from .guide import (
    Guide,
    Prediction,
    is_guiding,
    look_along_span,
    pseudo_observations,
    total_given_data,
)

_LEAST_SD = 0.01  # With a more precise measure, the twist's Riccati pass would lose its digits.


@pseudo_observations.register(Realized)
def _pseudo_observations(realized: Realized) -> np.ndarray:
    precisions = ~np.isnan(realized.centres) / max(realized.sd, _LEAST_SD) ** 2
    return np.column_stack([precisions, precisions * np.nan_to_num(realized.centres)])


@is_guiding.register(Realized)
def _is_guiding(realized: Any, period: int) -> Any:
    return is_observed(realized, period) or is_guiding(realized.returns, period)


@look_along_span.register(Realized)
def _look_along_span(
    realized: Any, period: int, guide: Guide, state: np.ndarray, dynamics: Any, forecast: Lanes
) -> Lanes:
    return look_along_span(realized.returns, period, guide, state, dynamics, forecast)


@total_given_data.register(Realized)
def _total(
    realized: Any, period: int, guide: Guide, state: np.ndarray, expected: Prediction
) -> Any:
    if is_guiding(realized.returns, period):
        return total_given_data(realized.returns, period, guide, state, expected)
    return broadcast(0.0), broadcast(1.0)
