"""The smallest bulk ESS per core-second of four samplers of one posterior, at level 2."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_sve as sve
from benchmarks import common
from benchmarks.paper_sampler import NAMES, compiled_filter, natural, numpy_filter, random_walk
from benchmarks.rivals import Particles, scan_model

LEVEL = 2
PMMH_ITERATIONS = 5


def ess_per_iteration(
    y: np.ndarray, posterior: np.ndarray, iterations: int, case: tuple[bool, int]
) -> float:
    multinomial, count = case
    rng = np.random.default_rng(count)
    chain = random_walk(
        lambda p: compiled_filter(y, p, LEVEL, count, rng, multinomial), posterior, iterations, rng
    )
    return common.smallest_ess(dict(zip(NAMES, chain.T[:, None], strict=True)), NAMES) / iterations


def time_ours(y: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    with pm.Model() as model:
        sv = common.papers_model(y, level=LEVEL, scale=1)
    common.fit(model, sv.var_names, draws=5, tune=5, chains=1)  # Compiling is left out for all.
    rows = []
    for seed in range(3):
        clock = []
        trace = common.fit(
            model,
            sv.var_names,
            random_seed=seed,
            callback=lambda clock=clock, **_: clock.append(time.perf_counter()),
        )
        # PyMC's own work on each draw counts, as well as the step's.
        stamps, draws = np.reshape(clock, (2, -1)), trace["posterior"].sizes["draw"]
        sampling = draws * np.diff(stamps[:, -draws:]).mean(axis=1).sum()
        ess = common.smallest_ess(trace["posterior"], NAMES)
        whole = trace["posterior"].attrs["sampling_time"]
        particles = float(trace["sample_stats"]["sve_particles"].mean())
        rows.append([particles, ess / sampling, ess / whole])
    x = [trace["posterior"][name].values.ravel() for name in NAMES]
    posterior = np.column_stack([*np.log(x[:4]), 2 * np.arctanh(x[4]), x[5]])
    return dict(
        zip(["particles", "after warm-up", "whole fit"], np.median(rows, axis=0), strict=True)
    ), posterior


def time_random_walks(
    y: np.ndarray, posterior: np.ndarray, counts: list[int], iterations: int
) -> dict[str, dict]:
    """Measured time per iteration, times ESS per iteration of the same chain on a fast filter."""
    centre, rng, rival = posterior.mean(axis=0), np.random.default_rng(0), Particles()
    works = {
        (True, count): partial(numpy_filter, y, natural(centre), LEVEL, count, rng)
        for count in counts
    } | {
        (False, count): partial(rival.run, y, centre, LEVEL, count, PMMH_ITERATIONS)
        for count in counts
    }
    times = common.interleaved_medians(works, rounds=9)
    for count in counts:
        times[False, count] /= PMMH_ITERATIONS
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:  # Nothing is timed here.
        rate = partial(ess_per_iteration, y, posterior, iterations)
        rates = dict(zip(works, pool.map(rate, works), strict=True))
    rows = {}
    for name, multinomial in {"paper's sampler": True, "particles PMMH": False}.items():
        speeds = {count: rates[multinomial, count] / times[multinomial, count] for count in counts}
        for count in counts:
            print(
                f"{name}, {count} particles: {1e3 * times[multinomial, count]:.0f} ms and "
                f"{rates[multinomial, count]:.4f} ESS an iteration"
            )
        best = max(speeds, key=speeds.get)
        rows[name] = {"particles": best, "after warm-up": speeds[best]}
    return rows


def time_nuts(y: np.ndarray, draws: int) -> dict[str, float]:
    with scan_model(y, LEVEL):
        step = pm.NUTS(compile_kwargs={"mode": "NUMBA"})
        trace = pm.sample(draws, tune=draws, step=step, chains=1, random_seed=0, progressbar=False)
    ess, stats = common.smallest_ess(trace["posterior"], NAMES), trace["sample_stats"]
    whole = trace["posterior"].attrs["sampling_time"]
    print(f"NUTS: ESS {ess:.1f} in {whole:.0f} s, {int(stats['diverging'].sum())} divergences")
    return {
        "after warm-up": ess / float(stats["perf_counter_diff"].sum()),
        "whole fit": ess / whole,
    }


def plot(speeds: pd.Series, path: Path) -> None:
    figure = Figure(figsize=(7, 2.4), layout="constrained")
    ax = figure.subplots()
    ax.plot(speeds, speeds.index, "o", color="#1f6fb2")
    for name, speed in speeds.items():
        ax.annotate(f"{speed:.3g}", (speed, name), xytext=(8, -3), textcoords="offset points")
    ax.set(xscale="log", xlabel="smallest bulk ESS per core-second, after warm-up")
    ax.margins(0.15)
    ax.invert_yaxis()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", nargs="?", help="a price file; by default the S&P 500 in 2018")
    parser.add_argument(
        "--particles",
        type=int,
        nargs="+",
        default=[192, 384, 768, 1536, 3072],
        help="the rivals' counts to try, in multiples of 16",
    )
    parser.add_argument("--iterations", type=int, default=12_000)
    parser.add_argument(
        "--nuts-draws", type=int, default=250, help="also its warm-up; 0 skips NUTS"
    )
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    returns = (
        sve.log_returns(sve.read_prices(options.prices))
        if options.prices
        else common.sp500_returns()["2018":]
    )
    y = (returns / returns.std()).to_numpy()

    ours, posterior = time_ours(y)
    rows = {"pymc_sve": ours} | time_random_walks(
        y, posterior, options.particles, options.iterations
    )
    if options.nuts_draws:
        rows["NUTS"] = time_nuts(y, options.nuts_draws)
    table = pd.DataFrame(rows).T
    for column in ("after warm-up", "whole fit"):
        table[f"{column}, ratio"] = table[column]["pymc_sve"] / table[column]
    print(table.to_string(float_format="{:.4g}".format))
    if options.plot:
        plot(table["after warm-up"], options.plot)


if __name__ == "__main__":
    main()
