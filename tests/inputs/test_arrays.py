"""NetCDF, Zarr and GeoTIFF."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from gpep_dask import InputError, InputWarning, open_grid, open_stations
from gpep_dask.preparation.variables import derive

DAYS = xr.date_range("2001-01-01", periods=3)
FIELD = xr.DataArray(
    np.arange(24.0).reshape(3, 2, 4), {"time": DAYS, "lat": [40.0, 41], "lon": [-105.0, -104, -103, -102]}
).to_dataset(name="rain")


@pytest.fixture
def saved(tmp_path):
    def save(data, name="data.nc", **options):
        (data.to_zarr if name.endswith("zarr") else data.to_netcdf)(tmp_path / name, **options)
        return tmp_path / name

    return save


def two_dimensional_axes(data):
    lat, lon = (one.values for one in xr.broadcast(data["lat"], data["lon"]))
    bare = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return bare.assign(XLAT=(("j", "i"), lat), XLONG=(("j", "i"), lon))


PACKED = {"rain": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -32768}}
GRIDS = {
    "any order": (FIELD.transpose("lon", "time", "lat"), {}),
    "descending": (FIELD.isel(lat=slice(None, None, -1), time=[2, 0, 1]), {}),
    "0 to 360": (FIELD.assign_coords(lon=FIELD["lon"] + 360), {}),
    "other names": (FIELD.rename(lat="Latitude", lon="Longitude", time="valid_time"), {}),
    "a single level": (FIELD.expand_dims(height=[2.0]), {}),
    "two-dimensional axes": (two_dimensional_axes(FIELD), {}),
    "packed": (FIELD, {"encoding": PACKED}),
    "classic": (FIELD, {"format": "NETCDF3_CLASSIC"}),
    "zarr 2": (FIELD, {"name": "data.zarr", "zarr_format": 2}),
    "zarr 3": (FIELD, {"name": "data.zarr", "consolidated": False}),
}


@pytest.mark.parametrize("form", GRIDS)
def test_every_form_of_grid_gives_the_same(saved, form):
    data, options = GRIDS[form]
    found = open_grid(saved(data, **options))
    found = found.assign_coords(lon=(found["lon"] + 180) % 360 - 180).sortby("lat")
    xr.testing.assert_equal(found, FIELD)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_model_calendars_are_kept(saved, calendar):
    times = xr.date_range("2004-02-28", periods=3, calendar=calendar)
    assert open_grid(saved(FIELD.assign_coords(time=times)))["time"].values.tolist() == list(times)


@pytest.mark.parametrize(
    "attrs", [{"units": "days since then"}, {"units": "ages since 2001-01-01"}, {"calendar": 3}]
)
def test_times_that_cannot_be_decoded_name_their_file(saved, attrs):
    time = ("time", [0, 1, 2], {"units": "days since 2001-01-01", **attrs})
    with pytest.raises(InputError, match=r"times of .*data.nc.*Correct the time variable"):
        open_grid(saved(FIELD.assign_coords(time=time)))


def test_files_are_joined_by_date_in_one_unit(saved, tmp_path):
    saved(FIELD.isel(time=[2]).assign(rain=lambda data: (data["rain"] / 10).assign_attrs(units="cm")), "b.nc")
    saved(FIELD.isel(time=[0, 1]).assign(rain=lambda data: data["rain"].assign_attrs(units="mm")), "a.nc")
    xr.testing.assert_allclose(open_grid(tmp_path / "*.nc"), FIELD)


@pytest.mark.parametrize("mapped", [True, False])
def test_a_projected_grid_gets_its_latitudes(saved, mapped):
    axes = {"y": ("y", [0.0, 10], {"units": "km"}), "x": ("x", [500.0, 510, 520], {"units": "km"})}
    data = xr.Dataset({"elev": (("x", "y"), np.arange(6.0).reshape(3, 2))}, axes)
    if mapped:
        found = open_grid(saved(data.assign(utm=((), 0, pyproj.CRS(32633).to_cf()))))
    else:
        with pytest.raises(InputError, match=r"data.nc has no recognisable lat.*crs"):
            open_grid(saved(data))
        found = open_grid(saved(data, "again.nc"), crs="EPSG:32633")
    assert found["elev"].dims == ("y", "x") and found["elev"][1, 0] == 1
    assert [found["lat"][1, 0], found["lon"][1, 0]] == pytest.approx([0.0905, 15], abs=1e-4)


@pytest.mark.parametrize(
    ("crs", "corner", "size", "centre"),
    [(4326, (10, 47), 0.5, (46.75, 10.25)), (32633, (499950, 50), 100, (0, 15))],
)
def test_a_geotiff_dem(tmp_path, crs, corner, size, centre):
    transform = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    with rasterio.open(tmp_path / "dem.tif", "w", "GTiff", 3, 2, 1, crs, transform, "int16", -32768) as file:
        file.write(np.array([[[100, 200, -32768], [400, 500, 600]]], np.int16))
    found = open_grid(tmp_path / "dem.tif")
    np.testing.assert_array_equal(found["elev"], [[100, 200, np.nan], [400, 500, 600]])
    assert [found[name].values.flat[0] for name in ("lat", "lon")] == pytest.approx(centre, abs=1e-6)


def test_a_file_cut_short_is_named(saved):
    path = saved(FIELD)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"data\.nc.*cut short"):
        open_grid(path)


SITES = {
    "code": ("site", ["007", "B"], {"cf_role": "timeseries_id"}),
    "lat": ("site", [40.0, 41]),
    "lon": ("site", [-105.0, -104]),
}
SAMPLES = {"rain": ("obs", [1.0, 2, 3, 5]), "time": ("obs", DAYS[[0, 1, 2, 1]])}
SERIES = [[1, 2, 3], [np.nan, 5, np.nan]]
LAYOUTS = {
    "orthogonal": {"rain": (("site", "time"), SERIES), "time": DAYS},
    "incomplete": {
        "rain": (("site", "obs"), [[1, 2, 3], [5, np.nan, np.nan]]),
        "time": (("site", "obs"), [[0, 1, 2], [1, np.nan, np.nan]], {"units": "days since 2001-01-01"}),
    },
    "contiguous ragged": {**SAMPLES, "row_size": ("site", [3, 1], {"sample_dimension": "obs"})},
    "indexed ragged": {**SAMPLES, "index": ("obs", [0, 0, 0, 1], {"instance_dimension": "site"})},
}


def assert_is_the_network(found):
    assert found["station"].values.tolist() == ["007", "B"] and found["lat"].values.tolist() == [40, 41]
    np.testing.assert_array_equal(found["time"], DAYS)
    np.testing.assert_array_equal(found["rain"].T, SERIES)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_cf_station_layout_gives_the_same(saved, layout):
    assert_is_the_network(open_stations(saved(xr.Dataset(SITES | LAYOUTS[layout])), ["rain"]))


def test_a_small_file_keeps_what_describes_the_variable_that_is_asked_for(saved):
    flag = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    ends = {"units": "days since 2001-01-01", "bounds": "edges"}
    data = xr.Dataset(
        {
            "rain": ("time", [1.0, 2.5, np.nan], {"ancillary_variables": "verdict", "units": "mm"}),
            "verdict": ("time", [1, 0, 0], flag),
            "snow": ("time", [0.0, 1, 2]),
            "edges": (("time", "side"), [[0, 1], [1, 2], [2, 3]]),
            "easting": ("one", [500_000.0], {"standard_name": "projection_x_coordinate"}),
            "northing": ("one", [5_000_000.0], {"standard_name": "projection_y_coordinate"}),
            "mapping": ("one", [0], pyproj.CRS(32633).to_cf()),
            "code": ("one", [b"A1"], {"cf_role": "timeseries_id"}),
        },
        {"time": ("time", [1, 2, 3], ends)},
    )
    path = saved(data, encoding=PACKED)
    found = open_stations(path, ["RAIN"], flags=True).rename(RAIN="rain")
    xr.testing.assert_identical(found, open_stations(path, flags=True)[["rain"]])
    np.testing.assert_array_equal(found["rain"].sel(station="A1", time=DAYS), [np.nan, 2.5, np.nan])
    assert found["lon"].item() == pytest.approx(15)
    with pytest.raises(InputError, match="snow"):
        open_stations(path, ["snov"])


def test_station_files_of_different_periods_are_aligned_by_date(saved, tmp_path):
    saved(xr.Dataset({"rain": ("time", [1.0, 2, 3]), "lat": 40.0, "lon": -105.0}, {"time": DAYS}), "007.nc")
    saved(xr.Dataset({"rain": ("time", [5.0]), "lat": 41.0, "lon": -104.0}, {"time": DAYS[1:2]}), "B.nc")
    assert_is_the_network(open_stations(tmp_path))


@pytest.mark.parametrize(
    ("kind", "units", "frequency", "value", "expected"),
    [
        ("temperature", "K", "D", 283.15, 10),
        ("temperature", "°F", "D", 50, 10),
        ("temperature", "degrees Celsius", "D", 10, 10),
        ("temperature-range", "K", "D", 10, 10),
        ("precipitation", "kg m-2 s-1", "D", 1e-4, 8.64),
        ("precipitation", "kg m-2 s-1", "h", 1e-4, 0.36),
        ("precipitation", "mm/day", "D", 3, 3),
        ("precipitation", "m/day", "MS", 1e-3, 31),
        ("precipitation", "in", "D", 1, 25.4),
    ],
)
def test_units_become_millimetres_a_step_and_celsius(kind, units, frequency, value, expected):
    times = xr.date_range("2001-01-01", periods=2, freq=frequency)
    data = xr.Dataset({"v": ("time", [value] * 2, {"units": units})}, {"time": times})
    assert derive(data, "v", "file", kind).values[0] == pytest.approx(expected)


def test_unlabelled_kelvin_is_recognised_and_wrong_units_are_refused():
    data = xr.Dataset(
        {"t": ("time", [283.15] * 3), "wind": ("time", [1] * 3, {"units": "m/s"})}, {"time": DAYS}
    )
    with pytest.warns(InputWarning, match="taken as kelvin"):
        assert derive(data, "t", "file", "temperature").values[0] == pytest.approx(10)
    with pytest.raises(InputError, match="Cannot convert 'wind'"):
        derive(data, "wind", "file", "temperature")


STATION_FILES = ("ghcn_", "meteocat", "stations", "gauges", "obs_rr1", "observations", "stnlist", "ahccd")


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
def test_every_real_data_set_opens_as_it_is(real_data):
    inputs = [*real_data.glob("*/*"), *real_data.glob("colorado-1970/inputs/*")]
    files = [path for path in inputs if path.suffix in (".nc", ".csv", ".txt") and path.parts[-2] != "tier"]
    files = [path for path in files if "scores" not in path.name and path.name != "model_files.txt"]
    assert len(files) > 25
    for path in files:
        found = (open_stations if path.name.startswith(STATION_FILES) else open_grid)(path)
        assert found.data_vars and float(abs(found["lat"]).max()) <= 90, path
