"""Which estimator of a day's variance from its bar best helps to predict the next day's return?

Each drives a log-linear recursion for the variance, with leverage and t errors, which is fitted by
maximum likelihood to the first half of a series. The figures are mean log scores over the second
half, less that of range_variance.

With --rolling, the log model is instead fitted to 1,000 days and predicts the next 500, all along
each series. The figure is its mean log score with range_variance, less that without.
"""

from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500
from scipy import optimize, signal, stats

import pymc_sve as sve
from studies import rolling


def estimators(bars: pd.DataFrame) -> dict[str, pd.Series]:
    logs = np.log(bars)
    before, range_ = logs["close"].shift(), logs["high"] - logs["low"]
    gap, body = logs["open"] - before, logs["close"] - logs["open"]
    parkinson = range_**2 / np.log(16)
    garman_klass = range_**2 / 2 - (np.log(4) - 1) * body**2
    true_range = np.maximum(logs["high"], before) - np.minimum(logs["low"], before)
    ends = [(logs[end] - logs["open"]) * (logs[end] - logs["close"]) for end in ("high", "low")]
    return {
        "Parkinson": parkinson,
        "Garman-Klass": garman_klass,
        "Rogers-Satchell": sum(ends),
        "Parkinson and the gap": parkinson + gap**2,
        "Garman-Klass and the gap": garman_klass + gap**2,
        "range_variance": sve.range_variance(bars),
        "true range": true_range**2 / np.log(16),
    }


def log_scores(returns: pd.Series, measure: pd.Series) -> pd.Series:
    logs = np.log(measure.where(measure > 0)).reindex(returns.index).ffill().bfill()
    y, centre, half = returns.to_numpy(), logs.mean(), len(returns) // 2
    drivers = np.column_stack([logs - centre, y / np.exp(logs.ewm(span=10).mean() / 2)])

    def densities(p: np.ndarray) -> np.ndarray:
        # A slow and a fast memory, both of earlier days only.
        slow, fast = (
            signal.lfilter([0, 1], [1, -np.tanh(rate)], drivers @ weights)
            for rate, weights in ((p[0], p[1:3]), (p[3], p[4:6]))
        )
        scale = np.exp((centre + p[6] + slow + fast) / 2)
        return stats.t.logpdf(y, 2 + np.exp(p[7]), scale=scale)

    start = [1.8, 0.03, 0.0, 0.7, 0.15, -0.05, 0.0, 2.0]
    bounds = [(1, 3.5), (-1, 1), (-1, 1), (0, 1.5), (-1, 1), (-1, 1), (-2, 2), (-1, 5)]
    best = optimize.minimize(lambda p: -densities(p)[:half].mean(), start, bounds=bounds).x
    return pd.Series(densities(best), returns.index)[half:]


def gains(bars: pd.DataFrame) -> pd.DataFrame:
    """By day and estimator."""
    returns = sve.log_returns(bars["close"])
    scores = pd.DataFrame({name: log_scores(returns, x) for name, x in estimators(bars).items()})
    return scores.sub(scores["range_variance"], axis=0)


def gain_in_the_model(measure: pd.Series, window: rolling.Window) -> pd.DataFrame:
    joint = rolling.backtested(window, measure)
    alone = rolling.backtested(window, None)
    return (joint["log_density"] - alone["log_density"]).to_series().to_frame("gain")


def rolling_gains(options: Namespace, bars: pd.DataFrame) -> pd.DataFrame:
    windows = rolling.windows(sve.log_returns(bars["close"]), options.windows)
    work = partial(gain_in_the_model, sve.range_variance(bars))
    with ProcessPoolExecutor(options.workers) as pool:
        return pd.concat(pool.map(work, windows))


def main() -> None:
    parser = rolling.parser_for(__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="of bars, besides arch's two indices")
    parser.add_argument("--rolling", action="store_true")
    options = parser.parse_args()
    series = {
        "S&P 500": sp500.load().rename(columns=str.lower)[["open", "high", "low", "close"]],
        "NASDAQ": nasdaq.load().rename(columns=str.lower)[["open", "high", "low", "close"]],
        **{file.stem: sve.read_ohlc(file) for file in options.files},
    }
    study = partial(rolling_gains, options) if options.rolling else gains
    daily = pd.concat({name: study(bars) for name, bars in series.items()})
    print(rolling.mean_and_error(daily).round(4).to_string())


if __name__ == "__main__":
    main()
