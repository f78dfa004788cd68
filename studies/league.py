"""Who predicts tomorrow's return best?

Each model is fitted to 1,000 days and predicts the next 500 without refitting, all along every
series in a folder. Errors are from calendar quarters, since assets share their crises.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model

import pymc_sve as sve
from benchmarks import common
from studies import rolling

TAILS = (0.01, 0.05)
COLUMNS = ["log score", *(f"{tail:.0%} breaches" for tail in TAILS)]
OURS, BENCHMARK = "log model", "GJR-GARCH-t"
WINDOW = ["series", "window"]
BREAKDOWN = -0.25  # a window's mean log score, less the benchmark's


def volterra(window: rolling.Window, **options: Any) -> np.ndarray:
    tested = rolling.backtested(window, None, **options)
    return np.column_stack([tested["log_density"], tested["breach"].sel(probability=list(TAILS))])


def garch(window: rolling.Window, start: list[float], **options: Any) -> np.ndarray:
    """arch's optimiser can get lost, so it gets unit variance and a second `start`."""
    first, scale = len(window.old), window.old.std()
    model = arch_model(pd.concat(window) / scale, rescale=False, **options)
    with warnings.catch_warnings(action="ignore"):
        fits = [
            model.fit(last_obs=first, disp="off", show_warning=False, starting_values=values)
            for values in (None, np.array(start))
        ]
    fit = max(fits, key=lambda fit: fit.loglikelihood)
    variance = fit.forecast(start=first - 1).variance.to_numpy()[:-1, 0]
    law, errors = model.distribution, window.new.to_numpy() / scale - fit.params["mu"]
    shape = fit.params.to_numpy()[-law.num_params :]
    scores = law.loglikelihood(shape, errors, variance, individual=True) - np.log(scale)
    return np.column_stack([scores, np.less.outer(errors / variance**0.5, law.ppf(TAILS, shape))])


MODELS = {
    OURS: volterra,
    "log model, Euler's scheme": partial(volterra, scheme="euler"),
    "paper's model": partial(volterra, function=common.papers_model),
    "AR(1) with leverage": partial(
        volterra, scheme="euler", level=0, kernel=sve.RoughKernel(0.5), df=np.inf
    ),
    "GARCH-t": partial(garch, start=[0, 0.03, 0.07, 0.9, 7], dist="t"),
    BENCHMARK: partial(garch, start=[0, 0.03, 0.04, 0.06, 0.9, 7], o=1, dist="t"),
    "EGARCH, skewed t": partial(
        garch, start=[0, 0, 0.12, -0.05, 0.97, 7, 0], vol="EGARCH", o=1, dist="skewt"
    ),
}


def scored(cache: Path | None, model: str, series: str, window: rolling.Window) -> pd.DataFrame:
    file = cache and cache / f"{model} {series} {window.new.index[0]:%F}.csv"
    if file and file.exists():
        return pd.read_csv(file, index_col=0, parse_dates=True)
    table = pd.DataFrame(MODELS[model](window), window.new.index, COLUMNS).rename_axis("date")
    table = table.assign(model=model, series=series, window=f"{window.new.index[0]:%F}")
    if file:
        table.to_csv(file)
    return table


def standings(daily: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Over all series, and the mean log score for each; both less the benchmark's.

    A few breakdowns can decide a mean, so the `sound` figures leave out their windows for all.
    """
    scores = daily.reset_index().pivot(index=[*WINDOW, "date"], columns="model", values="log score")
    gains = scores.sub(scores[BENCHMARK], axis=0)
    windows = gains.groupby(level=WINDOW).agg(lambda days: days.mean(skipna=False))
    broken = ~(windows > BREAKDOWN)
    sound = gains[~broken.any(axis=1).reindex(gains.index)]
    table = pd.DataFrame(
        {
            "mean": gains.mean(skipna=False),
            "error": error(gains),
            "median window": windows.median(),
            "breakdowns": broken.sum(),
            "sound mean": sound.mean(),
            "sound error": error(sound),
            f"against the {OURS}": error(sound.sub(sound[OURS], axis=0)),
            f"windows ahead of the {OURS}": windows.gt(windows[OURS], axis=0).sum(),
        }
    )
    table = table.join(daily.groupby("model")[COLUMNS[1:]].mean())
    return table.sort_values("mean", ascending=False), gains.groupby(level="series").mean()


def error(daily: pd.DataFrame) -> pd.Series:
    """Of each column's mean, if quarters are independent."""
    quarters = daily.index.get_level_values("date").to_period("Q")
    return ((daily - daily.mean()).groupby(quarters).sum() ** 2).sum() ** 0.5 / len(daily)


def main() -> None:
    parser = rolling.parser_for(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of price files; by default, arch's")
    parser.add_argument("--without", choices=MODELS, nargs="+", default=[], help="slow rivals")
    parser.add_argument("--cache", type=Path, help="a folder that lets a run be resumed")
    options = parser.parse_args()
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
    tasks = [
        (model, name, window)
        for model in MODELS
        if model not in options.without
        for name, returns in common.read_series(options.folder).items()
        for window in rolling.windows(100 * returns.dropna(), options.windows)
    ]
    with ProcessPoolExecutor(options.workers) as pool:
        daily = pd.concat(pool.map(partial(scored, options.cache), *zip(*tasks, strict=True)))
    print(f"{len(tasks) // daily['model'].nunique()} windows. Log scores less {BENCHMARK}'s:")
    print(*(table.round(4).to_string() for table in standings(daily)), sep="\n\n")


if __name__ == "__main__":
    main()
