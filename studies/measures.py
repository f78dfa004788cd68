"""Out of sample, does realised variance help to predict returns, and are its forecasts HAR's equal?

The log model is fitted to 1,000 days and predicts the next 500, all along each series. HAR is
fitted to the log measure: once to the same days, and also anew each day to the latest 500.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch.univariate import HARX

from benchmarks import common
from studies import rolling

HORIZONS, LAGS, REFITTED_DAYS = [1, 5, 20], [1, 5, 22], 500


def har(logs: pd.Series, window: rolling.Window) -> dict[str, np.ndarray]:
    """Each has a row for each new day, and a column for each horizon."""
    y, reach = logs[window.old.index[0] : window.new.index[-1]].to_numpy(), max(HORIZONS)
    first = len(window.old)
    fit = HARX(y, lags=LAGS).fit(last_obs=first, disp="off")
    once = fit.forecast(horizon=reach, start=first - reach).mean.to_numpy()
    daily = np.vstack(
        [
            HARX(y[end - REFITTED_DAYS : end], lags=LAGS).fit().forecast(horizon=reach).mean
            for end in range(first - reach + 1, len(y) + 1)
        ]
    )
    return {
        name: np.column_stack([made[reach - h : -h, h - 1] for h in HORIZONS])
        for name, made in {"HAR": once, "HAR, refitted daily": daily}.items()
    }


def compare(measure: pd.Series, window: rolling.Window) -> pd.DataFrame:
    alone = rolling.backtested(window, None)
    joint = rolling.backtested(window, measure, HORIZONS)
    logs = np.log(measure)
    # HAR takes no gaps.
    forecasts = {"pymc_sve": joint["predicted_log_realized"].values}
    forecasts |= har(logs.ffill().bfill(), window)
    columns = {("log score", "gain"): (joint["log_density"] - alone["log_density"]).to_series()}
    for name, values in forecasts.items():
        for horizon, forecast in zip(HORIZONS, values.T, strict=True):
            columns[name, horizon] = (logs[window.new.index] - forecast) ** 2 / logs.var()
    return pd.DataFrame(columns)


def report(daily: pd.DataFrame) -> None:
    print("The returns' mean log score with the measure, less that without it:")
    print(rolling.mean_and_error(daily["log score"]).round(4).to_string())
    errors = daily.drop(columns="log score", level=0)
    print("Mean squared error of the log measure, over its variance:")
    print(errors.groupby(level=0, sort=False).mean().T.round(3).to_string())
    for rival in ("HAR", "HAR, refitted daily"):
        # Forecasts overlap and indices move together, so the errors are those of yearly means.
        gaps = errors["pymc_sve"] - errors[rival]
        yearly = gaps.groupby(gaps.index.get_level_values(1).year).mean()
        print(f"Less that of {rival}:")
        print(pd.DataFrame({"mean": gaps.mean(), "error": yearly.sem()}).T.round(3).to_string())


def main() -> None:
    parser = rolling.parser_for(__doc__)
    parser.add_argument("files", type=Path, nargs="+", help=common.MEASURED_FILE)
    options, results = parser.parse_args(), {}
    with ProcessPoolExecutor(options.workers) as pool:
        for file in options.files:
            returns, measure = common.read_measured(file)
            work = partial(compare, measure)
            results[file.stem] = pd.concat(
                pool.map(work, rolling.windows(returns, options.windows))
            )
    report(pd.concat(results))


if __name__ == "__main__":
    main()
