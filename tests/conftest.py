import gc
import logging
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling makes many small objects, and frequent collections would take a tenth of the time.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True)
def quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)
