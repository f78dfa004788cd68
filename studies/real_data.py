"""The paper's real-data study on any prices: its Tables 3 and 4, and its correlation figures."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pymc as pm
from arch.data import sp500

import pymc_sve as sve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", nargs="?", help="a price file; by default the S&P 500")
    parser.add_argument("--periods", type=int, default=250, help="use the last so many returns")
    parser.add_argument("--paper-priors", action="store_true", help="scale=1 on raw returns")
    parser.add_argument("--levels", type=int, nargs=2, default=[3, 5])
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    prices = sve.read_prices(options.prices) if options.prices else sp500.load()["Adj Close"]
    returns = sve.log_returns(prices).iloc[-options.periods :]
    scale = 1 if options.paper_priors else "auto"

    def build(level: int, coupling: Any) -> pm.Model:
        with pm.Model() as model:
            kernel = sve.PowerKernel(H=None)
            sve.sve_stochastic_volatility(
                returns, level=level, coupling=coupling, kernel=kernel, scale=scale, priors="paper"
            )
        return model

    result = sve.sample_multilevel(
        build, levels=options.levels, base_level=options.levels[0], random_seed=0
    )
    checks = sve.predictive_checks(result, random_seed=0)
    tables = {
        "Levels": result.levels.iloc[:, :8],
        "Table 3: the returns and their predictive estimates": checks.xs(0, level="lag"),
        "Table 4: the parameters": result.summary(),
        "The parameters at the base level alone": sve.combine_levels(result.traces[:1]).summary(),
        "Leverage": checks.loc["leverage"].loc[1:3],
    }
    for title, table in tables.items():
        print(title, table.to_string(float_format="{:.4g}".format), sep="\n", end="\n\n")

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.5), layout="constrained")
    sve.plot_volatility(result, ax=top)
    sve.plot_checks(checks, "leverage", ax=bottom)
    figure.savefig(options.out / f"real_data_scale_{scale}.png", dpi=110)


if __name__ == "__main__":
    main()
