"""A synthetic rain band that the forecast misplaces and a shower that it misses, with gauges and radar."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

_GAUGES, _MEMBERS, _HOURS = 120, 10, 3
_CASE = """\
method = "ensi-gap"
output = "analysis.zarr"
stations.path = "observations.csv"
background.path = "forecast.nc"
radar = { path = "radar.nc", from = "rain", thin = 3 }
variables.prcp = { kind = "precipitation", from = "value", background = "RR1", thresholds = [1] }
ensemble.members = 3
"""


def _band(lat: np.ndarray, lon: np.ndarray, hour: np.ndarray) -> np.ndarray:
    across = lon - 9.6 - 0.25 * hour - 0.5 * (lat - 60)
    return np.maximum(5 * np.exp(-((across / 0.35) ** 2)) * (1 + 0.3 * np.sin(9 * lat)) - 0.3, 0)


def _truth(lat: np.ndarray, lon: np.ndarray, hour: np.ndarray) -> np.ndarray:
    shower = 6 * np.exp(-(((lat - 59.75) / 0.09) ** 2) - ((lon - 10.7) / 0.18) ** 2)
    return _band(lat, lon, hour) + np.maximum(shower - 0.3, 0)


def write_demo(folder: Path) -> Path:
    """Three hours on a grid of about 3 km."""
    random = np.random.default_rng(0)
    times, hours = (
        pd.date_range("2020-07-01 12:00", periods=_HOURS, freq="h"),
        np.arange(_HOURS)[:, None, None],
    )
    lat, lon = np.linspace(59.5, 60.5, 36), np.linspace(9, 11, 36)
    shifts, gains = random.normal(0.12, 0.12, _MEMBERS), random.lognormal(-0.1, 0.3, _MEMBERS)
    members = [
        gain * _band(lat[:, None], lon + shift, hours) for shift, gain in zip(shifts, gains, strict=True)
    ]
    forecast = {"RR1": (("member", "time", "lat", "lon"), np.array(members, np.float32), {"units": "mm"})}
    xr.Dataset(forecast, {"time": times, "lat": lat, "lon": lon}).to_netcdf(folder / "forecast.nc")

    lat, lon = np.linspace(59.5, 60, 30), np.linspace(10, 11, 30)
    echo = _truth(lat[:, None], lon, hours) * random.lognormal(0, 0.3, (_HOURS, 30, 30))
    radar = {"rain": (("time", "lat", "lon"), np.array(echo, np.float32), {"units": "mm"})}
    xr.Dataset(radar, {"time": times, "lat": lat, "lon": lon}).to_netcdf(folder / "radar.nc")

    sites = {"lat": random.uniform(59.5, 60.5, _GAUGES), "lon": random.uniform(9, 11, _GAUGES)}
    table = pd.DataFrame({"station": [f"G{number:03d}" for number in range(_GAUGES)], **sites})
    table = table.merge(pd.DataFrame({"time": times}), how="cross")
    rain = _truth(table["lat"].to_numpy(), table["lon"].to_numpy(), np.tile(hours.ravel(), _GAUGES))
    table["value"] = rain * random.lognormal(0, 0.1, len(table))
    table.round({"lat": 4, "lon": 4, "value": 1}).to_csv(folder / "observations.csv", index=False)

    case = folder / "case.toml"
    case.write_text(_CASE, encoding="utf-8")
    return case
