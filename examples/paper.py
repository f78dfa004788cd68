"""The paper's method, from its priors to the multilevel estimate, on its two synthetic models."""

import argparse
from functools import partial
from typing import Any

import pandas as pd
import pymc as pm

import pymc_sve as sve

H = 0.4
TRUTH: dict[str, Any] = {"V0": 1.0, "kappa": 1.0, "lam": 1.0, "nu": 0.3}
# The priors as it prints them: log-normal, Fisher-z and Gaussian, each of them standard.
PAPER = {"kernel": sve.PowerKernel(H=H, C=0.7), "priors": "paper", "scale": 1.0}


def chain(add_model: Any, level: int, coupling: str | None, draws: int) -> Any:
    """Particle MCMC on the bootstrap filter. With a coupling, that is the delta particle filter."""
    with pm.Model():
        sv = add_model(level=level, coupling=coupling, **PAPER)
        step = sve.ParticleMetropolis(proposal="bootstrap")
        call = {"cores": 2, "random_seed": level, "compute_convergence_checks": coupling is None}
        return pm.sample(draws, tune=300, step=step, var_names=sv.var_names, **call)


def estimate(add_model: Any, coupling: str, base: int, finest: int, draws: int) -> pd.DataFrame:
    """One chain at the base level, and a correction from a coupled chain at each level above."""
    traces = [chain(add_model, base, None, draws)]
    for level in range(base + 1, finest + 1):
        # The paper's allocation: each level gets 2^(H + 3/2) times fewer draws than the last.
        share = 2 ** (-(level - base) * (H + 1.5))
        traces.append(chain(add_model, level, coupling, max(round(share * draws), 100)))
    result = sve.combine_levels(traces)
    print(result.levels.iloc[:, :8].to_string())
    return result.summary()[["mean", "mcse", "sd"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=100)
    parser.add_argument("--levels", type=int, nargs=2, default=[4, 6], metavar=("BASE", "FINEST"))
    parser.add_argument("--draws", type=int, default=2000, help="at the base level")
    options = parser.parse_args()
    simulate = partial(sve.simulate, options.periods, **TRUTH, level=6, random_seed=0)

    studies = {
        "state-space": (
            partial(sve.sve_state_space, simulate(sigma=0.8)["observations"], sigma=0.8),
            "max",
        ),
        # On returns the weights of the paper's "max" coupling collapse, so this takes the mixture.
        "volatility": (
            partial(sve.sve_stochastic_volatility, simulate(rho=-0.5)["returns"]),
            "mixture",
        ),
    }
    for name, (add_model, coupling) in studies.items():
        table = estimate(add_model, coupling, *options.levels, options.draws)
        table["truth"] = pd.Series(TRUTH | {"rho": -0.5, "r": 0.0})
        print(f"The multilevel estimate for the {name} model:", table.round(3), sep="\n")


if __name__ == "__main__":
    main()
