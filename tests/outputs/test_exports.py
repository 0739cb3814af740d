import json
import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
import zarr

from tests import cases, forcing, networks

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cases.run(case := forcing.write_case(tmp_path_factory.mktemp("forcing")))
    return case.with_name("out.zarr")


@pytest.fixture(scope="module")
def basins(store):
    return xr.load_dataset(store, group="basins", engine="zarr")


def test_the_forcing_comes_out_in_working_units(basins):
    units = {name: basins[name].attrs["units"] for name in ("dew", "wind", "air", "sun")}
    assert units == {"dew": "degC", "wind": "m s-1", "air": "hPa", "sun": "W m-2"}
    means = basins.mean(["member", "time"])
    np.testing.assert_allclose(means["air"], forcing.standard_pressure(basins["basin_elev"]), atol=2)
    np.testing.assert_allclose(means["dew"], means["tmin"] - 4, atol=0.3)
    np.testing.assert_allclose([means["wind"] / 5.1, means["sun"] / 100], 1, rtol=0.05)


def test_members_dates_and_a_box(command, store, basins, tmp_path):
    chosen = (
        "--members",
        "2",
        "--start",
        "2001-02",
        "--end",
        "2001-02-10",
        "--bbox",
        "10.15,45.15,10.45,45.45",
    )
    assert command("export", store, tmp_path, *chosen)[0] == 0
    days = slice("2001-02-01", "2001-02-10")
    expected = xr.open_zarr(store).sel(member=2, time=days, lat=slice(45.15, 45.45), lon=slice(10.15, 10.45))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out_member_002.nc"), expected.load())
    assert not list(tmp_path.glob("*_001.*"))

    expected = basins.sel(member=[2], time=days, basin=["007"])
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out_basins.nc"), expected)
    table = pd.read_csv(tmp_path / "out_basins_member_002.csv", dtype={"basin": str})
    assert table.loc[9, ["time", "basin"]].tolist() == ["2001-02-10", "007"]
    np.testing.assert_array_equal(table["rain"].astype(np.float32), expected["rain"].values.ravel())
    facts = pd.read_csv(tmp_path / "out_basins_attributes.csv")
    np.testing.assert_allclose(facts["basin_area"], expected["basin_area"])
    with netCDF4.Dataset(tmp_path / "out_fit.nc") as file:
        assert file.Conventions == "CF-1.10" and "_FillValue" not in file["lat"].ncattrs()


@pytest.mark.parametrize(("start", "real"), [("2001-04-05", 90), ("2001-01-11", 10)])
def test_metsims_state_is_the_days_before(command, store, basins, tmp_path, start, real):
    status, output = command("export", store, tmp_path, "--for", "metsim", "--start", start, "--members", 1)
    assert status == 0 and ("mirror" in output) == (real < 90) and "rain as precipitation" in output
    settings = yaml.safe_load((tmp_path / "metsim_001.yaml").read_text())["MetSim"]
    days, state, domain = (xr.load_dataset(settings[key]) for key in ("forcing", "state", "domain"))
    both, member = xr.concat([state, days[list(state)]], "time"), basins.sel(member=1)
    assert state.sizes["time"] == 90 and xr.infer_freq(both["time"]) == "D" and both["prec"].notnull().all()
    both = both.isel(time=slice(90 - real, None))
    np.testing.assert_array_equal(both["prec"], member["rain"].sel(time=both["time"]))
    np.testing.assert_array_equal(
        both["t_min"], np.minimum(member["tmin"], member["tmax"]).sel(time=both["time"])
    )
    np.testing.assert_array_equal(domain["elev"], basins["basin_elev"])
    assert (
        domain["hru_name"].values.tolist() == ["007", "ring", "islands"]
        and settings["method"] == "passthrough"
    )


def test_metsim_on_the_grid_has_the_dems_elevations(command, store, tmp_path):
    options = "--for", "metsim", "--grid", "--members", 1, "--bbox", "10.15,45.15,10.45,45.45"
    assert command("export", store, tmp_path, *options)[0] == 0
    domain = xr.load_dataset(tmp_path / "domain.nc")
    np.testing.assert_array_equal(domain["elev"], networks.grid()["elev"][1:4, 1:5])
    assert domain["mask"].all()


def test_nextgens_hours_hold_each_days_water(command, store, basins, tmp_path):
    status, output = command("export", store, tmp_path, "--for", "ngen", "--start", "2001-03")
    assert status == 0 and "spread evenly" in output and "lack DLWRF_surface" in output
    realization = json.loads((tmp_path / "realization_002.json").read_text())
    assert realization["time"]["end_time"] == "2001-04-10 23:00:00"
    days = basins.sel(member=2, time=slice("2001-03", None)).transpose("basin", "time")
    with netCDF4.Dataset(realization["global"]["forcing"]["path"]) as file:
        assert file["ids"].dtype is str and file["ids"][0] == "cat-007"
        assert file["Time"].dimensions == file["precip_rate"].dimensions == ("catchment-id", "time")
        np.testing.assert_array_equal(
            file["Time"][2], pd.Timestamp("2001-03-01").timestamp() + 3600 * np.arange(41 * 24)
        )
        hours = {name: file[name][:].filled().reshape(3, -1, 24) for name in file.variables if name != "ids"}
    for total in (3600 * hours["precip_rate"].sum(2), hours["APCP_surface"].sum(2)):
        np.testing.assert_allclose(total, days["rain"], rtol=1e-5)
    np.testing.assert_allclose(
        hours["TMP_2maboveground"][..., 5], (days["tmin"] + days["tmax"]) / 2 + 273.15, 1e-6
    )
    np.testing.assert_allclose(hours["PRES_surface"][..., 0], 100 * days["air"], 1e-6)
    vapour = 6.112 * np.exp(17.67 * days["dew"] / (days["dew"] + 243.5))  # Bolton's formula
    assert np.median(
        hours["SPFH_2maboveground"][..., 0] / (0.622 * vapour / days["air"]).values
    ) == pytest.approx(1, abs=0.01)


def test_a_missing_day_is_refused(command, store, tmp_path):
    shutil.copytree(store, tmp_path / "gap.zarr")
    zarr.open_array(tmp_path / "gap.zarr/basins/rain", mode="r+")[0, 40, 1] = np.nan
    for program in ("metsim", "ngen"):
        status, output = command("export", tmp_path / "gap.zarr", tmp_path / program, "--for", program)
        assert status == 2 and "first on 2001-02-10" in output and not (tmp_path / program).exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--members", "1-3"], "has no member 3"),
        (["--members", "two"], "like 1-5,8"),
        (["--start", "2002"], "covers 2001-01-01 to"),
        (["--bbox", "45,10,46,11"], "has its centre in the box"),
        (["--bbox", "1,2,3"], "west, south, east and north"),
        (["--for", "ngen", "--grid"], "reads catchments"),
        (["--for", "metsim", "--use", "tmax=tmx"], "Did you mean 'tmax'"),
        (["--for", "metsim", "--use", "tmean=tmax"], "no variable for tmax"),
        (["--for", "metsim", "--dem", "absent.nc"], "DEM cannot be read"),
    ],
)
def test_bad_options_write_nothing(command, store, tmp_path, options, message):
    status, output = command("export", store, tmp_path / "files", *options)
    assert status == 2 and message in output and not (tmp_path / "files").exists()
