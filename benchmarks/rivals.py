"""The samplers of other packages: `particles` in its own environment, and PyMC's NUTS."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks.paper_sampler import NAMES, natural, scheme_of

HERE = Path(__file__).parent


class Particles:
    def __init__(self) -> None:
        # It pins NumPy below 2, which PyMC does not accept.
        python = HERE.parent / ".venv-particles/bin/python"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "particles"], check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._worker = subprocess.Popen([python, HERE / "particles_worker.py"], text=True, **pipes)

    def run(
        self, y: np.ndarray, position: np.ndarray, level: int, count: int, iterations: int = 1
    ) -> float:
        """One run of the filter, or several iterations of PMMH; the last log density."""
        scheme = scheme_of(len(y), level, natural(position))
        request = {
            "y": y.tolist(),
            "position": dict(zip(NAMES, position.tolist(), strict=True)),
            "decays": scheme.decays.tolist(),
            "weights": scheme.weights[0].tolist(),
            "steps": scheme.steps,
            "particles": count,
            "iterations": iterations,
        }
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        return json.loads(self._worker.stdout.readline())


def scan_model(y: np.ndarray, level: int) -> pm.Model:
    """The same posterior, with the same sum of exponentials, in a form that has gradients."""
    scheme = scheme_of(len(y), level, natural(np.zeros(6)))
    d = 1 / scheme.steps

    def step(
        w: pt.TensorVariable, modes: pt.TensorVariable, v: pt.TensorVariable, *p: pt.TensorVariable
    ) -> tuple:
        V0, kappa, lam, nu = p
        modes = scheme.decays * modes + (kappa - lam * v) * d + nu * pt.sqrt(pt.abs(v)) * w
        return modes, V0 + (scheme.weights[0] * modes).sum()

    with pm.Model() as model:
        logs = [pm.Normal(name) for name in NAMES]
        dynamics, rho = [pt.exp(x) for x in logs[:4]], pt.tanh(logs[4] / 2)
        w = d**0.5 * pm.Normal("noise", shape=len(y) * scheme.steps)
        start = [pt.zeros(len(scheme.decays)), dynamics[0]]
        _, v = pytensor.scan(step, w, start, dynamics, return_updates=False)
        size = pt.abs(pt.concatenate([dynamics[0][None], v[:-1]])).reshape((len(y), -1))
        leverage = (pt.sqrt(size) * w.reshape((len(y), -1))).sum(axis=1)
        pm.Normal(
            "y", logs[5] + rho * leverage, pt.sqrt((1 - rho**2) * d * size.sum(axis=1)), observed=y
        )
    return model
