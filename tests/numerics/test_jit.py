import os
import shutil
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numba
import pytest

import pymc_sve
from pymc_sve._numerics.simd.jit import for_each

PROBE = """
import logging

from .helper import value
from .simd.jit import compiled


def entry():
    return value()


logging.basicConfig(level=logging.INFO)
function = compiled(entry, is_slow=True)
print(function(), sum(function.stats.cache_hits.values()))
"""
HELPER = "from .simd.jit import inlined\n\n\n@inlined\ndef value():\n    return {}\n"


@pytest.fixture
def value_and_cache_hits(tmp_path):
    package = tmp_path / "numerics"
    (package / "simd").mkdir(parents=True)
    shutil.copy(Path(pymc_sve.__file__).parent / "_numerics/simd/jit.py", package / "simd")
    (package / "probe.py").write_text(PROBE)

    def run(value, processes=1, unused=0):
        (package / "unused.py").write_text(HELPER.format(unused))
        (package / "helper.py").write_text(HELPER.format(value))
        command = [sys.executable, "-B", "-m", "numerics.probe"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        options = {"cwd": tmp_path, "env": environment, "stdout": PIPE, "stderr": PIPE}
        started = [subprocess.Popen(command, text=True, **options) for _ in range(processes)]
        printed = sorted(process.communicate() for process in started)
        assert all(("Compiling" in told) == found.endswith("0\n") for found, told in printed)
        return " ".join(found.strip() for found, _ in printed)

    return run


def test_the_cache_follows_a_helper_in_another_file(value_and_cache_hits):
    assert [value_and_cache_hits(value) for value in (1, 1, 2)] == ["1 0", "1 1", "2 0"]


def test_the_cache_outlives_an_edit_to_a_file_that_is_not_imported(value_and_cache_hits):
    assert [value_and_cache_hits(1, unused=x) for x in (1, 2)] == ["1 0", "1 1"]


def test_of_processes_that_start_together_one_compiles_and_says_so(value_and_cache_hits):
    assert value_and_cache_hits(1, processes=3) == "1 0 1 1 1 1"


@pytest.mark.parametrize("suffix, kept", [("nbi", 40), ("nbc", 400), ("nbc", 0)])
@pytest.mark.lengthy
def test_a_truncated_cache_is_compiled_again(value_and_cache_hits, tmp_path, suffix, kept):
    value_and_cache_hits(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, kept)
    assert [value_and_cache_hits(1) for _ in range(2)] == ["1 0", "1 1"]


def test_unchecked_calls_never_reach_a_version_for_other_types():
    double = numba.njit(lambda x: 2 * x)
    assert [*for_each(double, [(1,), (2,)])] == [2, 4]
    assert [*for_each(double, [(0.25,), (0.75,)])] == [0.5, 1.5]
