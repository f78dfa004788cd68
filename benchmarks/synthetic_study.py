"""The paper's synthetic study: how cost grows as the mean squared error falls.

For each finest level L, epsilon^2 = 2^(-1.8 L). One level gets 8 / epsilon^2 draws, and the
multilevel estimator 8 times the paper's M_l. Repeats are consecutive stretches of long chains.
"""

import common  # isort: skip

import argparse
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

import pymc_sve as sve
from pymc_sve._compat import group
from pymc_sve._multilevel.planning import paper_draws

H, MULTIPLE, FINEST, REFERENCE_LEVEL = 0.4, 8, 5, 8
LEVELS = range(1, FINEST + 1)
FEWEST_DRAWS = 64  # in a repeat's stretch, so that each level's variance can be measured


class Stretches(NamedTuple):
    values: np.ndarray  # (repeat, draw, parameter)
    log_weights: np.ndarray | None  # (side, repeat, draw)
    seconds: float  # for one draw

    def estimates(self, draws: int) -> np.ndarray:
        if self.log_weights is None:
            return self.values[:, :draws].mean(axis=1)
        fine, coarse = softmax(self.log_weights[..., :draws].clip(min=-1e300), axis=-1)
        return np.einsum("rd,rdp->rp", fine - coarse, self.values[:, :draws])


def unconstrained(draws: xr.Dataset) -> xr.DataArray:
    values = {f"log {name}": np.log(draws[name]) for name in common.SYNTHETIC}
    if "rho" in draws:
        values |= {"2 artanh rho": 2 * np.arctanh(draws["rho"]), "r": draws["r"]}
    return xr.Dataset(values).to_dataarray("parameter").transpose(..., "parameter")


def draws_at(level: int, finest: int, multilevel: bool) -> int:
    epsilon = 2 ** (-finest * (H + 0.5))
    return math.ceil(
        MULTIPLE * (paper_draws(epsilon, H, level, finest) if multilevel else epsilon**-2)
    )


class Study:
    def __init__(self, state_space: bool, repeats: int) -> None:
        self.state_space, self.repeats = state_space, repeats
        self.data = common.synthetic("state-space" if state_space else "volatility")
        self.rng = np.random.default_rng(0)

    def model(self, level: int, coupling: Any) -> tuple[pm.Model, Any]:
        options = {"level": level, "coupling": coupling, "scale": 1}
        with pm.Model() as model:
            if self.state_space:
                return model, sve.sve_state_space(self.data, sigma=0.8, **options)
            return model, sve.sve_stochastic_volatility(self.data, **options)

    def run(self, level: int, coupling: Any, draws: int) -> Stretches:
        model, sv = self.model(level, coupling)
        step = sve.ParticleMetropolis(model=model, particles=48, updates=2)
        weights = ["log_weight_fine", "log_weight_coarse"] if coupling else []
        trace = common.fit(
            model,
            sv.parameter_names + weights,
            step,
            draws=draws * self.repeats,
            tune=500,
            chains=1,
            random_seed=self.rng,
        )
        posterior, shape = group(trace, "posterior"), (self.repeats, draws)
        return Stretches(
            unconstrained(posterior).values.reshape(*shape, -1),
            np.array([posterior[name].values.reshape(shape) for name in weights])
            if coupling
            else None,
            float(trace["sample_stats"]["sve_cpu_seconds"].mean()),
        )

    def reference(self, sd: pd.Series) -> xr.DataArray:
        with ThreadPoolExecutor(1) as executor:
            result = sve.sample_multilevel(
                lambda *grid: self.model(*grid)[0],
                levels=REFERENCE_LEVEL,
                target_mcse=dict(sd / 100),
                executor=executor,
                progressbar=False,
                random_seed=self.rng,
            )
        return result.expectation(unconstrained).value

    def slopes(self, errors: np.ndarray, costs: np.ndarray) -> list[str]:
        """Of log cost on log MSE, from errors of shape (finest level, repeat, parameter)."""

        def fitted(sample: np.ndarray) -> list[float]:
            return [
                np.polyfit(x, np.log(costs), 1)[0] for x in np.log(np.mean(sample**2, axis=1)).T
            ]

        resampled = [
            fitted(errors[:, self.rng.integers(self.repeats, size=self.repeats)])
            for _ in range(300)
        ]
        return [
            f"{s:.2f} ± {e:.2f}"
            for s, e in zip(fitted(errors), np.std(resampled, axis=0), strict=True)
        ]

    def report(self) -> None:
        model, sv = self.model(3, None)
        truth = self.reference(
            sve.combine_levels([common.fit(model, sv.var_names, random_seed=0)]).summary()["sd"]
        )
        base = self.run(0, None, draws_at(0, FINEST, True))
        methods = {"single": {L: {L: self.run(L, None, draws_at(L, L, False))} for L in LEVELS}}
        for coupling in ("mixture", "max"):
            runs = {
                level: self.run(level, coupling, max(draws_at(level, FINEST, True), FEWEST_DRAWS))
                for level in LEVELS
            }
            methods[coupling] = {
                L: {0: base} | {level: runs[level] for level in range(1, L + 1)} for L in LEVELS
            }
            print_variances(coupling, runs)
        columns = {}
        for method, plans in methods.items():
            errors, paper_costs, seconds = [], [], []
            for L, runs in plans.items():
                draws = {level: draws_at(level, L, method != "single") for level in runs}
                errors.append(
                    sum(runs[level].estimates(n) for level, n in draws.items()) - truth.values
                )
                paper_costs.append(sum(n * 4**level for level, n in draws.items()))
                seconds.append(sum(n * runs[level].seconds for level, n in draws.items()))
            print(
                f"{method}: at L = {FINEST}, "
                f"mean MSE {np.mean(errors[-1] ** 2):.2g} in {seconds[-1]:.2g} s"
            )
            for unit, costs in {"paper's units": paper_costs, "CPU seconds": seconds}.items():
                columns[unit, method] = self.slopes(np.array(errors), np.array(costs))
        print(
            pd.DataFrame(columns, truth["parameter"].values)
            .sort_index(axis=1, ascending=False)
            .to_string(),
            flush=True,
        )


def print_variances(coupling: str, runs: dict[int, Stretches]) -> None:
    variances, shares = [], []
    for run in runs.values():
        values = run.values.reshape(-1, run.values.shape[-1])
        weights = len(values) * softmax(run.log_weights.reshape(2, -1), axis=1)
        fine, coarse = (w[:, None] * (values - w @ values / len(values)) for w in weights)
        variances.append(np.mean((fine - coarse).var(axis=0) / values.var(axis=0)))
        shares.append(1 / np.mean(weights**2, axis=1).max())
    (slope, _), covariance = np.polyfit(LEVELS[1:], np.log2(variances[1:]), 1, cov=True)
    print(
        f"{coupling}: variance over the chain's {np.round(variances, 4)}, "
        f"effective shares {np.round(shares, 3)}"
    )
    print(f"{coupling}: from level 2 it falls at rate {-slope:.2f} ± {covariance[0, 0] ** 0.5:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["volatility", "state-space"])
    parser.add_argument("--repeats", type=int, default=20)
    arguments = parser.parse_args()
    Study(arguments.model == "state-space", arguments.repeats).report()
