"""MetSim itself on our exports. `.ci/checks/metsim` installs it, and names its command in METSIM."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpep_dask
from tests import cases, forcing
from tests.basins import projected_grid

WORKFLOW = Path(__file__).parents[2] / "workflows/metsim/case.toml"

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


def hours_of(command, store, *options):
    """MetSim's output for member 2, run from another folder."""
    folder = store.with_name("for metsim")
    status, output = command("export", store, folder, "--for", "metsim", "--members", 2, *options)
    assert status == 0, output
    arguments = [os.environ["METSIM"], folder / "metsim_002.yaml", "--scheduler", "synchronous"]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=store.parent)
    assert done.returncode == 0, done.stderr
    (path,) = (folder / "output").iterdir()
    return xr.load_dataset(path)


def assert_sums_to(hours, days):
    assert hours.sizes["time"] == 24 * days.sizes["time"] and days.max() > 1
    totals = hours["prec"].resample(time="1D").sum(skipna=False)
    np.testing.assert_array_equal(totals["time"], days["time"])
    np.testing.assert_allclose(totals, days, rtol=1e-5, atol=1e-7)


def test_the_workflow(tmp_path, command):
    basins = cases.run(WORKFLOW, f"output={tmp_path / 'out.zarr'}")["basins"].sel(member=2)
    hours = hours_of(command, tmp_path / "out.zarr")
    assert_sums_to(hours, basins["prcp"])
    assert all(one.notnull().all() for one in hours.data_vars.values())
    assert abs(hours["temp"].mean("time").values - basins["tmean"].mean("time").values).max() < 0.5
    np.testing.assert_allclose(
        10 * hours["air_pressure"].mean("time"), forcing.standard_pressure(basins["basin_elev"]), 0.03
    )


@pytest.mark.parametrize("layout", ["regular", "projected"])
def test_a_grid_with_wind_radiation_and_humidity(tmp_path, command, layout):
    case = forcing.write_case(tmp_path)
    if layout == "projected":
        projected_grid().to_netcdf(tmp_path / "dem.nc")
    cases.run(case, "ensemble.keep_grid=false")
    box = 10.05, 45.15, 10.35, 45.65
    days = (
        gpep_dask.open_members(tmp_path / "out.zarr", time=slice("2001-04-02", None), bbox=box)
        .sel(member=2)
        .load()
    )
    hours = hours_of(
        command, tmp_path / "out.zarr", "--grid", "--start", "2001-04-02", "--bbox", ",".join(map(str, box))
    )
    assert days["rain"].isnull().any() and days["rain"].notnull().any()
    assert_sums_to(hours, days["rain"])
    means = hours.resample(time="1D").mean()
    np.testing.assert_allclose(means["wind"], days["wind"], rtol=1e-5)
    np.testing.assert_allclose(means["shortwave"], days["sun"], rtol=1e-3)
    kilopascals = 0.6108 * np.exp(17.27 * days["dew"] / (days["dew"] + 237.3))
    assert float(means["vapor_pressure"].mean()) == pytest.approx(float(kilopascals.mean()), rel=0.05)
