"""Three products that see the same mountains at different resolutions, each with a bias."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.synthetic import Mountains

_CASE = """\
method = "fuse"
output = "fused.zarr"
target.path = "dem.nc"
stations.path = "gauges.nc"
variables.prcp.kind = "precipitation"
products.analysis.path = "analysis.nc"
products.satellite.path = "satellite.nc"
products.reanalysis.path = "reanalysis.nc"
fusion = { anchor = "analysis", sweeps = 100 }
"""
# Cells merged along each side, factor, and noise.
_PRODUCTS = {"analysis": (2, 1.0, 0.2), "satellite": (3, 0.7, 0.15), "reanalysis": (6, 1.4, 0.05)}
_DAYS = 365


def write_demo(folder: Path) -> Path:
    """Write a DEM, the products, gauges and their case."""
    world, generator = Mountains(rows=24, columns=30, spacing=0.08), np.random.default_rng(0)
    grid, gauges = world.grid(), world.stations(30, _DAYS)[["prcp"]]
    lat, lon = np.meshgrid(grid["lat"], grid["lon"], indexing="ij")
    daily = world.weather(lat, lon, _DAYS)["prcp"].reshape(-1, *lat.shape)
    truth = (
        xr.DataArray(daily, {"time": gauges["time"], "lat": grid["lat"], "lon": grid["lon"]})
        .resample(time="MS")
        .sum()
    )
    for name, (side, factor, noise) in _PRODUCTS.items():
        seen = truth.coarsen(lat=side, lon=side).mean()
        seen = seen * factor * generator.lognormal(0, noise, seen.shape)
        seen.assign_attrs(units="mm").to_dataset(name="prcp").to_netcdf(
            folder / f"{name}.nc", engine="netcdf4"
        )
    grid.to_netcdf(folder / "dem.nc", engine="netcdf4")
    gauges.to_netcdf(folder / "gauges.nc", engine="netcdf4")
    (folder / "case.toml").write_text(_CASE, encoding="utf-8")
    return folder / "case.toml"
