"""Fusion from two daily products of 0.2 GB and of 2.2 GB in all (30 and 300 months), on one worker.

The chains are cut short, to 2 of 40 sweeps: reading, aggregating and the bases are what is measured.
"""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measuring import gpep_dask

CASE = """\
method = "fuse"
output = "out.zarr"
target.path = "dem.nc"
variables.prcp.kind = "precipitation"
products.fine.path = "fine.nc"
products.coarse.path = "coarse.nc"
fusion = { chains = 2, segments = 2, sweeps = 20, kept = 10 }
"""
SHAPES = {"dem": (60, 50), "fine": (240, 200), "coarse": (120, 100)}


def write_case(folder: Path, end: str) -> Path:
    time, random = xr.date_range("1991-01-01", end), da.random.default_rng(0)
    for name, (rows, columns) in SHAPES.items():
        axes = {
            "lat": 30 + 12 * (np.arange(rows) + 0.5) / rows,
            "lon": 10 * (np.arange(columns) + 0.5) / columns,
        }
        relief = 1 + 0.5 * np.sin(axes["lat"])[:, None] * np.cos(axes["lon"])
        if name == "dem":
            data = xr.Dataset({"elev": (tuple(axes), 1000 * relief)}, axes)
        else:
            rain = random.exponential(2, (time.size, rows, columns), chunks=(200, -1, -1)) * relief
            data = xr.Dataset(
                {"prcp": (("time", *axes), rain.astype("f4"), {"units": "mm"})}, {"time": time, **axes}
            )
        data.to_netcdf(folder / f"{name}.nc")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


if __name__ == "__main__":
    for end in ("1993-06-30", "2015-12-31"):
        with tempfile.TemporaryDirectory() as folder:
            case = write_case(Path(folder), end)
            size = sum(file.stat().st_size for file in Path(folder).glob("*.nc"))
            run = gpep_dask("run", case, "--workers", 1)
        print(f"{size / 1e9:.2f} GB: {run}; {run.stages}", flush=True)
