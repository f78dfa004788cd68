"""Weekly carbon dioxide at Mauna Loa, with its holes: two kernels compared, and a year's forecast.

The data are Keeling and Whorf's, as statsmodels ships them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import co2

import pymc_sve as sve

HORIZON = 52
KERNELS = {"classical": sve.RoughKernel(0.5), "rough": sve.RoughKernel(None)}


def seasons(weeks: pd.DatetimeIndex) -> pd.DataFrame:
    angles = 2 * np.pi * np.outer(weeks.day_of_year / 365.25, [1, 2])
    return pd.DataFrame(np.hstack([np.sin(angles), np.cos(angles)]), weeks)


def build(ppm: pd.Series, kernel: sve.RoughKernel) -> pm.Model:
    """The state is the level without its seasons. One period is a week."""
    with pm.Model() as model:
        level = sve.VolterraEquation(
            start=pm.Normal("start", 315, 2),
            drift=pm.HalfNormal("rise", 0.2),
            diffusion=pm.LogNormal("nu", -1.5, 1),
            kernel=kernel,
        )
        season = pm.Data("seasons", seasons(ppm.index)) @ pm.Normal("waves", 0, 2, shape=4)
        noise = pm.LogNormal("noise", -1.5, 0.5)
        sve.sve_state_space(
            ppm, equation=level, observation=lambda V: pm.Normal.dist(V + season, noise)
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--end", default="1964", help="of the fitted weeks")
    end = parser.parse_args().end
    everything = co2.load_pandas().data["co2"].dropna()
    ppm = everything[:end]  # Weeks without a value are simply missing from the index.

    fits, evidence = {}, {}
    for name, kernel in KERNELS.items():
        with build(ppm, kernel) as model:
            fits[name] = pm.sample(step=sve.ParticleMetropolis(), random_seed=1)
            evidence[name] = sve.log_evidence(fits[name], random_seed=2)
            print(name, sve.describe(fits[name]).round(3), sep="\n")
    print("The log Bayes factor for roughness:", evidence["rough"] - evidence["classical"])

    weeks = pd.date_range(ppm.index[-1], periods=HORIZON + 1, freq="7D")[1:]
    future = {"seasons": seasons(weeks)}
    ahead = sve.forecast(fits["rough"], HORIZON, future=future, model=model, random_seed=3)
    _, (upper, lower) = plt.subplots(2, figsize=(9, 7), layout="constrained")
    sve.plot_volatility(fits["rough"], ax=upper)
    sve.plot_forecast(ahead, "observations", ax=lower)
    lower.plot(everything[weeks[0] : weeks[-1]], "k.", markersize=3)
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/carbon.png")


if __name__ == "__main__":
    main()
