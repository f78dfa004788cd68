"""The chain's updates on a normal posterior, whose estimates are noisy and cost nothing."""

from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from helpers import chain_mean
from scipy.special import ndtri

from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.chain import Chain, Tuning

TARGET = SimpleNamespace(
    size=1,
    held=[],
    filter=SimpleNamespace(batch_size=lambda particles: 64),
    evaluate=lambda x: (-(x[0] ** 2 + np.log(2 * np.pi)) / 2, {"x": x[0]}),
)


class NoisyChain(Chain):
    """A run's key is a uniform, which gives its error. That is larger above zero."""

    def runs(self, settings, particles, key=None):
        for setting in settings:
            own = self.rng.random() if key is None else key
            yield SimpleNamespace(log_likelihood=self.error(own, setting["x"]), key=own)

    def error(self, key, x):
        size = 0.8 if x > 0 else 0.3
        return size * ndtri(key) - size**2 / 2


def states(count, walk_rate=0.1, **tuning):
    """The proposals lie to one side, so their weights are uneven."""
    tuning = Tuning(Approximation(np.ones(1), 2 * np.eye(1)), walk_rate, 1, None, 1, **tuning)
    chain, seen = NoisyChain(TARGET, np.zeros(1), tuning, True, np.random.default_rng(0)), []
    for _ in range(count):
        chain.update()
        seen.append((chain.present.position[0], chain.present.run.log_likelihood))
    return np.array(seen).T[:, None]


# The true log mean weight is zero, so under a lower one most states are heavy and walk. NaN stands
# for an unknown one, and gives Metropolis-Hastings.
@pytest.mark.parametrize(
    "log_mean_weight, most_passed",
    [(0, 200), (-1, 200), (-1.5, 200), (1, 200), (0, 1), (np.nan, 200)],
)
@pytest.mark.lengthy
def test_it_is_exact_with_any_mean_weight_and_however_soon_it_gives_up(
    log_mean_weight, most_passed, monkeypatch
):
    monkeypatch.setattr("pymc_sve._sampler.chain._MOST_PASSED", most_passed)
    x, error = states(100_000, log_mean_weight=log_mean_weight)
    # The estimates that an exact chain holds are too high by half their variance.
    for values, truth in ((x, 0), (x**2, 1), (x < ndtri(0.02), 0.02), (error, (0.64 + 0.09) / 4)):
        oracle.assert_agree(chain_mean(values), (truth, 0))


def test_resampling_onwards_has_less_error_than_metropolis_hastings():
    ours, theirs = (chain_mean(states(50_000, log_mean_weight=c)[0])[1] for c in (0, np.nan))
    assert ours < 0.9 * theirs


def test_a_lucky_run_does_not_hold_the_parameters():
    class Lucky(NoisyChain):
        def error(self, key, x):
            return 20.0 * (key == 1)

    tuning = Tuning(Approximation(np.zeros(1), np.eye(1)), 1e-9, 1, None, 3, log_mean_weight=0.0)
    chain, seen = Lucky(TARGET, np.zeros(1), tuning, True, np.random.default_rng(0)), []
    chain._move(next(chain.trials(np.zeros((1, 1)), key=1)), 0.0)
    for _ in range(1000):
        assert not chain.update()
        seen.append(chain.present.position[0])
    mean, error = chain_mean(np.array([seen]) ** 2)
    assert mean == pytest.approx(1, abs=4 * error) and error < 0.1


def test_proposals_that_were_tried_ahead_do_not_outlive_another_steps_move():
    """The other step draws the prior's mean, which is standard normal, given the position."""
    mean, rng, seen = 0.0, np.random.default_rng(0), []
    changes = {"held": ["mean"], "evaluate": lambda x: (-((x[0] - mean) ** 2) / 2, {"x": x[0]})}
    tuning = Tuning(Approximation(np.zeros(1), 3 * np.eye(1)), 0.1, 1, None, 8)
    chain = NoisyChain(SimpleNamespace(**vars(TARGET) | changes), np.zeros(1), tuning, True, rng)
    for _ in range(10_000):
        mean = rng.normal(chain.present.position[0] / 2, 0.5**0.5)
        chain.follow_other_steps()
        chain.update()
        seen.append((chain.present.position[0] - mean) ** 2)
    oracle.assert_agree(chain_mean(np.array([seen])), (1, 0))
