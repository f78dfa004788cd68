"""The particle step on a user's equation, with its automatic twist.

filters   the log likelihood's variance times a run's time, beside the bootstrap filter's
precise   default fits to precise observations, on two cores
nutpie    effective draws a CPU second, beside NUTS with a guess
bssm      the same beside R's bssm, on counts whose log rate is an AR(1)
"""

import argparse
import io
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sve as sve
from benchmarks import common, textbook
from benchmarks.equations import by_nutpie

PERIODS, TRUTH = 1000, {"H": 0.2, "lam": 0.2, "nu": 0.5, "sigma": 0.1}


class Case(NamedTuple):
    level: int
    law: Callable[[Any, Any], Any]  # of an observation, given the state and sigma
    pull: Callable[[Any], Any] = lambda x: pt.tanh(-x)
    noise: Callable[[Any], Any] = lambda x: 1.0

    def equation(self, H: Any, lam: Any, nu: Any, **unused: Any) -> sve.VolterraEquation:
        return sve.VolterraEquation(
            start=0.0,
            drift=lambda x: lam * self.pull(x),
            diffusion=lambda x: nu * self.noise(x),
            kernel=sve.RoughKernel(H),
            scheme="euler",  # Some cases are at level 0, as models in discrete time.
        )

    def data(self, seed: int = 0) -> np.ndarray:
        with pm.Model():
            x = self.equation(**TRUTH).prior("x", shape=PERIODS, level=self.level, at="end")
        return pm.draw(self.law(x, TRUTH["sigma"]), random_seed=seed)

    def add_to_model(self, y: np.ndarray, p: dict[str, Any]) -> None:
        law = {"observation": lambda V: self.law(V, p.get("sigma"))}
        given = {"sigma": p["sigma"]} if self.law is normal else law
        sve.sve_state_space(y, equation=self.equation(**p), level=self.level, **given)


def normal(x: Any, sigma: Any) -> Any:
    return pm.Normal.dist(x, sigma)


def student(x: Any, sigma: Any) -> Any:
    return pm.StudentT.dist(4, mu=x, sigma=sigma)


def counts(mean: float) -> Callable[[Any, Any], Any]:
    return lambda x, sigma: pm.Poisson.dist(mean * pt.exp(x))


GROWING = {"pull": lambda x: -x, "noise": lambda x: pt.sqrt(0.1 + x**2)}
CASES = {
    "linear; noise of 0.05": Case(0, lambda x, sigma: normal(x, sigma / 2), lambda x: -x),
    "counts near 50": Case(0, counts(50)),
    "counts near 50, level 3": Case(3, counts(50)),
    "counts near 1": Case(0, counts(1)),
    "returns": Case(0, lambda x, sigma: normal(0, pt.exp(x / 2))),
    "double well, level 2": Case(2, normal, lambda x: x - x**3),
    "growing diffusion": Case(0, normal, **GROWING),
    "growing diffusion, level 2": Case(2, normal, **GROWING),
    "Student t": Case(0, student),
}


def filters(options: argparse.Namespace) -> None:
    """Through `ParticleFilter`, so each twisted run also fits its twist from nothing."""
    rng = np.random.default_rng(options.seed)
    for name, case in CASES.items():
        y, rows = case.data(options.seed), []
        with pm.Model():
            case.add_to_model(y, TRUTH)
            pair = [
                sve.ParticleFilter(particles=particles, proposal=proposal)
                for particles, proposal in [(128, "guided"), (1024, "bootstrap")]
            ]
        for _ in range(61):
            for filter_ in pair:
                start = time.process_time()
                rows.append(
                    [filter_.run(random_seed=rng).log_likelihood, time.process_time() - start]
                )
        logs, seconds = np.reshape(rows, (-1, 2, 2))[1:].transpose(2, 1, 0)  # The first compiles.
        deviations, times = logs.std(axis=1, ddof=1), 1e3 * np.median(seconds, axis=1)
        costs = deviations**2 * times
        figures = f"SD {deviations.round(3)}, ms {times.round(1)}: {costs[1] / costs[0]:.3g} times"
        print(f"{name:27} {figures}", flush=True)


def priors() -> dict[str, Any]:
    p = {"H": pm.Uniform("H", 0, 0.5), "lam": pm.LogNormal("lam", -2, 1), "nu": pm.HalfNormal("nu")}
    return p | {"sigma": pm.LogNormal("sigma", np.log(0.1), 0.2)}


def by_particles(model: pm.Model, names: list[str], **options: Any) -> tuple[float, float, float]:
    """The smallest ESS, and this process's and the wall's seconds from the first draw on."""
    common.fit(model, None, draws=2, tune=0, chains=1)
    clock: list[tuple[float, float]] = []

    def tick(**unused: Any) -> None:
        clock.append((time.process_time(), time.perf_counter()))

    trace = common.fit(model, [*names, "V"], callback=tick, **options)
    tick()
    cpu, wall = np.subtract(clock[-1], clock[0])
    return common.smallest_ess(trace["posterior"], names), cpu, wall


def precise(options: argparse.Namespace) -> None:
    for law in (normal, student):
        y = (case := Case(2, law)).data(options.seed)
        with pm.Model() as model:
            case.add_to_model(y, priors())
        ess, _, wall = by_particles(model, list(TRUTH), cores=2, random_seed=options.seed)
        print(f"{law.__name__}: an ESS of {ess:.0f} in {wall:.0f} s", flush=True)


def nutpie(options: argparse.Namespace) -> None:
    for level in (0, 2):
        y = (case := Case(level, normal)).data(options.seed)
        with pm.Model() as model:
            case.add_to_model(y, priors())
        ess, cpu, _ = by_particles(model, list(TRUTH), random_seed=options.seed)
        with pm.Model() as model:
            p, path = priors(), {"shape": PERIODS, "level": level, "at": "end"}
            x = case.equation(**p).prior("x", **path, guess=y, guess_sd=p["sigma"])
            pm.Normal("y", x, p["sigma"], observed=y)
        trace, their_cpu, _ = by_nutpie(model, options.seed, chains=2, cores=1)
        theirs = common.smallest_ess(trace["posterior"], list(TRUTH)) / their_cpu
        print(f"level {level}: {ess / cpu:.1f} against {theirs:.1f}", flush=True)


BSSM = """
library(bssm)
set.seed({seed})
model <- ar1_ng(y, rho = uniform(0.5, 0, 1), sigma = halfnormal(0.3, 1), mu = normal(1, 0, 3),
                distribution = "poisson")
seconds <- system.time(fit <- run_mcmc(model, iter = 10000, particles = 10, verbose = FALSE))
table <- summary(fit, return_se = TRUE)
table$seconds <- seconds[["user.self"]] + seconds[["sys.self"]]
write.csv(table, row.names = FALSE)
"""


def bssm(options: argparse.Namespace) -> None:
    """bssm runs its default, importance sampling on a chain for its Gaussian approximation."""
    discrete = {"kernel": sve.RoughKernel(0.5), "scheme": "euler"}  # At level 0, bssm's AR(1).
    ar1 = sve.VolterraEquation(
        start=1.5, drift=lambda x: 0.1 * (1.5 - x), diffusion=0.3, **discrete
    )
    with pm.Model():
        y = pm.draw(
            pm.Poisson.dist(pt.exp(ar1.prior("x", shape=PERIODS, level=0))),
            random_seed=options.seed,
        )
    with pm.Model() as model:
        rho, sigma, mu = pm.Uniform("rho"), pm.HalfNormal("sigma"), pm.Normal("mu", 0, 3)
        equation = sve.VolterraEquation(
            start=mu,
            drift=lambda x: (1 - rho) * (mu - x),
            diffusion=sigma / pt.sqrt(1 - rho**2 * (np.arange(PERIODS) == 0)),
            **discrete,
        )
        sve.sve_state_space(y, equation=equation, observation=lambda V: counts(1)(V, 0), level=0)
    ess, cpu, _ = by_particles(model, ["rho", "sigma", "mu"], random_seed=options.seed)
    print(f"pymc_sve: {ess / cpu:.1f}")
    if not textbook.has_package("bssm"):
        raise SystemExit('bssm was not found. Install R, and in it run install.packages("bssm").')
    table = pd.read_csv(io.StringIO(textbook.run_r(BSSM.format(seed=options.seed), y)))
    print(table.to_string(), f"\nbssm: {table['ESS'].min() / table['seconds'][0]:.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (filters, precise, nutpie, bssm)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
