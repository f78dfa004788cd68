"""What the rough Heston model finds in real indices.

roughness  its H and its evidence beside the log model's, and its swap volatility beside the VIX
levels     how far its posterior means move from level 2 to level 3
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from arch.data import vix
from matplotlib.figure import Figure

import pymc_sve as sve
from benchmarks import common
from pymc_sve._support.figures import ALERT, DATA, MODEL, add_panels, along, head

MODELS = {"rough Heston": partial(sve.sve_rough_heston, df=None), "log": sve.sve_log_volatility}
MONTH = 21  # trading days


def fitted(function: Any, returns: pd.Series, **sampling: Any) -> tuple[Any, pm.Model, list[str]]:
    with pm.Model() as model:
        sv = function(returns)
    short = {"draws": 400, "tune": 450, "chains": 1, "random_seed": 0}
    return common.fit(model, sv.var_names, **short | sampling), model, sv.parameter_names


def roughness_of(name: str, returns: pd.Series) -> dict[str, float]:
    trace, model, names = fitted(MODELS[name], returns)
    evidence = sve.log_evidence(trace, draws=1500, model=model, random_seed=0)
    low, median, high = np.quantile(trace["posterior"]["H"], [0.05, 0.5, 0.95])
    found = {"5%": low, "H": median, "95%": high, "evidence": evidence.value, "mcse": evidence.mcse}
    return found | {"ESS": common.smallest_ess(trace["posterior"], names)}


def swap_volatility(returns: pd.Series) -> pd.Series:
    """Over the next month, in percent a year. The parameters too know only the past."""
    trace, model, _ = fitted(MODELS["rough Heston"], returns["2011":"2013"])
    horizons = range(1, MONTH + 1)
    options = {"draws": 16, "particles": 1024, "model": model, "random_seed": 0}
    predicted = sve.backtest(trace, returns["2014":], horizon=horizons, **options)
    table = predicted["predicted_variance"].to_pandas()
    return 100 * np.sqrt(252 * sum(table[h].shift(-h) for h in horizons) / MONTH).dropna()


def draw(table: pd.DataFrame, volatilities: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    upper, lower = add_panels(figure, 2, 2, 1)
    for shift, colour, name in zip((-0.08, 0.08), (MODEL, ALERT), MODELS, strict=True):
        rows = table.xs(name, level=1)
        bars = [rows["H"] - rows["5%"], rows["95%"] - rows["H"]]
        upper.errorbar(np.arange(len(rows)) + shift, rows["H"], bars, fmt="o", c=colour, label=name)
    upper.set(xticks=range(len(rows)), xticklabels=rows.index, ylim=(0, 0.5), ylabel="H")
    head(upper, "Roughness from 2016 to 2018: medians and 90% intervals")
    for colour, (name, series) in zip((MODEL, DATA), volatilities.items(), strict=True):
        lower.plot(series, color=colour, linewidth=0.9, label=name)
    lower.set(ylabel="% a year", ylim=(0, None))
    along(lower, volatilities.index)
    head(lower, "The S&P 500's volatility over the next month")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def roughness(pool: ProcessPoolExecutor, indices: dict[str, pd.Series], out: Path) -> None:
    swaps = pool.submit(swap_volatility, indices["S&P 500"])
    futures = {
        (index, name): pool.submit(roughness_of, name, returns["2016":"2018"])
        for index, returns in indices.items()
        for name in MODELS
    }
    table = pd.DataFrame({key: future.result() for key, future in futures.items()}).T
    print(table.round(2).to_string())
    pair = pd.DataFrame({"rough Heston, from the past": swaps.result(), "VIX": vix.load()["vix"]})
    pair = pair.dropna()
    print(pair.mean().round(1), f"Correlation {pair.corr().iloc[0, 1]:.2f}", sep="\n")
    print(f"The VIX is the higher on {(pair.diff(axis=1)['VIX'] > 0).mean():.0%} of days.")
    draw(table, pair, out)


def moments_at(level: int, returns: pd.Series) -> pd.DataFrame:
    trace, _, names = fitted(partial(sve.sve_rough_heston, level=level), returns, draws=1500)
    return sve.combine_levels([trace]).summary(names)


def levels(pool: ProcessPoolExecutor, indices: dict[str, pd.Series], out: Path) -> None:
    years = dict(zip(indices, ("2015", "2011", "2018", "2013"), strict=False))
    futures = {
        f"{index} {year}": [pool.submit(moments_at, x, indices[index][year]) for x in (2, 3)]
        for index, year in years.items()
    }
    for label, pair in futures.items():
        coarse, fine = (future.result() for future in pair)
        gaps = (fine["mean"] - coarse["mean"]) / coarse["sd"]
        error = (np.hypot(fine["mcse"], coarse["mcse"]) / coarse["sd"]).max()
        print(label, gaps.round(2).to_dict(), f"± {error:.2f} SD", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["roughness", "levels"])
    parser.add_argument("files", nargs="*", metavar="NAME=FILE", help="more indices' prices")
    parser.add_argument("--out", type=Path, default=Path("output/rough_heston.png"))
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    shipped = common.read_series(None)
    indices = {"S&P 500": shipped["sp500"], "NASDAQ": shipped["nasdaq"]}
    for name, file in (pair.split("=", 1) for pair in options.files):
        indices[name] = sve.log_returns(sve.read_prices(file))
    warnings.simplefilter("ignore", FutureWarning)
    with ProcessPoolExecutor(options.workers) as pool:
        {"roughness": roughness, "levels": levels}[options.study](pool, indices, options.out)


if __name__ == "__main__":
    main()
