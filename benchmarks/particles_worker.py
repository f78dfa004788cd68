"""Runs the `particles` package in an environment of its own. Each line of JSON on standard input
asks for one run of its filter, or for some iterations of its PMMH."""

import json
import sys
from typing import Any

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


class Volterra(state_space_models.StateSpaceModel):
    """Parameters are on the scale on which their priors are standard normal."""


class Bootstrap(particles.FeynmanKac):
    """A particle is the modes, then V, then the period's leverage and variance."""

    request: dict[str, Any]
    rng = np.random.default_rng(0)

    def __init__(self, ssm: Volterra, data: np.ndarray) -> None:
        self.T, self.data = len(data), data
        self.V0, self.kappa, self.lam, self.nu = np.exp([ssm.V0, ssm.kappa, ssm.lam, ssm.nu])
        self.rho, self.r = np.tanh(ssm.rho / 2), ssm.r
        self.decays, self.weights = (
            np.array(self.request["decays"]),
            np.array(self.request["weights"]),
        )

    def M0(self, N: int) -> np.ndarray:
        return self.M(0, np.tile(np.r_[0 * self.decays, self.V0, 0, 0], (N, 1)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        steps = self.request["steps"]
        modes, v, leverage, variance = xp[:, :-3].T.copy(), xp[:, -3], 0.0, 0.0
        for w in self.rng.normal(0, steps**-0.5, (steps, len(xp))):
            size = np.abs(v)
            shock = np.sqrt(size) * w
            leverage, variance = leverage + shock, variance + size
            modes *= self.decays[:, None]
            modes += (self.kappa - self.lam * v) / steps + self.nu * shock
            v = self.V0 + self.weights @ modes
        return np.column_stack([modes.T, v, leverage, variance / steps])

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        variance = (1 - self.rho**2) * x[:, -1]
        residual = self.data[t] - self.r - self.rho * x[:, -2]
        return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


def answer(request: dict[str, Any]) -> float:
    Bootstrap.request, values = request, request["position"]
    y, count, iterations = np.array(request["y"]), request["particles"], request["iterations"]
    if iterations == 1:
        smc = particles.SMC(fk=Bootstrap(Volterra(**values), y), N=count, collect="off")
        smc.run()
        return smc.logLt
    prior = distributions.StructDist({name: distributions.Normal() for name in values})
    theta = np.array([tuple(values[name] for name in prior.laws)], dtype=prior.dtype)
    chain = mcmc.PMMH(
        niter=iterations,
        ssm_cls=Volterra,
        fk_cls=Bootstrap,
        prior=prior,
        data=y,
        Nx=count,
        theta0=theta,
        adaptive=False,
        rw_cov=1e-3 * np.eye(len(values)),
    )
    chain.run()
    return chain.chain.lpost[-1]


for line in sys.stdin:
    print(json.dumps(answer(json.loads(line))), flush=True)
