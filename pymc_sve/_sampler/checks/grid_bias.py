"""Whether the time grid, rather than the data, decides where the posterior is."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from ..._model.graph.target import Target
from ..chain import Chain
from ..fitted import tuned_chain
from ..importance import evaluate
from . import Finding

_RUNS = 300  # at each level
_NOTABLE_SHIFT = 0.5  # in posterior standard deviations
_WILDEST = 0.01  # of the log weights, at either end, are drawn in


def shifts_at_next_level(
    chain: Chain, finer: Target, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each parameter moves, in its posterior standard deviations, and the errors of that.

    The ratio of the two levels' likelihoods weights one's draws into the other's. To first order
    that moves a mean by its covariance with the log weight. Unlike a weighted mean, this does not
    collapse where the shift is large, and the filter's noise averages out of it.
    """
    some = positions[np.linspace(0, len(positions) - 1, _RUNS).astype(int)]
    fine, coarse = (
        evaluate(one, some).log_posteriors
        for one in (tuned_chain(finer, positions, chain.rng).chain, chain)
    )
    is_alive = np.isfinite(fine) & np.isfinite(coarse)
    logs = fine[is_alive] - coarse[is_alive]
    if len(logs) < _RUNS / 2:
        return np.full(finer.size, np.inf), np.zeros(finer.size)
    logs, some = logs.clip(*np.quantile(logs, [_WILDEST, 1 - _WILDEST])), some[is_alive]
    # Normal scores, so that a few far draws cannot hide a shift of all the others.
    scores = ndtri((rankdata(some, axis=0) - 0.5) / len(some))
    terms = scores * (logs - logs.mean())[:, None]
    return terms.mean(axis=0), terms.std(axis=0) / np.sqrt(len(terms))


def check_grid(chain: Chain, finer: Target, positions: np.ndarray) -> Finding:
    problem, level = chain.target.structure.problem, finer.filter.grid.level
    if not finer.size:
        return Finding(True, "Every parameter is fixed.")
    shifts, errors = shifts_at_next_level(chain, finer, positions)
    remedy = f"Fit at level {level}, and check again.{problem.dynamics.alternative}"
    if np.isinf(shifts).any():
        return Finding(False, f"At level {level} most of these draws are impossible.", remedy)
    listed = ", ".join(f"{finer.names[i]} {shifts[i]:+.2f}" for i in np.argsort(-np.abs(shifts)))
    finding = (
        f"Level {level} would move the parameters by so many posterior standard deviations, "
        f"each to within about {2 * errors.max():.2f}: {listed}."
    )
    is_small = bool(np.abs(shifts).max() < _NOTABLE_SHIFT)
    return Finding(is_small, finding, "" if is_small else remedy)
