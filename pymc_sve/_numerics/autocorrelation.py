"""Autocorrelation times of many series at once; ArviZ would loop over them in Python."""

import numpy as np
from scipy import fft


def autocorrelation_time(draws: np.ndarray) -> np.ndarray:
    """Draws per independent draw, at least 1, for an array of shape (chains, draws, ...).

    This is Geyer's initial monotone sequence. Deviations are from the mean of all chains, so chains
    that disagree count as correlated at every lag. A series that never moves counts as one draw.
    """
    length = draws.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=(0, 1)), padded, axis=1)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    covariance = fft.irfft(power, padded, axis=0)[: length - length % 2]
    pairs = np.minimum.accumulate(covariance[0::2] + covariance[1::2], axis=0).clip(min=0)
    moves = np.ptp(draws, axis=(0, 1)) > 0
    time = 2 * pairs.sum(axis=0) / np.where(moves, covariance[0], 1.0) - 1
    return np.where(moves, np.maximum(time, 1.0), length)
