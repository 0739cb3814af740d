"""EnSI-GAP with its defaults on 200,000 and on 2 million cells: one step, 30 members, one worker.

There is a gauge for every 200 cells of about 2 km, and it rains on half of the domain.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import gpep_dask
from scipy.ndimage import gaussian_filter

CASE = """\
method = "ensi-gap"
output = "out.zarr"
background.path = "forecast.nc"
stations.path = "gauges.nc"
variables.prcp.kind = "precipitation"
"""
MEMBERS = 30


def write_case(folder: Path, rows: int, columns: int) -> Path:
    random, time = np.random.default_rng(0), xr.date_range("2020-07-01 12:00", periods=1)

    def smooth(cells: float) -> np.ndarray:
        field = gaussian_filter(random.standard_normal((rows, columns), np.float32), cells)
        return field / field.std()

    shared = smooth(25)
    truth, *members = (3 * np.maximum(shared + 0.5 * smooth(6), 0) ** 1.5 for _ in range(MEMBERS + 1))
    lat, lon = 30 + 0.02 * np.arange(rows), 0.025 * np.arange(columns)
    forecast = ("member", "time", "lat", "lon"), np.array(members)[:, None], {"units": "mm"}
    xr.Dataset({"prcp": forecast}, {"time": time, "lat": lat, "lon": lon}).to_netcdf(folder / "forecast.nc")
    row, column = np.divmod(random.choice(truth.size, truth.size // 200, replace=False), columns)
    reports = (truth[row, column] * random.lognormal(0, 0.2, row.size)).round(1)
    places = {"station": np.arange(row.size), "lat": ("station", lat[row]), "lon": ("station", lon[column])}
    gauges = {"prcp": (("time", "station"), reports[None], {"units": "mm"})}
    xr.Dataset(gauges, {"time": time, **places}).to_netcdf(folder / "gauges.nc")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


if __name__ == "__main__":
    for shape in ((400, 500), (1250, 1600)):
        with tempfile.TemporaryDirectory() as folder:
            run = gpep_dask("run", write_case(Path(folder), *shape), "--workers", 1)
        print(f"{np.prod(shape):,} cells: {run}; {run.stages}", flush=True)
