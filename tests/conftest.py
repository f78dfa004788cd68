import hashlib
import logging
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# Numba's cache notices changes to an entry point's own file, but not to the helpers it inlines.
_sources = b"".join(f.read_bytes() for f in sorted((ROOT / "pymc_sve/_numerics").glob("*.py")))
_cache = ROOT / ".numba_cache" / hashlib.sha256(_sources).hexdigest()[:12]
os.environ.setdefault("NUMBA_CACHE_DIR", str(_cache))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)
