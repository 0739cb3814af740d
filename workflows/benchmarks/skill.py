"""Skill on real data, with default settings: kriging against GPEP's method, bias correction, and fusion.

DATA is the folder of real data sets that the tests also use.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import gpep_dask
from gpep_dask.case.load import load_case
from gpep_dask.case.registry import find_method

PRECIPITATION = {"prcp": {"kind": "precipitation"}}


def three_variables(prcp: str, tmin: str, tmax: str) -> dict:
    return {
        "prcp": {"kind": "precipitation", "from": prcp},
        "tmean": {"kind": "temperature", "from": f"({tmin} + {tmax}) / 2"},
        "trange": {"kind": "temperature-range", "from": f"abs({tmax} - {tmin})"},
    }


def validate(**keys: object) -> xr.DataArray:
    case = load_case({"output": "unused.zarr", **keys})
    return find_method(case.method).validate(case)["scores"]


def networks(data: Path, scratch: Path) -> dict[str, tuple[dict, dict]]:
    """Each is cut to its period first, so that nothing is learnt from other years."""
    cuts = {
        "Meteocat 2022": (
            "catalonia/meteocat_2022-04.csv",
            None,
            three_variables("Precipitation", "MinTemperature", "MaxTemperature"),
        ),
        "Catalonia 2017": ("catalonia/ghcn_2016-2017.nc", "2017", PRECIPITATION),
        "Front Range 2013": ("front-range/stations_1990-2014.nc", "2013", PRECIPITATION),
        "Trentino 1975": (
            "trentino/stations_1958-1997.nc",
            "1975",
            three_variables("PRECIPITATION", "TEMPERATURE_MIN", "TEMPERATURE_MAX"),
        ),
    }
    colorado = data / "colorado-1970/reference/colorado/stn_info/all_station_data.nc"
    cuts = {"Colorado 1970": (colorado, None, three_variables("prcp", "tmin", "tmax")), **cuts}
    found = {}
    for name, (path, year, variables) in cuts.items():
        stations = gpep_dask.open_stations(data / path).sel(time=slice(year, year))
        (stations.sortby("station") if "Meteocat" in name else stations).to_netcdf(scratch / f"{name}.nc")
        found[name] = {"path": str(scratch / f"{name}.nc"), "keep_crossed": True}, variables
    return found


def ensemble(data: Path) -> None:
    shown = ["crps", "relative_bias", "coverage_90", "area_spread_error_ratio", "total_spread_error_ratio"]
    print("local regression with correlations from observations / the defaults:", *shown)
    with tempfile.TemporaryDirectory() as scratch:
        for name, (stations, variables) in networks(data, Path(scratch)).items():
            keys = {
                "method": "ensemble",
                "stations": stations,
                "target": {"path": stations["path"]},
                "validation": {"members": 200},
            }
            for variable, one in variables.items():
                gpep = validate(
                    **keys,
                    variables={variable: one},
                    estimator="local-regression",
                    correlation={"source": "observations"},
                ).squeeze()
                ours = validate(**keys, variables={variable: one}).squeeze()
                pairs = (f"{gpep.sel(score=score):.3f} / {ours.sel(score=score):.3f}" for score in shown)
                print(
                    name,
                    variable,
                    f"{ours.sel(score='crps') / gpep.sel(score='crps') - 1:+.1%}",
                    *pairs,
                    sep=" | ",
                    flush=True,
                )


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
    parts = {"ensemble": ensemble, "correction": correction, "fusion": fusion}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", choices=list(parts))
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.data.absolute())


if __name__ == "__main__":
    main()
