"""The models behind the stored samples with priors of their own. Changing one orphans its files."""

import math
from functools import partial

import helpers
import pandas as pd
import pymc as pm

import pymc_sve as sve

COUNTS = [2, 5, 0, 1]
MEASURES, EVENTS = [0.4, math.nan, 1.5, 0.9, 2.0], {"event": [0, 1, 0, 0, 1]}


def with_priors(name, level=1, coupling=None, shape=2, priors="paper", scheme="euler"):
    log = partial(sve.sve_log_volatility, scheme=scheme)
    square_root = partial(sve.sve_stochastic_volatility, priors=priors)
    state_space = partial(sve.sve_state_space, priors=priors)
    with pm.Model() as model:
        options = {"level": level, "coupling": coupling, "V0": 1.0, "lam": 0.3}
        if name == "default":
            square_root(helpers.RETURNS, level=level, coupling=coupling)
        elif name == "beta":
            kernel = sve.RoughKernel(H=pm.Beta("doubled_H", shape, 6) / 2)
            square_root(helpers.RETURNS, kernel=kernel, **options)
        elif name == "gamma":
            nu = pm.Gamma("nu", 2 * shape, 12)
            square_root(helpers.RETURNS, nu=nu, r=0.0, rho=-0.5, **options)
        elif name == "own":
            state_space(COUNTS, observation=lambda V: pm.Normal.dist(V, shape), **options)
        elif name == "log":
            df = 2 + pm.Gamma("excess", shape, 0.125)
            log(helpers.RETURNS, level=level, coupling=coupling, df=df)
        elif name == "measured":
            given = {"realized": MEASURES, "realized_sd": pm.Gamma("noise", shape, 5)}
            given |= {"mean_regressors": EVENTS, "variance_regressors": EVENTS}
            log(helpers.RETURNS, **given, **options)
        elif name == "heston":
            sve.sve_rough_heston(helpers.RETURNS, level=level, nu=pm.Gamma("nu", shape, 6))
        elif name == "equation":
            lam, fading = pm.Gamma("lam", shape, 6), pm.LogNormal("fading", 2, 0.2)
            equation = sve.VolterraEquation(
                start=0.5,
                drift=lambda x: lam * pm.math.tanh(1 - x),
                diffusion=0.3,
                kernel=lambda t: t**-0.3 * pm.math.exp(-t / fading),
                scheme="euler" if scheme == "euler" else "matched",
            )
            state_space(COUNTS, equation=equation, sigma=1.0, level=level)
        elif name == "stale":
            returns, nu = [0.4, 0.0, 0.0, -1.2, 0.0, 0.0], pm.Gamma("nu", shape, 6)
            sve.sve_log_volatility(returns, level=level, nu=nu, zeros="stale")
        elif name == "uneven":
            lam, counts = pm.Gamma("lam", shape, 6), pd.Series(COUNTS, [0, 1, 2.5, 5])
            equation = sve.VolterraEquation(
                start=0.5, drift=lambda x: -lam * x, diffusion=0.3, kernel=sve.RoughKernel(0.2)
            )
            sve.sve_state_space(counts, equation=equation, period=1, level=level)
    return model
