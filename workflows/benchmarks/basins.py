"""Basin means of a long ensemble, the time that weights take, and their agreement with exactextract.

python workflows/benchmarks/basins.py tuolumne DATA
python workflows/benchmarks/basins.py weights
python workflows/benchmarks/basins.py agreement DATA

DATA is the folder of real data sets. It needs the test extra, and `agreement` the repository on PYTHONPATH.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import shapely
import xarray as xr
from measuring import gpep_dask as command

import gpep_dask

CASE = """\
method = "ensemble"
output = "out.zarr"
stations.path = "{data}/us-west-1981-1990/stations.nc"
target.path = "{data}/us-west-1981-1990/dem.nc"
basins = {{ path = "{data}/basins/tuolumne_hrus.gpkg", id = "HRU_ID" }}

[variables]
prcp = {{ kind = "precipitation" }}
tmean = {{ kind = "temperature", from = "(tmin + tmax) / 2" }}
trange = {{ kind = "temperature-range", from = "tmax - tmin" }}

[ensemble]
members = 100
keep_grid = false
derived = {{ tmin = "tmean - trange / 2", tmax = "tmean + trange / 2" }}
"""
POLYGONS, SIDE = 50_000, 1000
REAL = {
    "ebro_catalonia.geojson": "catalonia",
    "crystal_river.geojson": "us-west-1981-1990",
    "tuolumne_hrus.gpkg": "us-west-1981-1990",
}


def tuolumne(data: str, folder: str | None = None) -> None:
    """Ten years and 100 members on two workers. A `folder` keeps the store."""
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(folder or scratch, "case.toml")
        case.write_text(CASE.format(data=Path(data).absolute()))
        run = command("run", case, "--workers", 2)
        size = sum(path.stat().st_size for path in case.with_name("out.zarr").rglob("*") if path.is_file())
        print(f"{run}; load average {os.getloadavg()[0]:.1f}; store {size / 1e9:.2f} GB\n{run.stages}")


def catchments(west: float, south: float, side: float) -> xr.DataArray:
    """Polygons that fill a square, with wavy edges of about 200 vertices each."""
    places = np.random.default_rng(0).random((POLYGONS, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(places)))
    cells = shapely.segmentize(shapely.clip_by_rect(cells, 0, 0, 1, 1), 9e-5)
    cells = shapely.transform(
        cells, lambda xy: [west, south] + side * (xy + 2e-4 * np.sin(3000 * xy[:, ::-1]))
    )
    return xr.DataArray(cells, {"basin": np.arange(POLYGONS).astype(str).astype(object)}, "basin")


def weights() -> None:
    """From a GeoPackage to the means of one field."""
    basins, axis, values = catchments(-110, 35, 10), np.linspace(-1, 1, SIDE), np.ones((SIDE, SIDE))
    plane = pyproj.Proj(proj="lcc", lat_1=33, lat_2=45, lat_0=40, lon_0=-105)
    lon, lat = plane(*np.meshgrid(5e5 * axis, 6e5 * axis), inverse=True)
    grids = {
        "regular": xr.DataArray(values, {"lat": 40 + 5.1 * axis, "lon": -105 + 5.1 * axis}),
        "curvilinear": xr.DataArray(values, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x")),
    }
    print(f"{basins.size:,} polygons with {shapely.get_num_coordinates(basins.values).sum():,} vertices")
    for name, grid in grids.items():
        with tempfile.TemporaryDirectory() as folder:
            shapes, path = shapely.to_wkb(basins.values), f"{folder}/basins.gpkg"
            pyogrio.raw.write(
                path, shapes, [basins["basin"].values], ["id"], geometry_type="Polygon", crs="EPSG:4326"
            )
            start, used = time.perf_counter(), time.process_time()
            means = gpep_dask.basin_means(grid, gpep_dask.open_basins(path)).compute()
        assert np.allclose(means, 1) and np.allclose(means["basin_covered_share"], 1)
        print(f"{name}: {time.perf_counter() - start:.1f} s ({time.process_time() - used:.1f} s of CPU)")


def agreement(data: str) -> None:
    """The largest relative difference, for the DEM and for noise that changes from cell to cell."""
    from tests.basins import exact_means

    warnings.simplefilter("ignore", gpep_dask.InputWarning)
    for polygons, region in REAL.items():
        basins = gpep_dask.open_basins(Path(data, "basins", polygons))
        elev = gpep_dask.open_grid(Path(data, region, "dem.nc"))["elev"]
        for name, field in (
            ("DEM", elev),
            ("noise", 0 * elev + np.random.default_rng(0).lognormal(size=elev.shape)),
        ):
            ratios = gpep_dask.basin_means(field.chunk(50), basins).values / exact_means(field, basins.values)
            print(f"{polygons}, {name}: {100 * np.abs(ratios - 1).max():.4f} %")
    _stores(Path(data), exact_means)


def _stores(data: Path, exact_means: Callable) -> None:
    """A month of Catalonia by kriging: kept on the grid, and not kept in other blocks."""
    polygons = data / "basins/ebro_catalonia.geojson"
    case = {
        "method": "ensemble",
        "stations": {"path": data / "catalonia/meteocat_2022-04.csv"},
        "target": {"path": data / "catalonia/dem.nc"},
        "variables": {"prcp": {"kind": "precipitation", "from": "Precipitation"}},
        "basins": {"path": polygons},
    }
    with tempfile.TemporaryDirectory() as folder:
        stores = {keep: f"{folder}/{keep}.zarr" for keep in (True, False)}
        for keep, store in stores.items():
            chunks = {} if keep else {"space": 23, "time": 7, "member": 1}
            gpep_dask.run(
                case | {"output": store, "ensemble": {"members": 2, "keep_grid": keep}, "chunks": chunks}
            )
        members, shapes = xr.open_zarr(stores[True])["prcp"].load(), gpep_dask.open_basins(polygons).values
        expected = np.array([exact_means(field, shapes) for member in members for field in member])
        for keep, store in stores.items():
            found = xr.open_zarr(store, group="basins")["prcp"].values.reshape(expected.shape)
            errors = np.abs(found - expected) / np.maximum(expected, 1e-30)
            print(f"daily precipitation, keep_grid = {keep}: {100 * errors.max():.4f} %")
        drawn = gpep_dask.open_members(stores[False])["prcp"].compute()
        print(f"members drawn again differ by at most {float(abs(drawn - members).max()):g} mm")


if __name__ == "__main__":
    {"tuolumne": tuolumne, "weights": weights, "agreement": agreement}[sys.argv[1]](*sys.argv[2:])
