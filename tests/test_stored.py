"""Files stored by each released format still open. Never regenerate them: add a folder instead."""

import shutil
from pathlib import Path

import arviz as az
import helpers
import numpy as np
import oracle
import pytest

import pymc_sve as sve

STORED = Path(__file__).parent / "stored"
# With nu = 0 the parameters fix the path, so a stored memory has one right continuation.
FIXED = {"V0": 3.0, "lam": 0.8, "nu": 0.0, "r": 0.0}
CALL = {"levels": 1, "base_level": 0, "target_mcse": 10.0, "chains": 1, "progressbar": False}


def build(level, coupling):
    return helpers.build(level=level, coupling=coupling, **FIXED)[0]


def test_format_1_traces_combine_and_forecast():
    base, coupled = (
        az.from_netcdf(str(STORED / f"format1/{name}.nc")) for name in ("base", "coupled")
    )
    assert list(sve.combine_levels([base, coupled]).summary().index) == ["kappa", "rho"]
    ahead = sve.forecast(base, 3, model=build(1, None), random_seed=0)
    kappa = base["posterior"]["kappa"].values[0]
    direct = oracle.direct_sum(
        FIXED | {"kappa": kappa}, oracle.power(), np.zeros((len(kappa), 16)), 1
    )
    np.testing.assert_allclose(ahead["V"][0], direct[0][:, 5:], atol=1e-4)


def test_a_format_1_directory_opens_without_sampling(tmp_path):
    executor, directory = (
        helpers.Inline(),
        shutil.copytree(STORED / "format1/run", tmp_path / "run"),
    )
    result = sve.sample_multilevel(build, directory=directory, executor=executor, **CALL)
    assert not executor.names
    assert list(result.levels["draws"]) == [250, 80]


def test_a_later_format_is_refused():
    trace = az.from_netcdf(str(STORED / "format1/base.nc"))
    trace["constant_data"]["sve_settings"].load().loc["format"] = 2
    with pytest.raises(ValueError, match="Upgrade pymc_sve"):
        sve.combine_levels([trace])
