"""A synthetic coast with two ranges and a rain shadow."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

_STATIONS = 150
_CASE = """\
method = "tier"
output = "tier.zarr"
stations.path = "stations.csv"
target.path = "dem.nc"
variables.prcp.kind = "precipitation"
variables.tmax.kind = "temperature"
"""


def _elevation(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    inland = lon + 123.6 + 0.12 * np.sin(4 * lat)
    ranges = 900 * np.exp(-(((inland - 0.7) / 0.3) ** 2)) + 2000 * np.exp(-(((inland - 2.0) / 0.45) ** 2))
    return np.where(inland > 0, 20 + 150 * inland + ranges * (1 + 0.25 * np.sin(7 * lat + lon)), np.nan)


def write_demo(folder: Path) -> Path:
    """Monthly normals at stations, and a DEM that has no value over the sea."""
    lat, lon = np.linspace(47, 45, 51), np.linspace(-124, -120.4, 73)
    elev = _elevation(lat[:, None], lon).astype(np.float32)
    xr.Dataset({"elev": (("lat", "lon"), elev, {"units": "m"})}, {"lat": lat, "lon": lon}).to_netcdf(
        folder / "dem.nc"
    )

    random = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"lat": random.uniform(45, 47, _STATIONS), "lon": random.uniform(-123.4, -120.4, _STATIONS)}
    )
    sites["elev"] = _elevation(sites["lat"].to_numpy(), sites["lon"].to_numpy())
    sites.insert(0, "station", [f"S{number:03d}" for number in range(_STATIONS)])
    table = sites.merge(
        pd.DataFrame({"date": pd.date_range("2001-01-01", periods=12, freq="MS")}), how="cross"
    )
    winter, km = np.cos(2 * np.pi * (table["date"].dt.month - 1) / 12), table["elev"] / 1000
    shadow = 0.65 - 0.35 * np.tanh((table["lon"] + 121.5) / 0.4)
    table["prcp"] = (80 + 55 * winter) * shadow * (1 + 1.2 * km) * random.lognormal(0, 0.04, len(table))
    table["tmax"] = 18 - 9 * winter - (6 - winter) * km + random.normal(0, 0.25, len(table))
    table.round({"lat": 4, "lon": 4, "elev": 0, "prcp": 1, "tmax": 1}).to_csv(
        folder / "stations.csv", index=False
    )

    case = folder / "case.toml"
    case.write_text(_CASE, encoding="utf-8")
    return case
