"""Archive a small store of each method, made by the release that is on the path.

    git archive RELEASE | tar --extract --directory OLD
    PYTHONPATH=OLD python tests/released/make.py NAME [CASE ...]

An archive holds the inputs, `case.toml` and its store `out.zarr`. If the method's stores can grow, it also
holds `longer.toml`, and `longer.zarr`: what that release made of `out.zarr` when given the longer case.
"""

import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import gpep_dask
from tests import networks

_STATIONS = 'stations.path = "stations.nc"\ntarget.path = "dem.nc"\nvariables.prcp.kind = "precipitation"\n'
_ENSEMBLE = f"""\
method = "ensemble"
{_STATIONS}variables.tmean.kind = "temperature"
chunks = {{ time = 8, member = 1 }}
"""
_DAYS_AND_MEMBERS = (
    'time.end = "2001-01-12"\nensemble.members = 1\n',
    'time.end = "2001-01-16"\nensemble.members = 2\n',
)

# What the two cases share, and what the first and the longer one add. Some keys state a default.
CASES = {
    "kriging": (_ENSEMBLE + "seed = 3\n", *_DAYS_AND_MEMBERS),
    "regression": (
        _ENSEMBLE + 'estimator = { name = "local-regression", neighbours = 12, radius = 100.0 }\n',
        *_DAYS_AND_MEMBERS,
    ),
    "tier": (
        f'method = "tier"\n{_STATIONS}variables.tmean = {{ kind = "temperature", min_slope = -9.0 }}\n'
        "tier = { n_max_near = 8, n_min_near = 3 }\nchunks.time = 2\n",
        'time.end = "2001-01-03"\n',
        'time.end = "2001-01-04"\n',
    ),
    "ensi-gap": (
        f'method = "ensi-gap"\n{_STATIONS}background.path = "forecast.nc"\n'
        'variables.tmean = { kind = "temperature", nu = 0.4 }\n'
        "ensi_gap = { max_observations = 20, eps2 = 0.1 }\nchunks.time = 8\n",
        *_DAYS_AND_MEMBERS,
    ),
    "correct": (
        'method = "correct"\nmodel.path = "model.nc"\nreference.path = "observed.nc"\n'
        'variables.tmean.kind = "temperature"\nvariables.prcp.kind = "precipitation"\n'
        "correction = { neighbours = 1, hidden = [3, 3], splines = 5, lag = true }\n",
        "",
        None,
    ),
    "fuse": (
        'method = "fuse"\ntarget.path = "dem.nc"\nvariables.prcp.kind = "precipitation"\n'
        'products.fine.path = "fine.nc"\nproducts.coarse.path = "coarse.nc"\n'
        "fusion = { chains = 2, segments = 2, sweeps = 8, kept = 4, explained = 0.6 }\n",
        "",
        None,
    ),
}


def weather(target, times, seed):
    """Correlated rain and temperature on a grid."""
    cells = networks.as_points(target).assign_coords(time=times)
    shape, dims = (times.size, *target["elev"].shape), ("time", "lat", "lon")
    wetness, warmth = (networks.gaussian_field(cells, 60, seed + i).reshape(shape) for i in range(2))
    fields = {
        "prcp": (dims, 6 * np.maximum(wetness + 0.5, 0) ** 1.5, {"units": "mm"}),
        "tmean": (dims, 20 - 0.0065 * target["elev"].values + 2 * warmth, {"units": "degC"}),
    }
    return xr.Dataset(fields, {"time": times, **target.coords}).astype(np.float32)


def inputs():
    stations = networks.stations(30, 16, prcp=networks.rain, tmean=networks.temperature)
    dem, days = networks.grid(6, 6), xr.date_range("2001-01-01", "2003-12-31")
    forecast = [weather(dem, stations["time"].values, 10 * member) for member in range(3)]
    winters, fine = days[days.month == 1], weather(dem, days[:90], 50)[["prcp"]]
    return {
        "stations.nc": networks.with_gaps(stations, 0.05),
        "dem.nc": dem,
        "forecast.nc": xr.concat(forecast, "member").assign(elev=dem["elev"]),
        "model.nc": weather(networks.grid(2, 2), winters, 30),
        "observed.nc": weather(networks.grid(2, 2), winters, 40),
        "fine.nc": fine,
        "coarse.nc": (fine + weather(dem, days[:90], 60) / 4).coarsen(lat=2, lon=2).mean(),
    }


def make(archive, shared, first, longer):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, data in inputs().items():
            if f'"{name}"' in shared:
                data.to_netcdf(folder / name)
        (folder / "case.toml").write_text(f'output = "out.zarr"\n{shared}{first}')
        gpep_dask.run(folder / "case.toml")
        if longer is not None:
            shutil.copytree(folder / "out.zarr", folder / "longer.zarr")
            (folder / "longer.toml").write_text(f'output = "longer.zarr"\n{shared}{longer}')
            gpep_dask.run(folder / "longer.toml")
        with tarfile.open(archive, "w:xz") as file:
            file.add(folder, ".")


if __name__ == "__main__":
    print(f"Making stores with {Path(gpep_dask.__file__).parent}")
    for case in sys.argv[2:] or CASES:
        make(Path(__file__).with_name(f"{sys.argv[1]}-{case}.tar.xz"), *CASES[case])
