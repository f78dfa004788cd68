import os
import shutil
import subprocess
import sys
from pathlib import Path

import pymc_sve

PROBE = """
from .helper import value
from .jit import compiled


def entry():
    return value()


print(compiled(entry)(), sum(compiled(entry).stats.cache_hits.values()))
"""
HELPER = "from .jit import inlined\n\n\n@inlined\ndef value():\n    return {}\n"


def test_the_cache_follows_a_helper_in_another_file(tmp_path):
    package = tmp_path / "numerics"
    package.mkdir()
    shutil.copy(Path(pymc_sve.__file__).parent / "_numerics/jit.py", package)
    (package / "probe.py").write_text(PROBE)

    def value_and_cache_hits(value):
        (package / "helper.py").write_text(HELPER.format(value))
        command = [sys.executable, "-B", "-m", "numerics.probe"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [value_and_cache_hits(value) for value in (1, 1, 2)] == [
        ["1", "0"],
        ["1", "1"],
        ["2", "0"],
    ]
