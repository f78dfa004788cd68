"""The AR(1) volatility model, in the terms of Kim, Shephard and Chib and of R's stochvol."""

import shutil
import subprocess
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sve as sve

INSTALLING = 'Install R, and in it run install.packages("stochvol").'


def add_autoregression(
    returns: pd.Series, mu: Any, half_phi: Any, sigma: Any, rho: Any, df: Any = np.inf
) -> Any:
    """In the current model: h = mu + phi (h - mu) + sigma noise, from its stationary law."""
    phi = pm.Deterministic("phi", 2 * half_phi - 1)
    theta = pm.Deterministic("beta", pt.exp(mu / 2)) ** 2
    V0 = pt.exp(mu + sigma / pt.sqrt(1 - phi**2) * pm.Normal("start"))
    options = {"level": 0, "kernel": sve.RoughKernel(0.5), "r": 0.0, "df": df}
    options["scheme"] = "euler"
    return sve.sve_log_volatility(
        returns, V0=V0, theta=theta, lam=1 - phi, nu=sigma, rho=rho, **options
    )


def has_package(name: str) -> bool:
    check = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_r(script: str, returns: pd.Series) -> str:
    """What the script prints. It finds the returns in `y`."""
    command = ["Rscript", "-e", 'y <- scan("stdin", quiet = TRUE)\n' + script]
    return subprocess.check_output(command, input=" ".join(map(str, returns)), text=True)
