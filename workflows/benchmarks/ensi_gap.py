"""EnSI-GAP's time per point on one core, beside gridpp's `optimal_interpolation_ensi`.

    python workflows/benchmarks/ensi_gap.py [--sides 50 100 200] [--narrow] [--gridpp-python VENV/bin/python]

All cells are wet, and each uses 200 of 2,000 observations. Our time covers the whole of `ensi_gap`: the
transform, the analysis and the back-transform, without and with the data influence, which gridpp lacks.
Both programs are given their parameters.
gridpp (from PyPI) runs in a process of its own, by default with this interpreter. The programs take
turns, and each keeps its best time, because a shared machine changes speed from minute to minute.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

OBSERVATIONS, NEAREST, LENGTH_KM = 2000, 200, 20


def synthetic(side: int, members: int, narrow: bool = False) -> dict[str, np.ndarray]:
    """A square of about 220 km. The ensemble is adequate at nearly every cell, or if `narrow` at none."""
    random = np.random.default_rng(0)
    lat, lon = np.meshgrid(np.linspace(59, 61, side), np.linspace(8, 12, side), indexing="ij")
    phases = random.normal(0, 0.6, (members + 1, 2, 1, 1))
    phases[1:] *= 0.02 if narrow else 1
    truth, *forecast = np.exp(
        0.7 + 0.6 * np.sin(9 * lat + phases[:, 0]) + 0.6 * np.cos(5 * lon + phases[:, 1])
    )
    places = random.uniform(0, side - 1, (2, OBSERVATIONS))
    rows, columns = places.round().astype(int)
    return {
        "lat": lat,
        "lon": lon,
        "forecast": np.array(forecast, np.float32),
        "site_lat": 59 + 2 * places[0] / (side - 1),
        "site_lon": 8 + 4 * places[1] / (side - 1),
        "at_sites": np.array(forecast)[:, rows, columns].T,
        "observed": truth[rows, columns] * random.lognormal(0, 0.2, OBSERVATIONS),
    }


def time_ours(data: dict[str, np.ndarray], idi: bool) -> float:
    """CPU seconds."""
    import xarray as xr

    import gpep_dask

    grid = {"lat": data["lat"][:, 0], "lon": data["lon"][0]}
    sites = {name: ("station", data[f"site_{name}"]) for name in ("lat", "lon")}
    background = xr.Dataset({"prcp": (("member", "lat", "lon"), data["forecast"])}, grid)
    stations = xr.Dataset({"prcp": ("station", data["observed"])}, sites)
    settings = {"max_observations": NEAREST, "length": LENGTH_KM, "idi": idi, "choose": False}
    start = time.process_time()
    gpep_dask.ensi_gap(stations, background, {"prcp": "precipitation"}, settings=settings).compute(
        scheduler="synchronous"
    )
    return time.process_time() - start


def time_gridpp(data: dict[str, np.ndarray]) -> float:
    """CPU seconds."""
    import gridpp

    gridpp.set_omp_threads(1)
    start = time.process_time()
    gridpp.optimal_interpolation_ensi(
        gridpp.Grid(data["lat"], data["lon"]),
        np.moveaxis(data["forecast"], 0, -1),
        gridpp.Points(data["site_lat"], data["site_lon"]),
        data["observed"],
        np.full(OBSERVATIONS, 0.5),
        data["at_sites"],
        gridpp.BarnesStructure(1000 * LENGTH_KM),
        NEAREST,
    )
    return time.process_time() - start


def time_gridpp_in(python: str, data: dict[str, np.ndarray]) -> float:
    """NaN if that interpreter has no gridpp."""
    if subprocess.run([python, "-c", "import gridpp"], capture_output=True).returncode:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), **data)
        command = [python, __file__, "--gridpp-on", str(Path(folder, "data.npz"))]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return float(
            subprocess.run(command, capture_output=True, text=True, check=True, env=one_thread).stdout
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sides", type=int, nargs="+", default=[50, 100, 200], help="cells along each side")
    parser.add_argument("--members", type=int, default=10)
    parser.add_argument("--narrow", action="store_true", help="every point also needs the scale matrix")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--gridpp-python", default=sys.executable)
    parser.add_argument("--gridpp-on", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.gridpp_on:
        print(time_gridpp(dict(np.load(arguments.gridpp_on))))
        return
    time_ours(synthetic(8, arguments.members), True)  # compiles
    print("ms per point\n  points  gridpp    ours  ratio  with IDI  ratio")
    for side in arguments.sides:
        data = synthetic(side, arguments.members, arguments.narrow)
        seconds = [
            (time_gridpp_in(arguments.gridpp_python, data), time_ours(data, False), time_ours(data, True))
            for _ in range(arguments.repeats)
        ]
        theirs, ours, with_idi = np.min(seconds, axis=0) * 1000 / side**2
        print(f"{side**2:8d}{theirs:8.3f}{ours:8.3f}{theirs / ours:7.1f}", end="")
        print(f"{with_idi:10.3f}{theirs / with_idi:7.1f}", flush=True)


if __name__ == "__main__":
    main()
