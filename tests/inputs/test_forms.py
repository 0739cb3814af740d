"""General forms of tables and grids, and what their conventions mean."""

import gzip
import io
import tarfile
import zipfile

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning, open_grid, open_stations
from gpep_dask.preparation.aggregation import prepare_predictor
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.variables import derive

pytestmark = pytest.mark.filterwarnings("error::gpep_dask.InputWarning", "ignore:.*1 line.s. without data")

DAYS = pd.date_range("2001-01-01", periods=3)
AXES = {"lat": [40.0, 41], "lon": [5.0, 6]}
RAIN = "id,date,prcp\n7,2001-01-01,1.5\n"


@pytest.fixture
def file(tmp_path):
    def write(content, name="data"):
        if isinstance(content, xr.Dataset):
            content.to_netcdf(tmp_path / name)
        else:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def field(values=1.0, times=DAYS, **attrs):
    data = np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(times), 2, 2))
    return xr.Dataset({"v": (("time", "lat", "lon"), data.copy(), attrs)}, {"time": times, **AXES})


@pytest.mark.parametrize(
    "listing",
    [
        "ID    STATION NAME       LAT      LON  ELEV\n007   Old Mill 2 N    46.500   -0.250   812\n"
        "008   Au              47.000   17.000\n",
        "id name lat lon elev\n007 Old Mill, Upper  46.500  -0.250  812\n008 Au               47.000  "
        "17.000 1200\n",
        "Site Full name     Lat     Lon Height (m)\n---- --------- ------- ------- ----------\n"
        " 007 Millhouse 46.5000 -0.2500      812.0\n 008 Au        47.0000 17.0000         ..\n\nA list "
        "of 2 sites\n",
        "id,lat,lon,elev\n007,+46:30:00,-000:15:00,812\n",
        "id;lat;lon;elev\n007;46°30'00\"N;0°15' W;812\n",
        "id,lat,lon,elev\n007,N 46 30 0.0,W 0 15 0.0,812\n",
    ],
)
def test_lists_in_fixed_width_or_with_minutes_and_ids_with_leading_zeros(file, listing):
    found = open_stations([file(RAIN), file(listing, "list")], ["prcp"])
    assert [found[name].item() for name in ("station", "lat", "lon", "elev", "prcp")] == [
        "007",
        46.5,
        -0.25,
        812,
        1.5,
    ]


def test_an_empty_join_is_named(file):
    with pytest.raises(
        InputError, match=r"no station with reports \(7\) is in the station list \(A\).*names.station"
    ):
        open_stations([file(RAIN), file("id,lat,lon\nA,1,2\n", "list")])


@pytest.mark.parametrize("title", ["Depth (in) at noon", "Depth at noon", "Depth"])
def test_units_within_a_title(file, title):
    found = open_stations(
        file("id,lat,lon,date,Depth (in) at noon,Air (min) daily\nA,1,2,2001-01-01,2,3\n"),
        [title, "Air (min) daily"],
    )
    assert (
        derive(found, title, "file", "swe") == np.float32(50.8)
        and "units" not in found["Air (min) daily"].attrs
    )


@pytest.mark.parametrize("title", ["Rain(inches)", "Rain in/day (in)", "Rain - total [in]"])
def test_a_title_as_written_is_no_formula(file, title):
    found = open_stations(file(f"id,lat,lon,date,{title}\nA,1,2,2001-01-01,2\n"), needed_names([title]))
    assert derive(found, title, "file", "precipitation") == np.float32(50.8)


def test_a_column_of_units_and_a_misspelt_declaration(file):
    path = file(
        "id,lat,lon,date,element,value,unit\nA,1,2,2001-01-01,air,50,degF\nB,2,2,2001-01-01,air,20,degC\n"
    )
    with pytest.warns(InputWarning, match=r"has no 'rain', so units.rain is unused"):
        found = open_stations(path, ["air"], units={"rain": "in"})
    np.testing.assert_allclose(derive(found, "air", "file", "temperature"), [[10, 20]])


def test_parquet_keeps_its_types(tmp_path):
    rows = pd.DataFrame(
        {"station": ["007"] * 3, "lat": 46.5, "lon": 7, "prcp": np.float32([0.1, np.nan, 1234.567])}
    )
    rows.set_index(DAYS.tz_localize("UTC").rename("time")).to_parquet(tmp_path / "rain.parquet")
    found = open_stations(tmp_path / "rain.parquet")
    np.testing.assert_array_equal(found["prcp"].sel(station="007"), rows["prcp"])
    np.testing.assert_array_equal(found["time"], DAYS)


def test_a_download_of_grids_in_a_zip_archive(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "download.nc", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(file(field(2.0).rename(v="tp")), "accum.nc")
        archive.write(file(field(3.0).rename(v="t2m")), "instant.nc")
        archive.write(file(field().rename(v="swh").isel(lat=0)), "wave.nc")
    with pytest.warns(InputWarning, match="swh lie on another grid"):
        assert open_grid(tmp_path / "download.nc").mean().to_array().values.tolist() == [2, 3]
    assert open_grid(tmp_path / "download.nc", ["swh"])["swh"].shape == (3, 1, 2)


def test_an_archive_of_tables_behind_a_url():
    with fsspec.open("memory://downloads/rain.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data/rain.csv.gz", gzip.compress(RAIN.encode()))
        archive.writestr("list.csv", "id,lat,lon\n7,1,2\n")
        archive.writestr("README.txt", "Free to use")
    assert open_stations("memory://downloads/rain.zip")["prcp"].sel(station="7") == 1.5


def tarred():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return gzip.compress(content.getvalue())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tarred(), "tar archive. Unpack"),
        ("<!DOCTYPE html>\n<p>Not found</p>\n", "a web page"),
        ('{"stations": []}', "is JSON"),
        ("one\ntwo\nthree\n", "no table, nor in another format"),
        (b"PK\x03\x04 cut short", "damaged zip"),
    ],
    ids=["tar", "html", "json", "words", "zip"],
)
def test_an_unknown_format_is_named(file, content, message):
    with pytest.raises(InputError, match=message):
        open_stations(file(content))


def test_an_esri_ascii_grid(file):
    path = file(
        "NCOLS 3\nNROWS 2\nXLLCENTER 500000\nYLLCORNER -50\nCELLSIZE 100\nNODATA_VALUE -1\n1 2 -1\n4 5\n6\n",
        "dem.asc",
    )
    with pytest.raises(InputError, match=r"no .prj file.*Set crs"):
        open_grid(path)
    file(pyproj.CRS(32633).to_wkt("WKT1_ESRI"), "dem.prj")
    found = open_grid(path)
    np.testing.assert_array_equal(found["elev"], [[1, 2, np.nan], [4, 5, 6]])
    assert [found["lat"].min(), found["lon"].min()] == pytest.approx([0, 15], abs=1e-6)


def wrf(stamps, suffix, **fields):
    dims, shape = ("Time", "south_north", "west_east"), (len(stamps), 2, 2)
    fields |= {f"XLAT{suffix}": [[40, 40.1], [41, 41.1]], f"XLONG{suffix}": [[5, 6], [5.1, 6.1]]}
    data = xr.Dataset({name: (dims, np.broadcast_to(one, shape) * 1.0) for name, one in fields.items()})
    return data.assign(Times=("Time", np.array(stamps, "S19")))


def test_wrf_terrain_and_output(file):
    terrain = open_grid(file(wrf(["0000-00-00_00:00:00"], "_M", HGT_M=[[1, 2], [3, 4]])))
    assert terrain["elev"].values.tolist() == [[1, 2], [3, 4]] and terrain["lat"][1, 1] == 41.1
    stamps = [f"2001-01-01_0{hour}:00:00" for hour in (0, 3, 6)]
    output = open_grid(
        file(wrf(stamps, "", RAINC=[[[0]], [[1]], [[1]]], RAINNC=[[[0]], [[2]], [[7]]]), "out")
    )
    assert output["time"].dt.hour.values.tolist() == [0, 3, 6]
    np.testing.assert_array_equal(
        derive(output, "RAINC + RAINNC", "file", "precipitation")[:, 0, 0], [np.nan, 3, 5]
    )


def test_the_data_store_s_dates_versions_and_monthly_means(file):
    attrs = {"units": "m", "GRIB_stepType": "avgad"}
    versions = [field(values, [20010101, 20010201], **attrs) for values in ([9, 0.002], [0.001, np.nan])]
    found = open_grid(file(xr.concat(versions, pd.Index([5, 1], name="expver")).rename(time="date")))
    np.testing.assert_allclose(derive(found, "v", "file", "precipitation")[:, 0, 0], [31, 56])


def test_grib(file):
    import eccodes

    messages = []
    for step in (1, 2):
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        eccodes.codes_set_key_vals(
            message, {"shortName": "2t", "dataDate": 20010101, "dataTime": 0, "step": step}
        )
        eccodes.codes_set_values(message, np.full(eccodes.codes_get(message, "numberOfPoints"), 280.0 + step))
        messages.append(eccodes.codes_get_message(message))
        eccodes.codes_release(message)
    path = file(b"".join(messages))
    found = open_grid(path)["t2m"]
    assert found["time"].dt.hour.values.tolist() == [1, 2] and found[:, 0, 0].values.tolist() == [281, 282]
    assert list(path.parent.iterdir()) == [path]


def dem(heights):
    heights = np.array(heights, float)
    return xr.Dataset({"elev": (("lat", "lon"), heights)}, {"lat": np.arange(3.0), "lon": np.arange(5.0)})


def test_the_sea_floor_is_no_land_but_a_basin_below_sea_level_is(file):
    with pytest.warns(InputWarning, match=r"6 cell\(s\) are sea floor"):
        found = open_grid(
            file(dem([[-900, -3, 50, 60, 70], [-900, -40, 50, -86, 70], [-900, -3, 50, 60, 70]]))
        )
    assert found["mask"].values.tolist() == [[-1, -1, 1, 1, 1]] * 3 and found["elev"][1, 3] == -86
    with pytest.warns(InputWarning, match="are taken as land.*mask"):
        assert "mask" not in open_grid(file(dem([[-9999, -80, 50, 60, 70]] * 3), "valley"))


@pytest.mark.parametrize(
    ("attrs", "encoding"),
    [
        ({"valid_range": [0.0, 100.0]}, {}),
        ({"valid_max": np.int16(200)}, {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}),
    ],
)
def test_values_outside_their_valid_range_are_missing(file, attrs, encoding):
    data = field([0, 100, 500.0], **attrs)
    data["v"].encoding = encoding
    with pytest.warns(InputWarning, match="outside its valid range, such as 500"):
        np.testing.assert_array_equal(open_grid(file(data))["v"][:, 0, 0], [0, 100, np.nan])


def test_what_was_never_written_is_missing(file):
    path = file(field().drop_vars("v"))
    with netCDF4.Dataset(path, "a") as data:
        packed = data.createVariable("v", "i2", ("time", "lat", "lon"))
        packed.scale_factor = 0.01
        packed[0] = 2.5
    np.testing.assert_array_equal(open_grid(path)["v"][:, 0, 0], [2.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("attrs", "flags", "expected"),
    [
        ({"flag_values": [0, 1, 2]}, True, [1, 1, np.nan]),
        ({"flag_values": [0, 1, 2]}, ["good"], [1, np.nan, np.nan]),
        ({"flag_values": [0, 1, 2]}, [0, 2], [1, np.nan, 1]),
        ({"flag_masks": [4, 1, 2]}, True, [1, 1, np.nan]),
        ({"flag_values": [0, 1, 2]}, False, [1, 1, 1]),
    ],
)
def test_cf_quality_flags(file, attrs, flags, expected):
    data = field(ancillary_variables="qc").assign(
        qc=field([0, 1, 2], flag_meanings="good estimated suspect", **attrs)["v"]
    )
    path = file(
        data.isel(lat=0, drop=True)
        .rename(lon="station")
        .assign(lat=("station", [1, 2]), lon=("station", [1, 2]))
    )
    np.testing.assert_array_equal(open_stations(path, ["v"], flags=flags)["v"][:, 0], expected)
    with pytest.warns(InputWarning, match="'qc' of 'v' is not applied"):
        open_stations(path, ["v"])


def bounded(values, stamps, bounds, units):
    data = field(values, stamps, units=units).assign(edges=(("time", "side"), bounds))
    data["time"].attrs = {"units": "hours since 2001-01-01", "bounds": "edges"}
    return data


def test_time_bounds_give_the_date_and_the_length_of_a_step(file):
    months = open_grid(file(bounded(1, [744, 1416], [[0, 744], [744, 1416]], "mm/day")), ["v"])
    assert months["time"].dt.month.values.tolist() == [1, 2]
    assert derive(months, "v", "file", "precipitation")[:, 0, 0].values.tolist() == [31, 28]
    lone = open_grid(file(bounded(1e-3, [6], [[0, 6]], "kg m-2 s-1"), "lone"), ["v"])
    assert derive(lone, "v", "file", "precipitation")[0, 0, 0] == pytest.approx(21.6)


def test_amounts_stamped_at_their_start_are_summed_by_their_bounds(file):
    starts = np.arange(0, 48, 12)
    halves = open_grid(file(bounded([1, 2, 4, 8], starts, np.c_[starts, starts + 12], "mm")), ["v"])
    assert prepare_predictor(halves["v"].rename("rain"), DAYS.values, "file")[:, 0, 0].values.tolist() == [
        3,
        12,
    ]


def test_a_sensor_s_height_is_no_elevation(file):
    series = xr.Dataset({"t": ("time", [1.0, 2, 3]), "lat": 40.0, "lon": 5.0}, {"time": DAYS})
    assert (
        "elev" not in open_stations(file(series.assign(height=((), 4.5, {"standard_name": "height"})))).coords
    )
    assert "elev" not in open_stations(file("id,lat,lon,height\nA,1,2,2\nB,2,3,10\n", "masts")).coords
    assert open_stations(file(series.assign(height=812.0), "hill"))["elev"] == 812
