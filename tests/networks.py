"""Small station networks and targets, and plain geometry to check results against."""

import numpy as np
import xarray as xr


def terrain(lat, lon):
    return 1500 + 600 * np.sin(5 * lat) * np.cos(4 * lon)


def stations(count=40, steps=20, seed=0, *, west=10.0, frequency="D", **variables):
    """A square degree of stations. Each variable is an array, or a function of the stations."""
    random = np.random.default_rng(seed)
    lat, lon = 45 + random.random(count), random.random(count)
    network = xr.Dataset(
        coords={
            "time": xr.date_range("2001-01-01", periods=steps, freq=frequency),
            "station": np.array([f"S{i}" for i in range(count)], object),
            "lat": ("station", lat),
            "lon": ("station", west + lon),
            "elev": ("station", terrain(lat, lon) + random.normal(0, 50, count)),
        }
    )
    for name, given in variables.items():
        values = given(network) if callable(given) else given
        network[name] = ("time", "station"), np.broadcast_to(values, (steps, count)).astype(np.float32)
    return network


def grid(rows=9, columns=11, *, west=10.0):
    lat, lon = np.linspace(45.1, 45.9, rows), np.linspace(0.1, 0.9, columns)
    return xr.Dataset({"elev": (("lat", "lon"), terrain(lat[:, None], lon))}, {"lat": lat, "lon": west + lon})


def as_points(target):
    flat = target.stack(point=("lat", "lon")).reset_index("point")
    return flat.assign_coords({name: ("point", flat[name].values) for name in ("lat", "lon")})


def haversine(lat, lon, other_lat, other_lon, radius=6371.0):
    a, b, apart = np.radians(lat), np.radians(other_lat), np.radians(other_lon - lon)
    square = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(apart / 2) ** 2
    return 2 * radius * np.arcsin(np.sqrt(square))


def gaussian_field(network, length, seed=0, lag1=0.0):
    """Standard normal values ``(time, station)`` with correlation exp(-d / length) * lag1 ** lag."""
    lat, lon = network["lat"].values, network["lon"].values
    covariance = np.exp(-haversine(lat[:, None], lon[:, None], lat, lon) / length)
    noise = np.random.default_rng([seed, 99]).normal(size=(network.sizes["time"], lat.size))
    values = noise @ np.linalg.cholesky(covariance + 1e-9 * np.eye(lat.size)).T
    for step in range(1, len(values)):
        values[step] = lag1 * values[step - 1] + np.sqrt(1 - lag1**2) * values[step]
    return values


def temperature(network):
    return 20 - 0.0065 * network["elev"].values + 2 * gaussian_field(network, 40, 1, 0.6)


def rain(network):
    return np.round(6 * np.maximum(gaussian_field(network, 60, 2), 0) ** 1.5, 1)


def with_gaps(network, share, seed=0):
    shape = network.sizes["time"], network.sizes["station"]
    kept = np.random.default_rng([seed, 98]).random(shape) >= share
    return network.where(xr.DataArray(kept, dims=("time", "station")))
