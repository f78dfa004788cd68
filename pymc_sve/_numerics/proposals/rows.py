"""The rows of the cloud that the guided proposal and its twists use."""

from ..cloud import CARRIED, SCRATCH, STATE

(
    LOG_DENSITY_RATIO,  # the increments' prior density over that of the normals behind them
    JACOBIAN,  # of the map from those normals to the increments
    TOTAL,  # of the period's increments so far ...
    TREND,  # ... and their trend from early to late
    STATISTICS,  # up to three rows, which a twist is trained on
) = range(SCRATCH, SCRATCH + 5)

FORECAST = CARRIED  # the expected x behind the next observation
FEATURES = CARRIED + 1  # what a twist sees of a particle
FEATURE_COUNT = STATE - FEATURES
