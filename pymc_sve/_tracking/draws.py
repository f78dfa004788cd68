"""A tracker as the analyses see it: equally weighted draws of the parameters and the state."""

from typing import Any

import numpy as np
import xarray as xr

from .._analysis.fit import Draws
from .._numerics.cloud import Ensemble, pick
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import MODES, UNSEEN, VARIANCE, Path, V
from .._storage.record import MEMORY
from .._storage.record import UNSEEN as UNSEEN_MOVE
from .recent import Recent

_DRAWS = 8192


def joint_sample(
    now: Ensemble, weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The draw, the block and the lane of so many particles, in the order of the draws."""
    within = now.weights.reshape(len(weights), -1)
    joint = within * (weights / within.sum(axis=1).clip(min=1e-300))[:, None]
    draw, particle = np.divmod(pick(joint.reshape(-1), count, rng), within.shape[1])
    return draw, *np.divmod(particle, WIDTH)


def volatility_of(recent: Recent, row: int, variance: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """From the variances that these draws' particles have in one row of the data."""
    regressors, variance = recent.problem.regressors, variance.astype(float)
    p = {"r": 0.0} | {name: recent.values[name][draw] for name in regressors.domains}
    # Not `applied_in`, since these arrays are by particle and not by period.
    return regressors.part([row]).applied(Path(*[variance] * 4), p)[0].variance ** 0.5


class TrackedDraws(Draws):
    """Their one chain is no Markov chain, and their one time is the latest."""

    structure: Recent

    def __init__(
        self,
        recent: Recent,
        now: Ensemble,
        weights: np.ndarray,
        bands: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.structure, self.rng, self._bands = recent, rng, bands
        draw, block, lane = joint_sample(now, weights, _DRAWS, rng)
        states = now.states[draw, block, :, lane].astype(float)
        latest = {
            "volatility": volatility_of(recent, -1, states[:, VARIANCE], draw),
            "V": states[:, V],
        }
        variables = {
            **{n: (("draw", "weight")[: x.ndim], x[draw]) for n, x in recent.values.items()},
            **{name: (("draw", "time"), x[:, None]) for name, x in latest.items()},
            MEMORY: (("draw", "mode"), states[:, MODES:]),
            UNSEEN_MOVE: (("draw", "moment"), states[:, UNSEEN]),
        }
        self.draws = xr.Dataset(variables, {"draw": np.arange(_DRAWS)}).expand_dims(chain=[0])

    def with_future(self, future: Any, count: int) -> Recent:
        return self.structure.with_future(future, count)

    def past_bands(self, name: str, periods: slice) -> np.ndarray | None:
        return self._bands[periods].T if name == "volatility" else None
