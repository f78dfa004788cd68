"""Sizes that memory cannot hold are refused before any work."""

import subprocess
import sys
from pathlib import Path

import pytest

CALLS = {
    "sve.forecast(trace, 10**6)": "400 paths of 1,000,000 periods would need about 11.5 GB",
    "sve.forecast(trace, 10**12)": "horizon must be at most 2,097,112",
    "sve.backtest(trace, [0.1], horizon=range(1, 10**12))": "at most the 40 fitted",
    "sve.backtest(trace, [0.1], particles=10**6)": "Use fewer particles",
    "sve.backtest(trace, [0.1], draws=10**9, particles=10**4)": "400 draws of 10,000",
    "sve.filtered(trace, particles=10**12)": "Use fewer particles",
    "sve.filter_health(trace, particles=10**8)": "Use fewer particles",
    "sve.log_evidence(trace, draws=10**7)": "Use fewer draws",
    "sve.log_evidence(trace, draws=10**10)": "draws must be at most 10,000,000",
    "sve.ParticleFilter(particles=10**8)": "Use fewer particles",
    "sve.ParticleMetropolis(particles=10**7)": "particles must be at most 1,048,576",
    "sve.combine_levels([trace]).resample(10**8)": "Ask for fewer draws",
    "pm.sample(10**8, var_names=sv.var_names)": "Sample fewer draws",
    "print(sve.implied_volatility(trace, 1, np.linspace(0.99, 1, 5000), **CLOCK).sizes)": "5000",
    "sve.forward_variance(trace, 10**5, **CLOCK)": "Use fewer horizons.",
    "command('fit', '--horizon', 100_000)": "Use a shorter horizon",
    "command('fit', '--draws', 10**9)": "fewer draws",
    "command('fit', '--tune', 10**9)": "Sample fewer draws.",
    "command('fit', '--particles', 10**9)": "particles must be at most",
    "command('report', '--horizon', 100_000)": "Use a shorter horizon",
}
PROGRAM = """
import contextlib, resource, sys, psutil
from helpers import *
import pymc_sve as sve
from helpers import main

def command(name, *flags):
    main([name, sys.argv[1] + "/a.csv", "--out", f"{sys.argv[1]}/{name}", *map(str, flags)])

brownian_bars(40).to_csv(sys.argv[1] + "/a.csv")
CLOCK = {"periods_per_year": 252, "units": "percent"}
model, sv = build(simulated_returns(), nu=0.1)
trace = sample(model, 200, tune=100)
cap = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
sys.stderr = sys.stdout
for call in sys.argv[2:]:
    print("<call>")
    try:
        with contextlib.nullcontext() if call.startswith("command") else model:
            eval(call)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there can memory be capped")
@pytest.mark.lengthy
def test_each_is_refused_under_a_cap_on_memory(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path, *CALLS]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent, text=True, timeout=900)
    for (call, message), told in zip(CALLS.items(), printed.split("<call>")[1:], strict=True):
        assert message in told, call
