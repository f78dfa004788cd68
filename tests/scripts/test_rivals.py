"""The samplers that the benchmarks race against have our likelihood, or the race means nothing."""

from functools import partial

import numpy as np
import oracle
import pytest
from scipy import stats

from benchmarks.paper_sampler import NAMES, compiled_filter, natural, numpy_filter
from benchmarks.rivals import scan_model

LEVEL = 2
POSITION = np.array([0.0, -0.5, -0.3, -0.4, -1.5, 0.1])
# Large enough that the filter which resamples only when it must does so.
RETURNS = np.array([-2.6, 0.4, 2.2, -0.3])


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "run",
    [
        numpy_filter,
        partial(compiled_filter, multinomial=True),
        partial(compiled_filter, multinomial=False),
    ],
    ids=["NumPy", "compiled, multinomial", "compiled, systematic"],
)
def test_a_rival_filter_estimates_the_likelihood(run):
    rng, p = np.random.default_rng(0), natural(POSITION)
    brute = oracle.BruteForce(RETURNS, p, oracle.power(), LEVEL, rng, 400_000)
    logs = np.array([run(RETURNS, p, LEVEL, 64, rng) for _ in range(2000)])
    ratio = oracle.mean_and_error(np.exp(logs - brute.log_evidence))
    oracle.assert_agree(ratio, (1.0, brute.log_evidence_error))


@pytest.mark.lengthy
def test_the_model_for_nuts_has_the_direct_sums_density():
    w, p = oracle.increments(np.random.default_rng(0), 1, len(RETURNS), LEVEL), natural(POSITION)
    point = dict(zip(NAMES, POSITION, strict=True)) | {"noise": w[0] * 2 ** (LEVEL / 2)}
    likelihood = oracle.log_densities(p, RETURNS, *oracle.direct_sum(p, oracle.power(), w, LEVEL))
    prior = stats.norm.logpdf(np.r_[POSITION, point["noise"]])
    density = scan_model(RETURNS, LEVEL).compile_logp(mode="FAST_COMPILE")(point)
    assert density == pytest.approx(likelihood.sum() + prior.sum(), abs=1e-3)
