"""TIER's time and memory, from the command line: terrain and one variable, written to a store.

    python workflows/benchmarks/tier.py [--sides 250 500 1000] [--stations 2000] [--workers 2]

Cells are about 1 km, and a tenth of them are ocean. Memory is the peak sum over all processes.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import gpep_dask
from scipy import ndimage


def write_case(folder: Path, side: int, stations: int, kind: str) -> Path:
    """Rough mountains behind a ragged coast."""
    random = np.random.default_rng(0)
    relief = sum(
        size**1.7 * ndimage.gaussian_filter(random.normal(size=(side, side)), size) for size in (2, 8, 30)
    )
    inland = np.linspace(-0.1, 0.9, side) + 0.02 * np.sin(np.arange(side) / 20)[:, None]
    elev = np.where(inland > 0, np.abs(relief) / relief.std() * 900 * np.minimum(5 * inland, 1), np.nan)
    lat, lon = 40 + np.arange(side) / 111, -120 + np.arange(side) / 80
    xr.Dataset({"elev": (("lat", "lon"), elev)}, {"lat": lat, "lon": lon}).to_netcdf(folder / "dem.nc")
    rows, columns = random.choice(np.argwhere(np.isfinite(elev)), stations, replace=False).T
    km, noise = (
        ndimage.gaussian_filter(np.nan_to_num(elev), 1)[rows, columns] / 1000,
        random.normal(size=stations),
    )
    value = (
        50 * (1 + 1.5 * km) * np.exp(0.1 * noise) if kind == "precipitation" else 20 - 6 * km + 0.5 * noise
    )
    table = {"lat": lat[rows], "lon": lon[columns], "elev": elev[rows, columns], "observed": value}
    pd.DataFrame(table).to_csv(folder / "stations.csv", index_label="station")
    keys = (
        'method = "tier"',
        'output = "tier.zarr"',
        'stations.path = "stations.csv"',
        'target.path = "dem.nc"',
    )
    (folder / "case.toml").write_text("\n".join([*keys, f'variables.observed.kind = "{kind}"']))
    return folder / "case.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--sides", type=int, nargs="+", default=[250, 500, 1000], help="cells along each side"
    )
    parser.add_argument("--stations", type=int, default=2000)
    parser.add_argument("--kind", choices=["precipitation", "temperature"], default="precipitation")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    print(f"{'cells':>9} {'seconds':>8} {'GB':>5}")
    # The smallest run compiles the kernels, and shows the fixed cost.
    for side in (64, *arguments.sides):
        with tempfile.TemporaryDirectory() as folder:
            case = write_case(Path(folder), side, arguments.stations, arguments.kind)
            run = gpep_dask("run", case, "--workers", arguments.workers)
        print(f"{side**2:9d} {run.seconds:8.1f} {run.total_gb:5.2f}", flush=True)


if __name__ == "__main__":
    main()
