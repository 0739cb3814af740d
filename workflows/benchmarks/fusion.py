"""Fusion at the size of Christensen et al. (2019): 4346 shared cells, four products, 120 months."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr
from measuring import gpep_dask
from scipy.ndimage import gaussian_filter

# Spacing in degrees, and a factor on the truth.
PRODUCTS = {"anchor": (0.25, 1.0), "gauges": (0.25, 0.8), "reanalysis": (0.254, 1.3), "coarse": (0.55, 0.9)}
SWEEPS = 60


def write_case(folder: Path, rows: int, columns: int, chains: int) -> Path:
    """A seasonal field with zeros in its dry parts."""
    random, time = np.random.default_rng(0), xr.date_range("2000", periods=120, freq="MS")

    def smooth(shape: tuple[int, ...], cells: float) -> np.ndarray:
        field = gaussian_filter(random.normal(size=shape), (0, cells, cells))
        return field / field.std()

    axes = {"lat": 25 + 0.25 * np.arange(rows), "lon": 66 + 0.25 * np.arange(columns)}
    relief = smooth((1, rows, columns), 5)
    xr.Dataset({"elev": (tuple(axes), 2500 + 500 * relief[0])}, axes).to_netcdf(folder / "dem.nc")
    season = np.sin(np.arange(120) * np.pi / 6)[:, None, None]
    truth = xr.DataArray(
        45 + 25 * season + 15 * relief + 25 * smooth((120, rows, columns), 3), {"time": time, **axes}
    )
    for name, (spacing, factor) in PRODUCTS.items():
        seen = truth.interp({dim: np.arange(axis[0], axis[-1] + 1e-9, spacing) for dim, axis in axes.items()})
        seen = (factor * seen + 8 * smooth(seen.shape, 2) + random.normal(0, 5, seen.shape)).clip(0)
        seen.assign_attrs(units="mm").to_dataset(name="prcp").to_netcdf(folder / f"{name}.nc")
    case = {
        "method": "fuse",
        "output": "out.zarr",
        "target": {"path": "dem.nc"},
        "variables": {"prcp": {"kind": "precipitation"}},
        "products": {name: {"path": f"{name}.nc"} for name in PRODUCTS},
        "fusion": {"sweeps": SWEEPS, "chains": chains},
    }
    (folder / "case.toml").write_text(tomli_w.dumps(case))
    return folder / "case.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=[53, 82])
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run = gpep_dask(
            "run",
            write_case(Path(folder), *arguments.shape, arguments.chains),
            "--workers",
            arguments.workers,
        )
        rhat = xr.open_zarr(Path(folder, "out.zarr"), group="diagnostics")["prcp_rhat"].values
    segment = np.median([seconds for name, seconds in run.stages.items() if "segment" in name])
    print(
        f"{run.seconds:.0f} s, {run.total_gb:.2f} GB in all; "
        f"{segment * arguments.workers / arguments.chains / SWEEPS:.3f} s per sweep on one core"
    )
    print(f"R-hat is under 1.05 for {np.mean(rhat < 1.05):.2%} of the shared field")


if __name__ == "__main__":
    main()
