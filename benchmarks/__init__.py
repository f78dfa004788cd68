"""Time, memory and convergence, for docs/performance.md. Run one as `python -m benchmarks.NAME`."""

import os

# Libraries read these when they are first imported.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"
