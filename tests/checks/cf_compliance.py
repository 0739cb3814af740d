"""Every method's export through compliance-checker. `.ci/checks/cf` runs this."""

import pytest
import xarray as xr
from compliance_checker.suite import CheckSuite

import gpep_dask
from gpep_dask.case.registry import PACKAGES
from tests import cases, networks
from tests.basins import projected_grid, write_geojson

STANDARD = "cf:1.10"

pytestmark = pytest.mark.filterwarnings("ignore")


def faults(command, store):
    """The checker's errors, warnings and suggestions alike, by file."""
    status, output = command("export", store, folder := store.with_name("files"))
    assert status == 0, output
    CheckSuite.load_all_available_checkers()
    found = {}
    for path in folder.glob("*.nc"):
        suite = CheckSuite()
        with suite.load_dataset(str(path)) as data:
            results, crashes = suite.run_all(data, [STANDARD])[STANDARD]
        failed = [message for one in results if one.value[0] < one.value[1] for message in one.msgs]
        found[path.name] = [*failed, *crashes]
    assert found
    return {name: messages for name, messages in found.items() if messages}


@pytest.mark.parametrize("method", PACKAGES)
def test_a_demo(command, tmp_path, method):
    assert command("demo", method, "--output", tmp_path)[0] == 0
    assert faults(command, next(tmp_path.glob("*.zarr"))) == {}


@pytest.mark.parametrize(
    "keys",
    [
        'method = "tier"\ntarget.path = "dem.nc"',
        'method = "tier"\ntarget.path = "curvilinear.nc"',
        'method = "ensi-gap"\nbackground.path = "forecast.nc"\nensemble.members = 2\nstatistics = {}',
        'method = "ensemble"\ntarget.path = "dem.nc"\nensemble.members = 2\nestimator = "local-regression"\n'
        'statistics.periods = ["step", "month"]\nbasins.bands = [1500]',
    ],
    ids=["tier", "curvilinear", "ensi-gap", "ensemble"],
)
def test_a_projected_grid_with_basins(command, tmp_path, keys):
    stations, dem = networks.stations(30, 31, prcp=networks.rain), projected_grid()
    stations.to_netcdf(tmp_path / "stations.nc")
    dem.to_netcdf(tmp_path / "dem.nc")
    gpep_dask.open_grid(tmp_path / "dem.nc").drop_vars(["x", "y", "crs"]).to_netcdf(
        tmp_path / "curvilinear.nc"
    )
    rain = xr.concat([stations["prcp"].mean("station") * dem["elev"] / one for one in (1400, 1600)], "member")
    dem.assign(prcp=rain).to_netcdf(tmp_path / "forecast.nc")
    write_geojson(tmp_path / "basins.json")
    (tmp_path / "case.toml").write_text(
        f'{keys}\noutput = "out.zarr"\nstations.path = "stations.nc"\nbasins.path = "basins.json"\n'
        'variables.prcp.kind = "precipitation"\n'
    )
    assert ("grid_mapping" in cases.run(tmp_path / "case.toml")["prcp"].attrs) == ("curvilinear" not in keys)
    assert faults(command, tmp_path / "out.zarr") == {}
