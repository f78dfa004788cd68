"""The chain's updates on a normal posterior, whose estimates are noisy and cost nothing."""

from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from helpers import chain_mean

from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.chain import Chain, Tuning

TARGET = SimpleNamespace(
    size=1,
    held=[],
    filter=SimpleNamespace(batch_size=lambda particles: 64),
    evaluate=lambda x: (-(x[0] ** 2 + np.log(2 * np.pi)) / 2, {}),
)


class NoisyChain(Chain):
    def runs(self, settings, particles):
        return (SimpleNamespace(log_likelihood=self.rng.normal(-0.125, 0.5)) for _ in settings)


def states(count, **tuning):
    """The proposals lie to one side, so their weights are uneven."""
    tuning = Tuning(Approximation(np.ones(1), 2 * np.eye(1)), 0.9, 1, None, 1, **tuning)
    chain, seen = NoisyChain(TARGET, np.zeros(1), tuning, True, np.random.default_rng(0)), []
    for _ in range(count):
        chain.update()
        seen.append((chain.present.position[0], chain.present.run.log_likelihood))
    return np.array(seen).T[:, None]


# The true log mean weight is zero. NaN stands for an unknown one, and gives Metropolis-Hastings.
@pytest.mark.parametrize(
    "log_mean_weight, most_passed", [(0, 200), (-1, 200), (1, 200), (0, 1), (np.nan, 200)]
)
def test_it_is_exact_with_any_mean_weight_and_however_soon_it_gives_up(
    log_mean_weight, most_passed, monkeypatch
):
    monkeypatch.setattr("pymc_sve._sampler.chain._MOST_PASSED", most_passed)
    x, error = states(100_000, log_mean_weight=log_mean_weight)
    # The estimates that an exact chain holds are too high by half their variance.
    for values, truth in ((x, 0), (x**2, 1), (error, 0.125)):
        oracle.assert_agree(chain_mean(values), (truth, 0))


def test_resampling_onwards_has_less_error_than_metropolis_hastings():
    ours, theirs = (chain_mean(states(50_000, log_mean_weight=c)[0])[1] for c in (0, np.nan))
    assert ours < 0.9 * theirs


def test_proposals_that_were_tried_ahead_do_not_outlive_another_steps_move():
    """The other step draws the prior's mean, which is standard normal, given the position."""
    mean, rng, seen = 0.0, np.random.default_rng(0), []
    changes = {"held": ["mean"], "evaluate": lambda x: (-((x[0] - mean) ** 2) / 2, {})}
    tuning = Tuning(Approximation(np.zeros(1), 3 * np.eye(1)), 0.9, 1, None, 8)
    chain = NoisyChain(SimpleNamespace(**vars(TARGET) | changes), np.zeros(1), tuning, True, rng)
    for _ in range(10_000):
        mean = rng.normal(chain.present.position[0] / 2, 0.5**0.5)
        chain.follow_other_steps()
        chain.update()
        seen.append((chain.present.position[0] - mean) ** 2)
    oracle.assert_agree(chain_mean(np.array([seen])), (1, 0))
