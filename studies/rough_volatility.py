"""Is volatility rough? H from returns and a noisy measure together, beside the variogram's slope.

Simulated series have known H and noise, and a far finer grid.
Real ones are fitted at levels 0 to 2.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib import pyplot

import pymc_sve as sve
from benchmarks import common

LAGS, LEVELS = np.arange(1, 21), (0, 1, 2)
# Each nu gives the log variance about an index's spread.
NOISE_BY_H, MEASURE_SDS = {0.1: 0.6, 0.5: 0.25}, (0.25, 0.5)
RUN = {"chains": 1, "draws": 200, "tune": 200}
PUBLISHED = {"Gatheral, Jaisson and Rosenbaum": 0.1, "Bolko and others": 0.05}


class Case(NamedTuple):
    name: str
    level: int
    returns: pd.Series
    measure: pd.Series
    truth: float = np.nan


def variogram_exponent(measure: pd.Series) -> float:
    """Half the slope of the log mean squared change in the log measure, against the log lag."""
    squares = [(np.log(measure).diff(lag) ** 2).mean() for lag in LAGS]
    return np.polyfit(np.log(LAGS), np.log(squares), 1)[0] / 2


def simulated(days: int) -> list[Case]:
    cases, values = [], {"V0": 0.7, "theta": 0.7, "lam": 0.02, "rho": -0.6, "df": 30.0}
    for H, nu in NOISE_BY_H.items():
        for sd in MEASURE_SDS:
            model = {"dynamics": "log", "kernel": sve.RoughKernel(H), "level": 6, "nu": nu}
            noise = {"realized_bias": -0.3, "realized_sd": sd}
            data = sve.simulate(days, **values, **model, **noise, random_seed=len(cases))
            cases.append(Case(f"H = {H}, noise {sd}", 1, data["returns"], data["realized"], H))
    return cases


def real(file: Path, days: int) -> list[Case]:
    returns, measure = common.read_measured(file)
    returns, name = returns[-days:], file.stem.removesuffix("_realized").upper()
    return [Case(name, level, returns, measure[returns.index]) for level in LEVELS]


def estimate(case: Case) -> dict[str, Any]:
    with pm.Model() as model:
        sv = sve.sve_log_volatility(case.returns, realized=case.measure, level=case.level)
    draws = common.fit(model, sv.parameter_names, **RUN, random_seed=0)["posterior"]
    low, median, high = np.quantile(draws["H"], [0.05, 0.5, 0.95])
    row = {"name": case.name, "level": case.level, "truth": case.truth}
    row |= {"5%": low, "H": median, "95%": high, "ESS": common.smallest_ess(draws, ["H"])}
    row |= {"noise": float(draws["realized_sd"].median())}
    row |= {"variogram": variogram_exponent(case.measure)}
    print(row, flush=True)
    return row


def draw(table: pd.DataFrame, file: Path) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    known, unknown = table[table["truth"].notna()], table[table["truth"].isna()]
    unknown = unknown.assign(name=unknown["name"] + ", level " + unknown["level"].astype(str))
    for ax, rows, title in zip(axes, (known, unknown), ("Simulated", "Indices"), strict=True):
        bars = [rows["H"] - rows["5%"], rows["95%"] - rows["H"]]
        ax.errorbar(rows["H"], rows["name"], xerr=bars, fmt="o", label="posterior, 90% interval")
        ax.plot(rows["variogram"], rows["name"], "x", color="#c8442f", label="variogram")
        ax.set(title=title, xlabel="H", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].plot(known["truth"], known["name"], "k|", markersize=12, label="truth")
    for (authors, H), style in zip(PUBLISHED.items(), ("--", ":"), strict=True):
        axes[1].axvline(H, color="grey", linewidth=0.8, linestyle=style, label=authors)
    entries = {}
    for ax in axes:
        entries |= {
            label: mark for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    figure.legend(entries.values(), entries, frameon=False, loc="outside lower center", ncols=3)
    pyplot.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", type=Path, nargs="+", help=common.MEASURED_FILE)
    parser.add_argument("--days", type=int, default=1250, help="the latest so many")
    parser.add_argument("--picture", type=Path, default="roughness.png")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases = simulated(options.days)
    cases += [case for file in options.files for case in real(file, options.days)]
    with ProcessPoolExecutor(options.workers) as pool:
        table = pd.DataFrame(pool.map(estimate, cases))
    print(table.round(3).to_string(index=False))
    draw(table, options.picture)


if __name__ == "__main__":
    main()
