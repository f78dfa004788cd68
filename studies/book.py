"""A book's value at risk out of sample, beside a GARCH model of each portfolio's own returns.

Every series is tracked from the start on, and is refitted whenever that is due. To save time its
fits have one short chain, and its outlook is simulated on every tenth day alone, with fewer paths.
With --quick it also has half the draws, and is refitted only when ten are left effective.
"""

import argparse
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import pymc_sve as sve
from pymc_sve._book.follow import Followed
from pymc_sve._book.market import Calendar, market_closes
from pymc_sve._book.member import MARKET, Member, Recipe
from pymc_sve._book.outlook import HORIZONS, Outlook
from pymc_sve._book.scenarios import Scenarios
from pymc_sve._book.series_task import Task
from pymc_sve._tracking import tracker
from studies import league

TAIL, AHEAD, EACH = 0.01, 10, 6
RECIPE = Recipe(chains=1, draws=400, tune=120)
BOOK, GARCH, EWMA = "book", league.BENCHMARK, "EWMA"
Tracked = tuple[Member, dict[pd.Timestamp, Outlook]]


def tracked(name: str, closes: pd.Series, first: int, cache: Path, is_quick: bool) -> Tracked:
    """The series at its end, and its outlooks on the way."""
    if (file := cache / f"{name or 'market'}.pickle").exists():
        return pickle.loads(file.read_bytes())
    warnings.simplefilter("ignore")
    recipe = RECIPE._replace(draws=200) if is_quick else RECIPE
    if is_quick:
        tracker._FEWEST_EFFECTIVE = 10
    task, outlooks = Task(name, closes[: first + 1], recipe, 0, 2**15, True), {}
    followed = Followed(task)
    for day in range(first, len(closes), AHEAD):
        followed.take(closes[: day + 1])
        outlook = followed.outlook([(AHEAD, 64, 1)])
        # Longer horizons are not asked for.
        outlooks[closes.index[day]] = Outlook(
            *(x[np.minimum(range(len(HORIZONS)), 4)] for x in outlook)
        )
    followed.take(closes)
    file.write_bytes(pickle.dumps(result := (followed.summed_up(closes), outlooks)))
    return result


def portfolios(count: int, rng: np.random.Generator) -> dict[tuple[str, int], np.ndarray]:
    def long_and_short() -> np.ndarray:
        weights = rng.normal(size=count)
        return 2 * (weights - weights.mean()) / np.abs(weights - weights.mean()).sum()

    kinds = {
        "spread": lambda: rng.dirichlet(np.full(count, 5.0)),
        "concentrated": lambda: rng.dirichlet(np.full(count, 1.5 / count)),
        "long and short": long_and_short,
    }
    return {(kind, number): draw() for kind, draw in kinds.items() for number in range(EACH)}


def by_book(
    series: dict[str, Tracked], calendar: Calendar, weights: np.ndarray, days: pd.Index
) -> np.ndarray:
    """By (day, portfolio, horizon). A day's outlook is the last one, scaled to its volatility."""
    limits = np.empty((len(days), len(weights), 2))
    for row, day in enumerate(days):
        members = {}
        for name, (member, outlooks) in series.items():
            made, history = max(x for x in outlooks if x <= day), member.history.loc[:day]
            factor = history["volatility"].iloc[-1] / history["volatility"][made]
            members[name] = replace(member, history=history, outlook=outlooks[made].scaled(factor))
        market, known = (
            members.pop(MARKET),
            calendar._replace(dates=calendar.dates[calendar.dates <= day]),
        )
        scenarios = Scenarios(members, market, known, RECIPE.window)
        for column, horizon in enumerate((1, AHEAD)):
            risks = scenarios.risks(weights, horizon, TAIL, seed=0)
            limits[row, :, column] = [risk.components[0].sum() for risk in risks]
    return limits


def by_garch(returns: pd.Series, days: pd.Index) -> np.ndarray:
    """By (day, horizon). It is refitted every 125 days, and simulated for the longer horizon."""
    limits, rng, first = [], np.random.default_rng(0), returns.index.get_loc(days[0]) + 1
    for end in range(first, first + len(days), 125):
        logs = np.log1p(
            returns[max(end - RECIPE.window, 0) : min(end + 124, first + len(days) - 1)]
        )
        fitted, scale = min(end, RECIPE.window), logs[: RECIPE.window].std()
        model = arch_model(logs / scale, o=1, dist="t", rescale=False)
        with warnings.catch_warnings(action="ignore"):
            fits = [
                model.fit(last_obs=fitted, disp="off", show_warning=False, starting_values=start)
                for start in (None, np.array([0, 0.03, 0.04, 0.06, 0.9, 7]))
            ]
        fit = max(fits, key=lambda fit: fit.loglikelihood)
        mean, omega, alpha, gamma, beta, df = fit.params
        variance = fit.forecast(start=fitted - 1).variance.to_numpy()
        unit, total = (1 - 2 / df) ** 0.5, 0.0
        one_day = mean + variance[:, 0] ** 0.5 * unit * stats.t.ppf(TAIL, df)
        for noise in unit * rng.standard_t(df, (AHEAD, 20_000)):
            error = variance**0.5 * noise
            total = total + mean + error
            variance = omega + (alpha + gamma * (error < 0)) * error**2 + beta * variance
        limits += [-np.expm1(scale * np.column_stack([one_day, np.quantile(total, TAIL, axis=1)]))]
    return np.vstack(limits)


def by_ewma(returns: pd.Series, days: pd.Index) -> np.ndarray:
    """RiskMetrics: a covariance with a decay of 0.94, normal tails and the root of the horizon."""
    deviation = np.sqrt((returns**2).ewm(alpha=0.06).mean()[days].to_numpy())
    return stats.norm.isf(TAIL) * np.outer(deviation, np.sqrt([1, AHEAD]))


def judged(
    closes: pd.DataFrame, weights: dict, limits: dict[str, np.ndarray], days: pd.Index
) -> pd.DataFrame:
    rows = {}
    for column, h in enumerate((1, AHEAD)):
        changes = (closes.shift(-h) / closes - 1).loc[days].dropna()
        losses = -changes.to_numpy() @ np.transpose([*weights.values()])
        scores = {}
        for name, limit in limits.items():
            excess = losses - limit[: len(losses), :, column]
            scores[name] = (excess * ((excess > 0) - TAIL)).mean(axis=0)
            rows[h, name, "breaches, %"] = 100 * (excess > 0).mean(axis=0)
        rows |= {(h, name, "loss ratio"): scores[name] / scores[GARCH] for name in (BOOK, EWMA)}
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(weights)).sort_index(axis=1)


def read(options: argparse.Namespace) -> pd.DataFrame:
    if options.returns:
        closes = (1 + pd.read_csv(options.files[0], index_col=0, parse_dates=True)).cumprod()
    else:
        closes = pd.concat({x.stem: sve.read_prices(x) for x in options.files}, axis=1)
    return closes[: options.end]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="of prices")
    parser.add_argument("--returns", action="store_true", help="one table of simple returns")
    parser.add_argument("--start", required=True)
    parser.add_argument("--end")
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the tracked series")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0, help="of the portfolios")
    options = parser.parse_args()
    options.cache.mkdir(exist_ok=True)
    closes = read(options)
    days, calendar = closes[options.start :].index, Calendar.of(dict(closes.items()))
    every = {MARKET: market_closes(dict(closes.items()), calendar, None), **dict(closes.items())}
    weights = portfolios(closes.shape[1], np.random.default_rng(options.seed))
    with ProcessPoolExecutor(options.workers) as pool:
        first = len(closes) - len(days)
        follow = partial(tracked, first=first, cache=options.cache, is_quick=options.quick)
        series = dict(zip(every, pool.map(follow, every, every.values()), strict=True))
        book = partial(by_book, series, calendar, np.array([*weights.values()]))
        parts = [days[x] for x in np.array_split(range(len(days)), options.workers)]
        limits = {BOOK: np.vstack([*pool.map(book, parts)])}
        own = [closes.pct_change().iloc[1:] @ w for w in weights.values()]
        for name, rival in {GARCH: by_garch, EWMA: by_ewma}.items():
            limits[name] = np.stack([*pool.map(partial(rival, days=days), own)], axis=1)
    table = judged(closes, weights, limits, days)
    print(f"{len(days)} days.", table.groupby(level=0).mean().T.round(3), sep="\n")
    print("Over all portfolios:", table.agg(["mean", "min", "max"]).T.round(3), sep="\n")


if __name__ == "__main__":
    main()
