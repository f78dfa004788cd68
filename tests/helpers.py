from concurrent.futures import Executor, Future
from dataclasses import replace
from importlib.metadata import entry_points

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sve import ParticleMetropolis, simulate, sve_state_space, sve_stochastic_volatility
from pymc_sve._model.functions.covariates import Covariates
from pymc_sve._model.functions.graphs import evaluated
from pymc_sve._model.functions.observation import tabulated_observation

RETURNS = np.array([0.4, -2.1, 1.3, np.nan, -0.2])
# Each series is missing once where the other is there.
MEASURES = np.array([0.7, 2.2, np.nan, 1.9, 0.5])
OBSERVATIONS = np.array([1.2, 2.4, np.nan, 0.7, 0.3])
TRUTH = {"V0": 1.0, "kappa": 0.3, "lam": 0.3, "nu": 0.4, "rho": -0.6, "r": 0.05}
LOG_TRUTH = {"V0": 1.4, "theta": 0.6, "lam": 0.3, "nu": 0.6, "rho": -0.6, "r": 0.05, "df": 5.0}


def simulated_returns(periods=40, seed=1, **changes):
    return simulate(periods, **TRUTH | changes, random_seed=seed)["returns"]


def brownian_bars(days, night=0.3, steps=2000):
    """Each day has the variance 1e-4, of which the `night` has this share."""
    rng = np.random.default_rng(0)
    moves = rng.normal(0, (1e-4 * (1 - night) / steps) ** 0.5, (days, steps + 1))
    moves[:, 0] = rng.normal(0, (1e-4 * night) ** 0.5, days)
    path = 50 * np.exp(moves.cumsum().reshape(moves.shape))
    bars = {"open": path[:, 0], "high": path.max(1), "low": path.min(1), "close": path[:, -1]}
    return pd.DataFrame(bars, pd.bdate_range("2022-01-03", periods=days, name="date"))


def observation_at(function, y):
    """As the filter takes it among its parameters."""
    tabulated = tabulated_observation(function, pd.Series(y), Covariates.by_position(len(y)))
    return replace(tabulated, rows=evaluated([tabulated.rows])[0])


def build(data=RETURNS, function=sve_stochastic_volatility, **options):
    """The oracle's default priors are the paper's, so those are used wherever there is a choice."""
    paper = {"priors": "paper"} if function in (sve_stochastic_volatility, sve_state_space) else {}
    with pm.Model() as model:
        sv = function(data, **{"scale": 1.0, "level": 1} | paper | options)
    return model, sv


def sample(model, draws=200, *, step=None, **options):
    defaults = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    step = ParticleMetropolis(model=model, **step or {})
    return pm.sample(
        draws, model=model, step=step, compute_convergence_checks=False, **defaults | options
    )


def shallow_nuts(model):
    """For a program that only has to run. Compiling its gradient would take a minute."""
    return pm.NUTS(
        model=model, max_treedepth=1, early_max_treedepth=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )


def main(arguments):
    """The command, as it is installed."""
    return entry_points(group="console_scripts")["pymc-sve"].load()(arguments)


def groups(trace):
    return {name: x if isinstance(x, xr.Dataset) else x.to_dataset() for name, x in trace.items()}


def make_trace(datasets):
    is_old = az.__version__.startswith("0.")
    return az.InferenceData(**datasets) if is_old else xr.DataTree.from_dict(datasets)


def chain_mean(draws):
    """The mean of (chain, draw) values, with ArviZ's standard error."""
    values = np.asarray(draws, dtype=float)
    return values.mean(), float(np.ravel(az.mcse(values))[0])


class Inline(Executor):
    """Runs tasks on the spot, keeps their names, and loses those it is told to."""

    def __init__(self, lose=None):
        self.names, self.lose = [], lose

    def submit(self, function, *arguments):
        future, name = Future(), arguments[-1].name
        self.names.append(name)
        if name == self.lose:
            future.set_exception(ConnectionError("worker lost"))
        else:
            future.set_result(function(*arguments))
        return future
