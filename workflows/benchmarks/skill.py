"""Skill on real data, with default settings: bias correction and fusion.

DATA is the folder of real data sets that the tests also use.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

from gpep_dask.case.load import load_case
from gpep_dask.case.registry import find_method

PRECIPITATION = {"prcp": {"kind": "precipitation"}}


def validate(**keys: object) -> xr.DataArray:
    case = load_case({"output": "unused.zarr", **keys})
    return find_method(case.method).validate(case)["scores"]


def correction(data: Path) -> None:
    scores = validate(
        method="correct",
        model={"path": data / "spcde-southwest/gcm.nc"},
        reference={"path": data / "spcde-southwest/obs.nc"},
        variables={"tmax": {"kind": "temperature"}, "pr": {"kind": "precipitation"}},
        correction={"train": [2001, 2007], "apply": [2008, 2014]},
    )
    print(scores.to_series().unstack([0, 1], sort=False).round(3).to_string())
    scores = validate(
        method="correct",
        model={"path": data / "canada-canesm2/CanESM2_1950-2100.nc"},
        reference={"path": data / "canada-canesm2/ahccd_1950-2013.nc"},
        variables={"tasmax": {"kind": "temperature"}, "pr": {"kind": "precipitation"}},
        correction={"train": [1950, 1981], "apply": [1982, 2013]},
    )
    print(scores.to_series().unstack([0, 1], sort=False).round(3).to_string())


def fusion(data: Path) -> None:
    folder = data / "valparaiso-1983"
    products = {name: {"path": folder / f"{name}.nc", "from": "precip"} for name in ("chirps", "persiann")}
    keys = {
        "method": "fuse",
        "target": {"path": folder / "dem.nc"},
        "stations": {"path": folder / "gauges.nc"},
        "variables": PRECIPITATION,
        "products": products,
        "validation": {"folds": 2},
    }
    for anchor in ("chirps", "stations"):
        scores = validate(**keys, fusion={"anchor": anchor}).squeeze().to_pandas()
        print(f"anchor: {anchor}", np.round(scores.dropna(axis=1, how="all"), 2).to_string(), sep="\n")


def main() -> None:
    parts = {"correction": correction, "fusion": fusion}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", choices=list(parts))
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.data.absolute())


if __name__ == "__main__":
    main()
