import numpy as np
import pytest
import xarray as xr

import gpep_dask
from tests import cases, networks
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

CASE = """\
method = "ensemble"
output = "out.zarr"
stations.path = "stations.csv"
target.path = "points.csv"
terrain.path = "dem.nc"
climatology.stations = "closed.csv"
variables.prcp = { kind = "precipitation", climatology = { path = "normals.nc", from = "ppt" } }
variables.tmean = { kind = "temperature", from = "(tmin + tmax) / 2" }
ensemble = { members = 2, support = "cell", derived = { warmer = "tmean + 1" } }
time.end = "2001-01-12"
"""


@pytest.fixture
def case(tmp_path):
    cases.table().to_csv(tmp_path / "stations.csv", index=False)
    dem = networks.grid(20, 20)
    dem.to_netcdf(tmp_path / "dem.nc")
    months = xr.DataArray(np.arange(1.0, 13), {"month": np.arange(1, 13)})
    (months * dem["elev"]).rename("ppt").to_netcdf(tmp_path / "normals.nc")
    (tmp_path / "points.csv").write_text("id,lat,lon\na,45.3,10.4\nb,45.6,10.7\nc,45.7,10.2\n")
    closed = networks.stations(15, 30, seed=4, tmean=networks.temperature)
    closed["time"] = closed["time"] - np.timedelta64(3653, "D")
    closed.to_dataframe().round(4).reset_index().to_csv(tmp_path / "closed.csv", index=False)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@slow
def test_a_case_gives_what_python_does_and_extends_and_reports(case, command):
    status, output = command("check", case)
    assert status == 0 and "normals.nc, adjusted to the stations" in output
    assert "climatology of tmean: learnt from the stations and the terrain" in output
    assert "does not cover" in output  # the DEM ends before the outer stations
    begun = cases.run(case)
    stored = cases.run(case, "time.end=2001-01-20")
    xr.testing.assert_equal(stored["prcp"][:, :12], begun["prcp"])

    stations = gpep_dask.open_stations(case.with_name("stations.csv"))
    fit = gpep_dask.regress(
        stations.assign(tmean=(stations["tmin"] + stations["tmax"]) / 2),
        gpep_dask.open_grid(case.with_name("points.csv")),
        {"prcp": "precipitation", "tmean": "temperature"},
        terrain=gpep_dask.open_grid(case.with_name("dem.nc")),
        climatology={"prcp": gpep_dask.open_grid(case.with_name("normals.nc"))["ppt"]},
        climatology_stations=gpep_dask.open_stations(case.with_name("closed.csv")),
    ).compute()
    members = gpep_dask.ensemble(fit, 2, support="cell")
    for name in ("prcp", "tmean"):
        np.testing.assert_allclose(stored[f"fit/{name}_climatology"], fit[f"{name}_climatology"], rtol=1e-5)
        np.testing.assert_allclose(stored[name], members[name], atol=1e-3)
    assert stored["fit"].sizes["normal_station"] == 45

    assert command("report", case.with_name("out.zarr"))[0] == 0
    page = case.with_name("out.html").read_text()
    assert all(text in page for text in ("Total, 2001-01-01", "Mean, 2001-01-01", "The climatology"))
    warmest = float(stored["stations/tmean_observed"].max())
    assert all(
        f"<td>{value:.3g}</td>" in page for value in (warmest, warmest + 1, float(stored["prcp"].max()))
    )
    assert command("export", case.with_name("out.zarr"), case.with_name("files"))[0] == 0

    xr.load_dataset(case.with_name("normals.nc")).pipe(np.sqrt).to_netcdf(case.with_name("normals.nc"))
    assert "'climatology of prcp' has changed" in command("run", case, "--set", "time.end=2001-01-20")[1]


def test_tier_makes_normals(case):
    tier = {"method": "tier", "variables": {"prcp": {"kind": "precipitation"}}, "normals": {"by": "period"}}
    files = {
        "stations": {"path": case.with_name("stations.csv")},
        "target": {"path": case.with_name("dem.nc")},
    }
    made = gpep_dask.run({**tier, **files, "output": case.with_name("tier.zarr")})["prcp"]
    variables = {"prcp": {"kind": "precipitation", "climatology": case.with_name("tier.zarr")}}
    gpep_dask.run(
        {"method": "ensemble", **files, "variables": variables, "output": case.with_name("out.zarr")}
    )
    used = cases.read(case.with_name("out.zarr"))["fit/prcp_climatology"][0]
    assert xr.corr(np.log(made), np.log(used)) > 0.8


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("terrain.path=points.csv", "holds no elevation on a grid"),
        ("variables.prcp.climatology.form=ppt", "unknown key variables.prcp.climatology.form"),
        ("variables.prcp.climatology.from=rain", "'rain'"),
        ("climatology.stations=points.csv", "points.csv"),
        ("estimator.name=local-regression", "needs kriging"),
    ],
)
def test_bad_keys_are_explained(case, command, setting, message):
    status, output = command("check", case, "--set", setting)
    assert status == 2 and message in " ".join(output.split())
