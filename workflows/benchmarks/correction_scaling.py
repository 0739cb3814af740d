"""Correction at one size and at ten times the cells, and the planning of 100,000 cells.

Two variables are trained on half of ten years (SPCDE: six) and corrected in the other half, on one worker.
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measuring import gpep_dask
from scipy.ndimage import gaussian_filter

from gpep_dask import apply_correction, open_grid, train_correction

CASE = """\
method = "correct"
output = "out.zarr"
model.path = "model.{ending}"
reference.path = "observed.{ending}"
variables.tmax.kind = "temperature"
variables.pr.kind = "precipitation"
correction = {{ name = "{name}", train = [2001, {half}], apply = [{rest}, 2010] }}
"""
SHAPES = {"quantile-mapping": ((25, 40), (100, 100)), "spcde": ((10, 10), (25, 40))}
YEARS = {"quantile-mapping": 10, "spcde": 6}


def labelled(warmth, rain) -> xr.Dataset:
    dims = ("time", "lat", "lon")
    axes = (
        xr.date_range("2001", periods=len(rain), calendar="noleap"),
        *(10 + 0.1 * np.arange(size) for size in rain.shape[1:]),
    )
    fields = {"tmax": (dims, warmth, {"units": "degC"}), "pr": (dims, rain, {"units": "mm/day"})}
    return xr.Dataset(fields, dict(zip(dims, axes, strict=True)))


def weather(shape: tuple[int, int], years: int, biased: bool) -> xr.Dataset:
    random, cells = np.random.default_rng(int(biased)), 3 if biased else 1.5
    noise = (random.standard_normal((365 * years, *shape), np.float32) for _ in range(2))
    warmth, wetness = (gaussian_filter(one, (0.7, cells, cells)) for one in noise)
    warmth, wetness = warmth / warmth.std(), wetness / wetness.std()
    wetness += 0.5 if biased else -0.3
    return labelled(
        15 + 3 * biased + 4 * warmth, (8 - 5 * biased) * np.maximum(wetness - 0.3 * warmth, 0) ** 1.5
    )


def write_case(folder: Path, name: str, ending: str) -> None:
    half = 2000 + YEARS[name] // 2
    (folder / "case.toml").write_text(CASE.format(name=name, ending=ending, half=half, rest=half + 1))


def scaling(folder: Path, name: str) -> None:
    write_case(folder, name, "nc")
    for shape in SHAPES[name]:
        for role, biased in (("model", True), ("observed", False)):
            weather(shape, YEARS[name], biased).to_netcdf(folder / f"{role}.nc")
        run = gpep_dask("run", folder / "case.toml", "--workers", 1, "--overwrite")
        print(f"{name}, {np.prod(shape):,} cells: {run}; {run.stages}", flush=True)


def planning(folder: Path) -> None:
    """Planning reads no values, so these stores hold none."""
    empty = da.zeros((3650, 316, 317), dtype=np.float32, chunks=(-1, 64, 64))
    for role in ("model", "observed"):
        labelled(empty, empty).to_zarr(folder / f"{role}.zarr", compute=False, consolidated=False)
    model, observed = (
        open_grid(folder / f"{role}.zarr").chunk(lat=64, lon=64) for role in ("model", "observed")
    )
    for name in SHAPES:
        write_case(folder, name, "zarr")
        start = time.process_time()
        kinds = {"tmax": "temperature", "pr": "precipitation"}
        apply_correction(train_correction(model, observed, kinds, settings={"name": name}), model)
        print(f"{name}, 100,172 cells: the lazy functions take {time.process_time() - start:.1f} s of CPU")
        print(f"    check: {gpep_dask('check', folder / 'case.toml')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*SHAPES, "planning"])
    part = parser.parse_args().part
    with tempfile.TemporaryDirectory() as folder:
        planning(Path(folder)) if part == "planning" else scaling(Path(folder), part)


if __name__ == "__main__":
    main()
