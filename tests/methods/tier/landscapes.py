"""Terrain with known answers."""

import numpy as np
import xarray as xr


def ridge(rows=24, columns=41):
    """A north-south ridge from 500 to 2500 m, on cells of about 5 km."""
    lat, lon = 40 + 0.045 * np.arange(rows), 10 + 0.06 * np.arange(columns)
    elev = 2500 - 2000 * np.abs(np.linspace(-1, 1, columns)) + np.zeros((rows, 1))
    return xr.Dataset({"elev": (("lat", "lon"), elev)}, {"lat": lat, "lon": lon})


def hills():
    """The ridge with bumps, and the sea in the west."""
    grid = ridge()
    grid["elev"] = grid["elev"] - 480 + 200 * (1 + np.sin(9 * grid["lat"]) * np.cos(5 * grid["lon"]))
    return grid.where(grid["lon"] > 10.1).assign(mask=xr.where(grid["lon"] + 0 * grid["lat"] > 10.1, 1, -1))


def stations_on(grid, count=120, seed=0, **fields):
    """Stations near cell centres. Each field is a function of their dataset."""
    random = np.random.default_rng(seed)
    rows, columns = random.choice(np.argwhere(grid["elev"].notnull().values), count, replace=False).T
    coords = {
        "lat": grid["lat"].values[rows] + random.uniform(-0.01, 0.01, count),
        "lon": grid["lon"].values[columns] + random.uniform(-0.01, 0.01, count),
        "elev": grid["elev"].values[rows, columns],
    }
    stations = xr.Dataset(coords={name: ("station", values) for name, values in coords.items()})
    return stations.assign({name: field(stations).variable for name, field in fields.items()})


def noisy_stations(grid, count=120):
    """Precipitation and temperature with some outliers."""
    noise = np.random.default_rng(1).standard_t(3, count)
    return stations_on(
        grid,
        count,
        prcp=lambda at: 50 * (1 + at["elev"] / 800) * np.exp(0.08 * noise),
        temp=lambda at: 15 - 0.006 * at["elev"] + 0.6 * noise,
    )
