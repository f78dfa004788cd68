"""Increments given a noisy observation of V: one update of an extended Kalman filter."""

from typing import Any

from ...measurements.direct import Direct, sigma_and_peak
from ...simd.lanes import fma, sqrt
from .guide import Guide, Prediction, total_given_data


@total_given_data.register(Direct)
def _total(measurement: Any, period: int, guide: Guide, state: Any, expected: Prediction) -> Any:
    slope = expected.slope
    gain = slope / fma(slope, slope, sigma_and_peak(measurement, period)[0] ** 2)
    mean = gain * (measurement.observations[period] - expected.V)
    return mean, sqrt(1.0 - guide.narrowing * gain * slope)
