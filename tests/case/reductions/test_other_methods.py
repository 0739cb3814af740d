import shutil
from pathlib import Path

import numpy as np
import pytest

import gpep_dask
from tests import cases, networks
from tests.basins import POLYGONS, exact_means, projected_grid, write_geojson

RELEASED = Path(__file__).parents[2] / "released"

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


def subdivided(field, parts=40):
    """exactextract spreads a cell's area evenly over its latitudes, which holds only in small cells."""
    offsets = (np.arange(parts) + 0.5) / parts - 0.5
    axes = {
        dim: (one.values[:, None] + offsets * np.diff(one)[0]).ravel()
        for dim in ("lat", "lon")
        for one in [field[dim]]
    }
    return field.sel(axes, method="nearest").assign_coords(axes)


@pytest.mark.parametrize(
    ("method", "keys", "names"),
    [
        ("tier", [], {"prcp", "tmean"}),
        (
            "ensi-gap",
            ["statistics={variables=['prcp'], periods=['step', 'month']}"],
            {"prcp", "tmean", "prcp_members", "tmean_members"},
        ),
        ("correct", [], {"prcp", "tmean"}),
        ("fuse", [], {"prcp"}),
    ],
)
def test_a_released_store_gains_basins(tmp_path, method, keys, names):
    shutil.unpack_archive(RELEASED / f"second-{method}.tar.xz", tmp_path, filter="data")
    write_geojson(tmp_path / "basins.json")
    before = cases.written_at(tmp_path / "out.zarr", "prcp")
    store = cases.run(tmp_path / "case.toml", "basins.path=basins.json", *keys)
    assert (
        cases.written_at(tmp_path / "out.zarr", "prcp") == before and set(store["basins"].data_vars) == names
    )
    for name in names:
        field, means = (
            one[name].isel(time=-1, member=0, missing_dims="ignore") for one in (store, store["basins"])
        )
        np.testing.assert_allclose(means, exact_means(subdivided(field), POLYGONS.values()), rtol=1e-3)
    if keys:
        np.testing.assert_array_equal(store["statistics/prcp_q50"], store["prcp_members"][0])


def test_fields_on_a_projected_grid_name_its_projection(tmp_path):
    projected_grid().to_netcdf(tmp_path / "dem.nc")
    dem, stations = gpep_dask.open_grid(tmp_path / "dem.nc"), networks.stations(30, 2, prcp=networks.rain)
    background = (
        (dem["elev"] / 1000).expand_dims(member=2, time=stations["time"].values).assign_attrs(units="mm")
    )
    kinds = {"prcp": "precipitation"}
    for result in (
        gpep_dask.tier(stations, dem, kinds, diagnostics=True),
        gpep_dask.ensi_gap(stations, background.to_dataset(name="prcp"), kinds),
    ):
        assert {one.attrs.get("grid_mapping") for one in result.values() if "x" in one.dims} == {"crs"}


def test_what_was_written_before_fields_named_their_projection_resumes(tmp_path):
    earlier = networks.grid().chunk(4)
    gpep_dask.write(earlier, tmp_path / "out.zarr")
    before = cases.written_at(tmp_path / "out.zarr", "elev")
    gpep_dask.write(
        earlier.assign(elev=earlier["elev"].assign_attrs(grid_mapping="crs")), tmp_path / "out.zarr"
    )
    assert cases.written_at(tmp_path / "out.zarr", "elev") == before
