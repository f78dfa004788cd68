import numpy as np
import oracle
import pytest
from scipy.special import softmax

from pymc_sve._sampler.approximation import Approximation
from pymc_sve._sampler.envelope import Envelope
from pymc_sve._sampler.evaluations import Evaluations
from pymc_sve._sampler.importance import effective_size
from pymc_sve._sampler.surrogate import Surrogate

MOMENTS = Approximation(np.array([0.0, 1.0]), np.diag([1.0, 2.1]))


def banana(x):
    return -0.5 * (x[..., 0] ** 2 + (x[..., 1] - x[..., 0] ** 2) ** 2 / 0.1)


@pytest.fixture(scope="module")
def surrogate():
    rng = np.random.default_rng(0)
    proposal, rounds = MOMENTS.student, []
    positions = proposal.draws(500, rng)
    weights = softmax(banana(positions) - proposal.log_density(positions)).clip(min=1e-300)
    envelope = Envelope.fitted(MOMENTS, positions, weights, banana(positions))
    # As in warm-up, each surrogate chooses the next one's points. Runs are noisier to the right.
    for _ in range(4):
        positions = proposal.draws(500, rng)
        variances = 0.2 * np.exp(positions[:, 0].clip(-2, 2))
        estimates = banana(positions) + rng.normal(-variances / 2, variances**0.5)
        rounds.append(Evaluations(positions, estimates, variances, np.ones(len(positions))))
        proposal = Surrogate.fitted(MOMENTS, envelope, Evaluations.joined(rounds), rng)
    return proposal


@pytest.mark.parametrize("power", [1.0, 0.35])
def test_proposals_follow_the_density_that_they_report(surrogate, power):
    proposal = surrogate.tempered(power)
    positions = proposal.draws(15_000, np.random.default_rng(1))
    log_weights = banana(positions) - proposal.log_density(positions)
    # The density is normalised by 1,536 draws, of which a tenth may pass.
    assert np.exp(log_weights).mean() == pytest.approx(2 * np.pi * 0.1**0.5, rel=0.3)
    # Weighted by that density alone, they give the banana's known moments.
    weights = softmax(log_weights)
    values = np.column_stack([positions[:, 0] ** 2, positions[:, 1], positions[:, 0] > 0])
    mean = weights @ values
    oracle.assert_agree((mean, np.sqrt(weights**2 @ (values - mean) ** 2)), ([1, 1, 0.5], 0))


def test_on_a_curved_posterior_they_are_worth_twice_as_much_as_a_student_ts(surrogate):
    def effective(proposal):
        positions = proposal.draws(15_000, np.random.default_rng(2))
        return effective_size(banana(positions) - proposal.log_density(positions))

    assert effective(surrogate) > 2 * effective(MOMENTS.student)
