"""Do stale prices give the losses that fresh ones would?

Each file's last 1,000 days up to each end are fitted as they are, and with the price held on a
random share of the days. The last price is always fresh, so that the forecasts compare.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sve as sve
from benchmarks import common
from studies import rolling

HORIZON = 10


def thinned(returns: pd.Series, share: float, rng: np.random.Generator) -> pd.Series:
    is_held = np.append(rng.random(len(returns) - 1) < share, False)
    levels = returns.cumsum().mask(is_held).ffill().fillna(0.0)
    return levels - levels.shift(fill_value=0.0)


def loss(returns: pd.Series, **options: str) -> float:
    """The 1% value at risk of the log return."""
    with warnings.catch_warnings(action="ignore"), pm.Model() as model:
        sv = sve.sve_log_volatility(returns, **options)
        trace = common.fit(model, sv.var_names, chains=1, tune=150, draws=200, random_seed=0)
        ahead = sve.forecast(trace, HORIZON, paths=100_000, random_seed=0)
    return sve.tail_risk(ahead, 0.01)["value_at_risk"].sel(horizon=HORIZON).item()


def ratios(returns: pd.Series, shares: list[float], seed: int) -> dict[str, float]:
    """Of each thinned copy's loss to the fresh one."""
    rng, fresh, found = np.random.default_rng(seed), loss(returns), {}
    for share in shares:
        copy = thinned(returns, share, rng)
        found[f"{share:.0%} spanned"] = loss(copy) / fresh
    return found | {f"{share:.0%} dropped": loss(copy[copy != 0], zeros="keep") / fresh}


def main() -> None:
    parser = rolling.parser_for(__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="of the prices of liquid stocks")
    parser.add_argument("--ends", nargs="+", default=["2012", "2019"])
    parser.add_argument("--shares", type=float, nargs="+", default=[0.3, 0.72])
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        runs = {}
        for file in options.files:
            whole = sve.log_returns(sve.read_prices(file))
            for end in options.ends:
                fitted = whole[:end][-rolling.FITTED :]
                runs[file.stem, end] = pool.submit(ratios, fitted, options.shares, len(runs))
        table = pd.DataFrame({key: run.result() for key, run in runs.items()}).T
    print(table.round(2), "Mean:", table.mean().round(3), sep="\n")
    print("Mean size of the error:", (table - 1).abs().mean().round(3), sep="\n")


if __name__ == "__main__":
    main()
