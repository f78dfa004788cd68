"""Whether the draws leave out a tail of the posterior, whatever kept the chain from it."""

import numpy as np
from scipy.special import softmax

from ..importance import AdaptiveImportanceSampler, truncated
from . import Finding

_OUTERMOST = 0.02  # the share of the draws that counts as a tail
_NOTABLE = 0.04  # of the posterior, beyond those draws, less two standard errors


def check_tails(sampler: AdaptiveImportanceSampler, positions: np.ndarray) -> Finding:
    """The `sampler` has explored the posterior anew, with particles that follow its noise."""
    if not sampler.effective_size:
        return Finding(True, "There is nothing to explore.")
    target, weights = sampler.chain.target, truncated(softmax(sampler.log_weights()))
    weights /= weights.sum()
    low, high = np.quantile(positions, [_OUTERMOST, 1 - _OUTERMOST], axis=0)
    beyond = np.hstack([sampler.evaluations.positions < low, sampler.evaluations.positions > high])
    masses = weights @ beyond
    sure = masses - 2 * np.sqrt(weights**2 @ (beyond - masses) ** 2)
    if not (sure > _NOTABLE).any():
        return Finding(True, "Fresh runs beyond the draws find no tail that they leave out.")
    is_high, axis = divmod(int(sure.argmax()), target.size)
    return Finding(
        False,
        f"About {masses[sure.argmax()]:.0%} of the posterior lies beyond the "
        f"{'highest' if is_high else 'lowest'} {_OUTERMOST:.0%} of the draws of "
        f"{target.names[axis]}, so they leave out a tail.",
        "Sample again with the step's defaults, or with more particles and a longer warm-up.",
    )
