import pytest
from market import steady

from pymc_sve._book import series_task


@pytest.fixture(autouse=True)
def fits(monkeypatch):
    """The names of the series that have been fitted."""
    monkeypatch.setattr(series_task, "_follow", steady)
    monkeypatch.setattr("loky.cpu_count", lambda: 1)
    steady.fits = []
    return steady.fits
