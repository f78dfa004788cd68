"""One fine-grid posterior three ways: level by level, with the driver, and with it on Dask."""

import argparse
from typing import Any

import pymc as pm

import pymc_sve as sve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=100)
    parser.add_argument("--finest", type=int, default=6)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--target-mcse", type=float, default=0.02)
    parser.add_argument(
        "--dask", action="store_true", help="run the driver on a local Dask cluster"
    )
    options = parser.parse_args()
    truth = {"V0": 1, "kappa": 1, "lam": 1, "nu": 0.3, "rho": -0.5}
    returns = sve.simulate(options.periods, **truth, level=6, random_seed=0)["returns"]

    def build(level: int, coupling: Any) -> pm.Model:
        with pm.Model() as model:
            sve.sve_stochastic_volatility(returns, level=level, coupling=coupling)
        return model

    traces = []
    for level in range(2, options.finest + 1):
        with pm.Model():
            sv = sve.sve_stochastic_volatility(
                returns, level=level, coupling="mixture" if traces else None
            )
            # Finer levels need fewer draws, since their corrections vary less.
            draws = max(options.draws // 2 ** len(traces), 100)
            step = sve.ParticleMetropolis()
            traces.append(
                pm.sample(draws, tune=200, step=step, var_names=sv.var_names, random_seed=level)
            )
    by_hand = sve.combine_levels(traces)
    print(by_hand.levels.iloc[:, :8].to_string(), by_hand.summary().to_string(), sep="\n")

    call = {"levels": options.finest, "target_mcse": options.target_mcse, "random_seed": 0}
    if options.dask:
        from dask.distributed import Client

        with Client(threads_per_worker=1, dashboard_address=None) as client:
            result = sve.sample_multilevel(build, executor=client, **call)
    else:
        result = sve.sample_multilevel(build, **call)
    print(result.levels.iloc[:, :8].to_string(), result.summary().to_string(), sep="\n")
    print("Long-run variance:", result.expectation(lambda draws: draws["kappa"] / draws["lam"]))


if __name__ == "__main__":
    main()
