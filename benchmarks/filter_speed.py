"""The bootstrap filter beside its rivals, the machine's floor, and ten times the data."""

import re
from collections.abc import Callable

import numba
import numpy as np

from benchmarks import common
from benchmarks.paper_sampler import natural, numpy_filter
from benchmarks.rivals import Particles
from pymc_sve._numerics.dynamics.square_root import SquareRoot
from pymc_sve._numerics.filter.run import Filter
from pymc_sve._numerics.filter.sweep import sweep
from pymc_sve._numerics.grid import Grid
from pymc_sve._numerics.kernels.power import Power
from pymc_sve._numerics.measurements.returns import Returns
from pymc_sve._numerics.noise import INDEPENDENT, fill_normals
from pymc_sve._numerics.proposals.bootstrap import BootstrapProposal
from pymc_sve._numerics.schemes.euler import Euler
from pymc_sve._numerics.simd.jit import compiled
from pymc_sve._numerics.simd.lanes import WIDTH, aligned_zeros, fma, load, store

LEVEL, PARTICLES, PERIODS = 5, 100, 250
POSITION = np.array([0.0, -1.8, -1.8, -1.0, -1.1, 0.0])
REPEATS = 200_000


@numba.njit
def multiply_adds(rows: np.ndarray) -> None:
    """Six independent chains, enough to keep the processor's units full."""
    a, b, c, d, e, f = (
        load(rows, 0),
        load(rows, 1),
        load(rows, 2),
        load(rows, 3),
        load(rows, 4),
        load(rows, 5),
    )
    for _ in range(REPEATS):
        a, b, c = fma(a, 0.5, 0.1), fma(b, 0.5, 0.1), fma(c, 0.5, 0.1)
        d, e, f = fma(d, 0.5, 0.1), fma(e, 0.5, 0.1), fma(f, 0.5, 0.1)
    store(rows, 0, a + b + c + d + e + f)


@numba.njit
def normals(rows: np.ndarray) -> None:
    for period in range(REPEATS // len(rows)):
        fill_normals(rows, len(rows), np.uint64(1), period, 0, INDEPENDENT)


def print_instruction_mix() -> None:
    # A cached function does not keep its assembly, so compile it afresh.
    parts = (Euler, SquareRoot, Returns, BootstrapProposal)
    cached = compiled(sweep, *parts, is_slow=True)
    options = {name: value for name, value in cached.targetoptions.items() if name != "nopython"}
    fresh = numba.njit(cached.signatures[0], **options)(sweep)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    vector, scalar = (len(re.findall(rf"\bvfn?madd\d+{kind}d\b", assembly)) for kind in "ps")
    print(f"x86 multiply-adds in the filter: {vector} vector, {scalar} scalar")


def main() -> None:
    returns, rng = 100 * common.sp500_returns().to_numpy(), np.random.default_rng(0)
    y, p, rival, rows = returns[-PERIODS:], natural(POSITION), Particles(), aligned_zeros(32)

    def ours(periods: int, level: int = LEVEL) -> Callable[[], float]:
        grid = Grid(periods, level, Power())
        filter_ = Filter(np.resize(y, periods), grid, SquareRoot, Returns, unit=1.0)
        return lambda: filter_.run(p, PARTICLES, rng, guided=False).log_likelihood

    filters = {
        "pymc_sve": ours(PERIODS),
        "NumPy": lambda: numpy_filter(y, p, LEVEL, PARTICLES, rng),
        "particles": lambda: rival.run(y, POSITION, LEVEL, PARTICLES),
    }
    parts = {
        "ten times": ours(10 * PERIODS),
        "level 2": ours(PERIODS, 2),
        "multiply-adds": lambda: multiply_adds(rows),
        "normals": lambda: normals(rows),
        "NumPy normals": lambda: rng.standard_normal(REPEATS),
    }
    times = common.interleaved_medians(filters | parts, rounds=21)
    steps = PERIODS * 2**LEVEL * PARTICLES
    for name, run in filters.items():
        print(
            f"{name:10} {1e3 * times[name]:7.2f} ms, {1e9 * times[name] / steps:6.1f} ns a step, "
            f"{times[name] / times['pymc_sve']:5.0f}x; "
            f"log likelihood {np.median([run() for _ in range(5)]):.0f}"
        )
    modes = len(Grid(PERIODS, LEVEL, Power()).decays)
    arithmetic = 1e9 * 2 * modes * times["multiply-adds"] / (6 * REPEATS * WIDTH)
    normal = 1e9 * times["normals"] / (REPEATS * WIDTH)
    print(f"floor: {2 * modes} multiply-adds {arithmetic:.2f} ns + one normal {normal:.2f} ns")
    print(f"NumPy's normal: {1e9 * times['NumPy normals'] / REPEATS:.1f} ns")
    print(f"level 2: {1e9 * times['level 2'] / (steps / 8):.1f} ns a step")
    memory = common.peak_bytes(parts["ten times"]) / common.peak_bytes(filters["pymc_sve"])
    print(
        f"ten times the data: {times['ten times'] / times['pymc_sve']:.1f}x time, "
        f"{memory:.1f}x memory"
    )
    print_instruction_mix()


if __name__ == "__main__":
    main()
