"""A synthetic mountain range with two months of daily stations."""

from pathlib import Path

from gpep_dask.case.demo_basins import write_basins
from gpep_dask.case.ensemble.synthetic import Mountains

_CASE = """\
method = "ensemble"
output = "ensemble.zarr"
seed = 1
stations.path = "stations.csv"
target.path = "dem.nc"
terrain.slopes = true
basins.path = "basins.geojson"

[variables]
prcp = { kind = "precipitation" }
tmean = { kind = "temperature", from = "(tmin + tmax) / 2" }
trange = { kind = "temperature-range", from = "tmax - tmin" }

[ensemble]
members = 10
derived = { tmin = "tmean - trange / 2", tmax = "tmean + trange / 2" }

[validation]
folds = 3
members = 50
"""


def write_demo(folder: Path) -> Path:
    """Write a DEM, a station table, basins and their case."""
    world = Mountains(rows=80, columns=100, spacing=0.025)
    grid = world.grid()
    grid.to_netcdf(folder / "dem.nc", engine="netcdf4")
    write_basins(folder, grid["lat"].values, grid["lon"].values)
    reports = world.stations(count=120, days=60, gaps=0.03).to_dataframe(["time", "station"])
    reports[["lat", "lon", "elev", "prcp", "tmin", "tmax"]].round(4).to_csv(
        folder / "stations.csv", float_format="%.7g"
    )
    (folder / "case.toml").write_text(_CASE, encoding="utf-8")
    return folder / "case.toml"
