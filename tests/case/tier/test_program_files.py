import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError
from gpep_dask.case.load import load_case, to_toml
from tests.methods.tier.landscapes import hills, noisy_stations

FILES = {
    "preprocess.txt": {
        "rawGridName": "raw.nc", "outputGridName": "out/grid.nc", "stationTempPath": "stations",
        "stationTempListName": "out/list.txt", "preprocessParameterFile": "terrain.txt",
    },
    "terrain.txt": {"demFilterName": "Daly", "demFilterPasses": 3},
    "control.txt": {
        "gridName": "out/grid.nc", "stationFileList": "out/list.txt", "stationDataPath": "stations",
        "outputName": "out/tmax.nc", "parameterFile": "model.txt", "variableEstimated": "tmax",
        "defaultTempLapse": "lapse.nc",
    },
    "model.txt": {"nMaxNear": 8, "maxDist": 40.5, "recomputeDefaultTempSlope": "false"},
}  # fmt: skip
STATIONS = noisy_stations(hills(), 30)


@pytest.fixture
def folder(tmp_path):
    for name, entries in FILES.items():
        lines = [f"{key}, {value}, a comment, with a comma" for key, value in entries.items()]
        (tmp_path / name).write_text("\n".join(["!name, value, comment", *lines]))
    hills().to_netcdf(tmp_path / "raw.nc")
    xr.Dataset({"tmaxLapse": (("y", "x"), np.full((24, 41), -4.0))}).to_netcdf(tmp_path / "lapse.nc")
    (tmp_path / "stations").mkdir()
    named = STATIONS.reset_coords().rename(lat="latitude", lon="longitude", elev="elevation", temp="tmax")
    for number in range(30):
        named.isel(station=[number]).rename(station="const").to_netcdf(
            tmp_path / "stations" / f"S{number:02d}.nc"
        )
    return tmp_path


def test_both_steps_give_what_the_python_function_does(folder):
    gpep_dask.run(folder / "preprocess.txt")
    (folder / "native.toml").write_text(to_toml(load_case(folder / "control.txt")))
    gpep_dask.run(folder / "native.toml")
    expected = gpep_dask.tier(
        STATIONS, hills(), {"temp": "temperature"},
        settings={"dem_filter_passes": 3, "n_max_near": 8, "max_dist": 40.5},
        lapse_rates={"temp": xr.full_like(hills()["elev"], -4)},
    )  # fmt: skip
    result = xr.load_dataset(folder / "out/tmax.nc")
    assert result["latitude"].dims == ("y", "x") and result.attrs["nMaxNear"] == 8
    np.testing.assert_allclose(result["finalField"], expected["temp"], atol=2e-3)  # the list is rounded
    np.testing.assert_allclose(
        xr.open_zarr(folder / "out/tmax.zarr")["tmax"], result["finalField"], atol=1e-4
    )


def test_files_as_windows_saves_them_mean_the_same(folder):
    expected = load_case(folder / "preprocess.txt")
    for name in ("preprocess.txt", "terrain.txt"):
        text = (folder / name).read_text().replace("/", "\\").replace(", ", ";")
        (folder / name).write_text(text + "\n;;\n", encoding="utf-16", newline="\r\n")
    assert load_case(folder / "preprocess.txt") == expected


def test_paths_may_start_at_the_working_directory(folder, monkeypatch):
    (folder / "elsewhere").mkdir()
    moved = (folder / "preprocess.txt").rename(folder / "elsewhere/preprocess.txt")
    monkeypatch.chdir(folder)
    assert load_case(moved).target.path == str(folder / "raw.nc")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("model.txt", "nMaxNear", "nMaxNaer", r"model.txt, line 2.*Did you mean 'nMaxNear'"),
        ("model.txt", "\n", " ", "sets nothing"),
        ("model.txt", "40.5", "far", r"model.txt, line 3.*max_dist"),
        ("model.txt", "40.5", "40,5", "decimal comma"),
        ("control.txt", ", tmax,", ", wind,", "variableEstimated is 'wind'"),
        ("control.txt", "outputName, out/tmax.nc", "outputName, ", "does not set outputName"),
        ("out/list.txt", ", S03\n", "\n", "line 6: expected id"),
        ("out/list.txt", ", S03\n", ", S99\n", r"no file in .*S99.nc"),
    ],
)
def test_faults_are_placed_and_nothing_is_written(folder, name, old, new, message):
    if name.startswith("out"):
        gpep_dask.run(folder / "preprocess.txt")
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        gpep_dask.run(folder / "control.txt")
    assert not list(folder.glob("out/tmax*"))
