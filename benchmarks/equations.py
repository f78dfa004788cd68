"""The speed of a user's own equation: its gradient, under nutpie, in the filter, and to compile."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_sve as sve
from benchmarks import common
from pymc_sve._model.graph.structure import Structure
from pymc_sve._model.parts.kernels import make_grid
from pymc_sve._model.prior.arguments import series_weights

NAMES = ["H", "lam", "nu", "rho", "mean", "start", "r"]
STOCKS = ("aapl", "amd", "bby", "jpm", "ko")
LENGTHS, BACKEND = (3000, 10**4, 10**5), "NUMBA"  # of the gradients


def log_model_priors() -> dict[str, Any]:
    """For returns in percent."""
    return {
        "H": pm.Uniform("H", 0, 0.5),
        "lam": pm.LogNormal("lam", -3, 1),
        "nu": pm.LogNormal("nu", -1, 0.5),
        "rho": pm.Uniform("rho", -1, 1),
        "mean": pm.Normal("mean", 0, 1.5),
        "start": pm.Normal("start", 0, 1.5),
        "r": pm.Normal("r", 0, 0.2),
    }


def guess_from(y: np.ndarray) -> dict[str, Any]:
    """The manual's, for returns with time last."""
    recent = pd.DataFrame(y.T**2).rolling(11, center=True, min_periods=1).mean()
    return {"guess": np.log(recent).to_numpy().T.reshape(y.shape), "guess_sd": 1.0}


def with_leverage(
    y: np.ndarray, by_scan: bool = False, scheme: Any = "euler", **guess: Any
) -> pm.Model:
    """The log model at level 0, with each period's noise written given its return."""
    with pm.Model() as model:
        H, lam, nu, rho, mean, start, r = log_model_priors().values()
        diffusion, kernel = nu * pt.sqrt(1 - rho**2), sve.RoughKernel(H)

        def drift(x: Any) -> Any:
            return lam * (mean - x) + nu * rho * (y - r) * pt.exp(-x / 2)

        if by_scan:
            grid = make_grid(len(y), 0, kernel, averaged=True)
            weights = series_weights(kernel, grid, (), "x")[0]

            def step(
                shock: Any, noise: Any, modes: Any, start: Any, c: Any, lam: Any, mean: Any
            ) -> Any:
                x = start + c.dot(modes)
                return grid.decays * modes + lam * (mean - x) + shock * pt.exp(-x / 2) + noise, x

            inputs = [nu * rho * (y - r), diffusion * pm.Normal("x_noise", shape=len(y))]
            first = [np.zeros(len(grid.decays)), None]
            _, x = pytensor.scan(
                step, inputs, first, [start, weights, lam, mean], return_updates=False
            )
        else:
            equation = sve.VolterraEquation(
                start=start, drift=drift, diffusion=diffusion, kernel=kernel, scheme=scheme
            )
            x = equation.prior("x", shape=len(y), level=0, **guess)
        pm.Normal("y", r, pt.exp(x / 2), observed=y)
    return model


def gradient_of(model: pm.Model) -> Any:
    function = model.logp_dlogp_function(ravel_inputs=True, mode=BACKEND)
    function.set_extra_values({})
    point = model.initial_point()
    return partial(function, np.concatenate([point[x.name].ravel() for x in model.value_vars]))


def gradient(options: argparse.Namespace) -> None:
    returns, shortest = 100 * common.sp500_returns().to_numpy(), LENGTHS[0]
    works = {n: gradient_of(with_leverage(np.resize(returns, n))) for n in LENGTHS}
    works["scan"] = gradient_of(with_leverage(returns[:shortest], by_scan=True))
    np.testing.assert_allclose(works["scan"]()[1], works[shortest]()[1], rtol=1e-6, atol=1e-6)
    seconds = common.interleaved_medians(works, 41)
    for name, work in works.items():
        peak, ratio = common.peak_bytes(work), seconds[name] / seconds[shortest]
        print(f"{name:>7}: {1e3 * seconds[name]:7.2f} ms, {ratio:5.1f} times, {peak / 1e6:.2f} MB")


def by_nutpie(model: pm.Model, seed: int, **options: Any) -> tuple[Any, float, float]:
    """The trace, and the CPU and wall seconds of the whole fit but its compiling."""
    compiled = nutpie.compile_pymc_model(model, var_names=[rv.name for rv in model.free_RVs])
    cpu, wall = time.process_time(), time.perf_counter()
    trace = nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **options)
    return trace, time.process_time() - cpu, time.perf_counter() - wall


def leverage(options: argparse.Namespace) -> None:
    y = 100 * common.sp500_returns()["2010":"2015"].to_numpy()
    with pm.Model() as ready:
        p = log_model_priors()
        levels = {"V0": pt.exp(p.pop("start")), "theta": pt.exp(p.pop("mean"))}
        kernel = sve.RoughKernel(p.pop("H"))
        sv = sve.sve_log_volatility(
            y, scheme="euler", level=0, df=np.inf, kernel=kernel, **levels, **p
        )
    common.fit(ready, sv.var_names, draws=5, tune=0, chains=1)  # Compiles.
    start = time.process_time()
    fits = {"particles": common.fit(ready, NAMES, draws=2000, random_seed=options.seed)}
    seconds = {"particles": time.process_time() - start}
    fits["nutpie"], seconds["nutpie"], _ = by_nutpie(
        with_leverage(y, **guess_from(y)), options.seed, chains=2, cores=1, draws=2000
    )
    print("Divergences:", int(fits["nutpie"]["sample_stats"]["diverging"].sum()))
    rows = {}
    for name, trace in fits.items():
        draws = {n: trace["posterior"][n].to_numpy() for n in NAMES}
        print(f"{name}: {common.smallest_ess(draws, NAMES) / seconds[name]:.1f} ESS a CPU second")
        rows[name] = pd.DataFrame(
            {n: [x.mean(), float(np.ravel(az.mcse(x))[0])] for n, x in draws.items()}
        )
    table = pd.DataFrame({name: row.loc[0] for name, row in rows.items()})
    errors = np.hypot(*(row.loc[1] for row in rows.values()))
    print(table.assign(z=(table["nutpie"] - table["particles"]) / errors).round(3))


def shared_roughness(y: np.ndarray, guessed: bool) -> pm.Model:
    """`y` has a row of percent returns for each series."""
    with pm.Model() as model:
        count, centre = len(y), np.log(y.var(axis=1)) - 0.5
        H, df = pm.Uniform("H", 0, 0.5), 2 + pm.LogNormal("df", 2, 1, shape=(count, 1))
        lam = pm.LogNormal("lam", -3, 1, shape=(count, 1))
        mean = pm.Normal("mean", centre[:, None], 1)
        equation = sve.VolterraEquation(
            start=pm.Normal("start", centre, 1),
            drift=lambda x: lam * (mean - x),
            diffusion=pm.LogNormal("nu", -1, 0.5, shape=(count, 1)),
            kernel=sve.RoughKernel(H),
            scheme="euler",
        )
        guess = guess_from(y) if guessed else {}
        x = equation.prior("x", shape=y.shape, level=0, **guess)
        pm.StudentT("y", df, sigma=pt.exp(x / 2), observed=y)
    return model


def stocks(options: argparse.Namespace) -> None:
    series = common.read_series(options.folder)
    table = pd.DataFrame({name: series[name] for name in STOCKS})[options.start :].dropna()
    y = 100 * (table - table.mean())[:756].to_numpy().T
    for guessed in (True, False):
        trace, cpu, wall = by_nutpie(
            shared_roughness(y, guessed), options.seed, chains=2, cores=2, draws=4000
        )
        sizes = az.ess(trace, var_names=["H", "df", "lam", "mean", "start", "nu"])
        ess = min(float(size.min()) for size in sizes.data_vars.values())
        divergences = int(trace["sample_stats"]["diverging"].sum())
        print(
            f"guess={guessed}: ESS {ess:.0f}, {wall:.0f} s, {cpu:.0f} CPU, {divergences} divergent"
        )


def counts(level: int, link: Any = pt.tanh, scheme: Any = "matched") -> pm.Model:
    covariate = np.cos(np.arange(250) / 10)
    with pm.Model() as model:
        lam, b = pm.HalfNormal("lam"), pm.Normal("b")
        equation = sve.VolterraEquation(
            start=1.0,
            drift=lambda x: lam * link(1 - x),
            diffusion=lambda x: 0.2 * pt.sqrt(1 + x**2),
            kernel=sve.RoughKernel(pm.Uniform("H", 0, 0.5)),
            scheme=scheme,
        )
        sve.sve_state_space(
            np.random.default_rng(0).poisson(3, 250),
            equation=equation,
            observation=lambda V: pm.Poisson.dist(pt.exp(V + b * covariate)),
            level=level,
        )
    return model


def run_of(model: pm.Model, values: dict[str, float]) -> Any:
    structure, rng = Structure(model), np.random.default_rng(0)
    return partial(
        structure.problem.make_filter().run, structure.setting(values), 256, rng, guided=False
    )


def in_the_filter(options: argparse.Namespace) -> None:
    for level in (0, 2, 5):
        with pm.Model() as ready:
            sve.sve_log_volatility(100 * common.sp500_returns()[-250:], level=level, df=np.inf)
        values = {"V0": 1, "theta": 1, "lam": 0.1, "nu": 0.3, "rho": -0.5, "r": 0, "H": 0.3}
        works = {
            "ready": run_of(ready, values),
            "own": run_of(counts(level), {"H": 0.3, "lam": 0.2, "b": 0.1}),
        }
        ready, own = (
            1e9 * x / (256 * 250 << level) for x in common.interleaved_medians(works, 41).values()
        )
        print(f"level {level}: {own:.1f} ns a step, against {ready:.1f}; {own / ready:.1f} times")


def schemes(options: argparse.Namespace) -> None:
    """Each run has a new H, as in a chain, and so fits its kernel afresh."""
    returns, rng = 100 * common.sp500_returns().to_numpy()[: LENGTHS[0]], np.random.default_rng(0)
    works = {}
    for scheme in ("matched", "euler"):
        works["gradient", scheme] = gradient_of(with_leverage(returns, scheme=scheme))
        for proposal in ("guided", "bootstrap"):
            filter_ = sve.ParticleFilter(counts(2, scheme=scheme), particles=32, proposal=proposal)
            works[proposal, scheme] = lambda run=filter_.run: run(
                {"H": rng.uniform(0.2, 0.3), "lam": 0.2, "b": 0.1}, rng
            )
    table = 1e3 * pd.Series(common.interleaved_medians(works, 101)).unstack()
    print("Milliseconds", table.assign(ratio=table["matched"] / table["euler"]).round(2), sep="\n")


def compiling(options: argparse.Namespace) -> None:
    """Each link makes an equation that this process has not seen."""
    for name, link in {"first": pt.tanh, "new": pt.arctan}.items():
        start = time.perf_counter()
        common.fit(counts(2, link), None, draws=1, tune=0, chains=1)
        print(f"{name} equation: {time.perf_counter() - start:.1f} s from the model to a draw")


def main() -> None:
    parts = {f.__name__: f for f in (gradient, leverage, stocks, in_the_filter, schemes, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--folder", type=Path, help=f"with price files for {STOCKS}")
    parser.add_argument("--start", default="2019", help="of the stocks' three years")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
