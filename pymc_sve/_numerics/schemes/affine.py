"""Closed forms for an Euler scheme whose drift is affine.

Its dynamics must have the fields `inflow`, `reversion` and `nu`, which give a step's forcing as
z = inflow - reversion x + nu noise.
"""

from typing import NamedTuple

import numpy as np

from ..simd.jit import inlined
from ..simd.lanes import broadcast, fma, load, store
from . import Scheme

# So many periods stand for the long run. The kernel must have been fitted to them.
LONG_RUN = 2**20
_LAGS = 200


def overshoot(scheme: Scheme) -> float:
    """The drift's gain on a state that changes sign at every step. Above one, the path explodes."""
    return scheme.dynamics.reversion * float(scheme.weights[0] @ (1 / (1 + scheme.decays)))


class Stationary(NamedTuple):
    mean: float  # of the state
    variance: float  # of the state, if its noise is nu dW
    half_life: float  # the periods after which its autocorrelation is one half


def stationary(scheme: Scheme, forgets_start: bool) -> Stationary:
    """All are infinite if the state does not revert, or overshoots ever further.

    Under a kernel with a finite integral, the start keeps a share of the mean for ever.
    """
    weights, dynamics, steps = scheme.weights[0], scheme.dynamics, scheme.steps * LONG_RUN
    rates, shapes = np.linalg.eig(np.diag(scheme.decays - 1) - dynamics.reversion * weights)
    # The response to one step's noise, k steps on, is the sum of sizes * exp(logs * k).
    sizes = (weights @ shapes) * np.linalg.solve(shapes, np.ones(len(weights)))
    logs = np.log(1 + rates.astype(complex) + 1e-300)
    if not dynamics.reversion > 0 or logs.real.max() * steps > 10:
        return Stationary(np.inf, np.inf, np.inf)
    # The tiny shift turns 0 / 0 into its limit, for a mode that never decays.
    pairs = logs[:, None] + logs - 1e-30
    lags = np.unique(np.append(0, np.geomspace(1, steps, _LAGS).round()))
    parts = sizes * (sizes @ (np.expm1(steps * pairs) / np.expm1(pairs)))
    covariances = (np.exp(lags[:, None] * logs) @ parts).real
    if own := dynamics.nu and getattr(dynamics, "own", 0.0) / dynamics.nu:
        # A step's mean has its own noise too.
        responses = (np.exp((lags[1:, None] - 1) * logs) @ sizes).real
        covariances += own * np.append(own, responses)
    halvings = -np.log2((covariances / covariances[0]).clip(min=1e-12))
    after = int(np.argmax(halvings >= 1))
    around = slice(after - 1, after + 1)
    half_life = np.interp(1, halvings[around], lags[around]) / scheme.steps if after else np.inf
    mean = dynamics.inflow / dynamics.reversion
    if not forgets_start:
        fading = np.log(scheme.decays) - 1e-30
        integral = weights @ (np.expm1(steps * fading) / np.expm1(fading))
        mean += (dynamics.start - mean) / (1 + dynamics.reversion * integral)
    return Stationary(mean, dynamics.nu**2 * covariances[0] / scheme.steps, half_life)


@inlined
def pull_back(
    scheme: Scheme, profiles: np.ndarray, steps: int, forms: np.ndarray, by_z: np.ndarray
) -> None:
    """Write the affine forms in the modes that give E[sum_k profiles[k] x_k] over so many steps.

    This is the adjoint of the noiseless scheme, run backwards from the last step. Each lane has its
    own profile, which is zero past its end, and its own form: the modes' weights, then the offset.
    `forms` comes with those of any later steps. `by_z` gets the sums' slopes in each step's z, for
    as many steps as it has room for.
    """
    modes, dynamics = len(scheme.decays), scheme.dynamics
    total = broadcast(0.0)
    for mode in range(modes):
        total += load(forms, mode)
    for ahead in range(steps - 1, -1, -1):
        if ahead < len(by_z):
            store(by_z, ahead, total)
        through_x = -dynamics.reversion * total
        if ahead < len(profiles):
            through_x += load(profiles, ahead)
        offset = fma(dynamics.inflow, total, load(forms, modes))
        store(forms, modes, fma(dynamics.start, through_x, offset))
        total = broadcast(0.0)
        for mode in range(modes):
            weight = fma(
                scheme.decays[mode], load(forms, mode), through_x * scheme.weights[0, mode]
            )
            store(forms, mode, weight)
            total += weight
