"""The marginal likelihood of a model, for comparing kernels and priors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from .._model.graph.structure import Structure, present_value
from .._multilevel.posterior import Estimate
from .._sampler.checks.artefacts import check_edge
from .._sampler.fitted import has_enough_draws, positions_of, tuned_chain
from .._sampler.importance import log_mean, log_weights_of
from .._storage.identity import data_digest, same_data
from .._support.checks import Seed, warn, whole_number
from .._support.compat import pareto_shape
from .._support.memory import check_memory
from .._support.threads import one_thread
from .fit import Fit

_MOST_DRAWS = 10**7  # Each is a run of the filter, so these take hours.
_FEWEST_EFFECTIVE = 50
_HEAVY_TAIL = 0.7


@dataclass(frozen=True)
class Evidence(Estimate):
    """`first - second` is the log Bayes factor of two fits to the same `observed` series."""

    observed: tuple[str, ...] = field(compare=False)
    _digests: tuple[float, ...] = field(compare=False, repr=False)

    def __sub__(self, other: "Evidence") -> Estimate:
        if not isinstance(other, Evidence):
            return NotImplemented
        ours, theirs = self._digests, other._digests
        is_alike = self.observed[0] == other.observed[0] and len(ours) == len(theirs)
        if not is_alike or not all(map(same_data, ours, theirs)):
            what = "data" if self.observed == other.observed else "series"
            raise ValueError(
                f"These are fits to different {what}, {list(self.observed)} and "
                f"{list(other.observed)}, or in different units, so their evidence cannot be "
                "compared. Compare the log_score of their backtests instead."
            )
        return Estimate(self.value - other.value, float(np.hypot(self.mcse, other.mcse)))


@one_thread()
def log_evidence(
    idata: Any, *, draws: int = 4000, model: pm.Model | None = None, random_seed: Seed = None
) -> Evidence:
    """The log marginal likelihood of the data, in their own units, with its standard error.

    This is importance sampling on the filter's unbiased estimates, from `draws` draws of a
    Student t fitted to the posterior. The priors must be proper, with no Potentials.
    A realised measure and any other observed variable count among the data, and regressors do not.
    """
    draws = whole_number("draws", draws, 100, _MOST_DRAWS)
    fit = Fit(idata, model, random_seed)
    target = fit.target
    check_memory(32 * draws * (target.size + 2), f"{draws:,} draws", "Use fewer draws.")
    _check_priors(fit)
    positions = positions_of(target, fit.draws)
    if not has_enough_draws(positions):
        raise ValueError(
            "The trace has too few distinct draws to fit a proposal. Sample for longer."
        )
    if fault := check_edge(target, positions).warning:
        raise ValueError(f"This fit has no evidence worth comparing. {fault}")
    chain = tuned_chain(target, positions, fit.rng).explored(rounds=2).chain
    log_weights = log_weights_of(chain, chain.tuning.approximation.student, draws)
    weights = np.exp(log_weights - log_weights.max())
    effective = weights.sum() ** 2 / (weights @ weights)
    # Nearly equal weights have no tail to fit.
    shape = (
        pareto_shape(log_weights[weights > 0]) if _FEWEST_EFFECTIVE <= effective < draws / 4 else 0
    )
    if not effective >= _FEWEST_EFFECTIVE or shape > _HEAVY_TAIL:
        tail = f", Pareto k {shape:.2f}" if shape else ""
        warn(
            f"The importance weights cannot be trusted ({effective:.0f} effective draws{tail}), so "
            "the error may exceed mcse. Check that the chains converged, and raise `draws`."
        )
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(draws)
    return Evidence(log_mean(log_weights), float(error), *_observed(fit.structure))


def _observed(structure: Structure) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The names of all that the model observes, and digests that do not depend on the names."""
    model, data = structure.model, structure.problem.data
    others = {
        rv.name: data_digest(np.ravel(present_value(model.rvs_to_values[rv])).astype(float))
        for rv in model.observed_RVs
        if rv in structure.other_terms
    }
    return (*data, *sorted(others)), (data_digest(*data.to_numpy().T), *sorted(others.values()))


def _check_priors(fit: Fit) -> None:
    if held := [rv.name for rv in fit.target.held]:
        raise ValueError(
            f"log_evidence cannot integrate over {held}, which ParticleMetropolis does not move. "
            "Fit the Volterra model without them."
        )
    if improper := [
        rv.name for rv in fit.target.moved if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)
    ]:
        raise ValueError(
            f"The priors of {improper} are improper, so there is no evidence. Use proper ones."
        )
    potentials = fit.structure.model.potentials
    if names := [term.name for term in fit.structure.other_terms if term in potentials]:
        raise ValueError(
            f"The potentials {names} leave the prior unnormalised, so there is no evidence. Write "
            "them as priors or as observed variables; for a bound, use pm.Truncated."
        )
    fit.structure.check_priors()
