"""Does tracking, with a refit whenever one is due, predict better than a fit that is left alone?

Each series is fitted to the 1,000 days before the start. The rival is refitted on the same days, to
the same 1,000. Errors are from calendar quarters, since assets share their crises.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common
from studies import league, rolling

TRACKED, FIXED = "tracked", "fixed parameters"
CRISIS = slice("2007", "2009")


def scores(returns: pd.Series, start: str, end: str) -> pd.DataFrame:
    """Each day's log density under each way of predicting it, and the days of the fits."""
    warnings.simplefilter("ignore")
    returns, rng = returns[:end], np.random.default_rng(0)
    first, fits, tracked, tracker = len(returns) - len(returns[start:]), [], [], None
    for day in range(first, len(returns)):
        if tracker is None or tracker.refit_due:
            with pm.Model() as model:
                # Zeros are kept, so that each row is scored as the rival scores it.
                sv = sve.sve_log_volatility(returns[day - rolling.FITTED : day], zeros="keep")
                trace = common.fit(
                    model, sv.var_names, chains=1, tune=200, draws=400, random_seed=rng
                )
                tracker = sve.Tracker(trace, random_seed=rng)
                if not fits:
                    fixed = sve.backtest(trace, returns[first:], particles=512, random_seed=rng)
            fits.append(day)
        # After a closure, the days that were skipped have rows too.
        tracked.append(tracker.update(returns[day : day + 1], accept=True)["log_density"].iloc[-1])
    windows = [
        rolling.Window(returns[day - rolling.FITTED : day], returns[day:later])
        for day, later in pairwise([*fits, len(returns)])
    ]
    rival = np.concatenate([league.MODELS[league.BENCHMARK](window)[:, 0] for window in windows])
    columns = {TRACKED: tracked, FIXED: fixed["log_density"], league.BENCHMARK: rival}
    table = pd.DataFrame(columns, returns.index[first:].rename("date"))
    return table.assign(fits=table.index.isin(returns.index[fits]))


def leads(daily: pd.DataFrame) -> pd.DataFrame:
    """The tracker's, in the mean log score."""
    gains = daily[[FIXED, league.BENCHMARK]].rsub(daily[TRACKED], axis=0)
    table = (
        gains.groupby(level="series").mean().T.assign(all=gains.mean(), error=league.error(gains))
    )
    return table.round(4)


def main() -> None:
    parser = rolling.parser_for(__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="of prices")
    parser.add_argument("--start", default="2005")
    parser.add_argument("--end", default="2014")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        runs = {
            file.stem: pool.submit(
                scores, 100 * sve.log_returns(sve.read_prices(file)), options.start, options.end
            )
            for file in options.files
        }
        daily = pd.concat({name: run.result() for name, run in runs.items()}, names=["series"])
    print(daily["fits"].groupby(level="series").agg(days="size", fits="sum"))
    print("The tracker's lead:", leads(daily), sep="\n")
    print("From 2007 to 2009:", leads(daily.sort_index().loc[(slice(None), CRISIS), :]), sep="\n")


if __name__ == "__main__":
    main()
