"""Statistical findings, for docs/studies.md and validation.md. Run `python -m studies.NAME`."""

import benchmarks  # noqa: F401  It holds every library to one thread.
