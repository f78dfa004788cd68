"""Why the paper's "max" coupling and its allocation fail, from a coupled chain at each level."""

import warnings

import numpy as np
import pandas as pd

import pymc_sve as sve
from benchmarks import common
from pymc_sve._multilevel.terms import Term
from studies.synthetic import transformed

LEVELS, DRAWS = range(1, 6), 2000


def measure(model: str, level: int, coupling: str) -> tuple[float, float]:
    """The weights' effective share, and a correction's mean variance over the posterior's."""
    built = common.synthetic_model(common.synthetic(model), model, level, coupling)
    step = sve.ParticleMetropolis(model=built, particles=48, updates=2)
    with warnings.catch_warnings(action="ignore"):
        term = Term(common.fit(built, None, step, draws=DRAWS, tune=500, chains=1, random_seed=0))
    sides = term.evaluate(transformed, skip_nan=False)[0]
    ratios = term.contribution(sides).variance / sides[0].values.var(axis=(0, 1))
    return term.effective_share, float(ratios.mean())


def main() -> None:
    rows = {("the paper's allocation", "variance"): 2 ** (-1.8 * np.array(LEVELS))}
    for name in common.SYNTHETIC_MODELS:
        rows[name, "max, effective share"] = [measure(name, x, "max")[0] for x in LEVELS]
        shares, variances = zip(*(measure(name, x, "mixture") for x in LEVELS), strict=True)
        rows[name, "mixture, effective share"], rows[name, "mixture, variance"] = shares, variances
    print(pd.DataFrame(rows, LEVELS).T.to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
