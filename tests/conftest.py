import logging
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)
