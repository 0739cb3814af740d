"""A slow transcription of Lussana et al. (2021), one point at a time, and cases to try it on."""

import numpy as np
import xarray as xr
from scipy import optimize, stats

from gpep_dask.numerics.sphere import distance_km, unit_vectors

LEVELS = (np.arange(400) + 0.5) / 400


def forward(amounts, shape, rate):
    return stats.norm.isf(stats.gamma.sf(amounts + 1e-4, shape, scale=1 / rate))


def back_transform(mu, sigma, shape, rate):
    """Shape and rate by a general optimiser."""
    tail = stats.norm.sf(mu + sigma * stats.norm.ppf(LEVELS))
    amounts = np.maximum(stats.gamma.isf(tail, shape, scale=1 / rate) - 1e-4, 0)
    start = np.log([amounts.mean() ** 2 / amounts.var(), amounts.mean()])
    fit = optimize.least_squares(
        lambda logs: stats.gamma.ppf(LEVELS, np.exp(logs[0]), scale=np.exp(logs[1] - logs[0])) - amounts,
        start,
        gtol=1e-14,
    )
    return np.exp(fit.x[0]), np.exp(fit.x[0] - fit.x[1])


def analyse(point, members, sites, site_members, observed, factors, settings):
    """Mean, variance, regime and IDI by equations 5 to 20. Members lie along the last axis."""
    r = distance_km(point, sites)
    order = np.argsort(r, kind="stable")
    scale = np.clip(r[order][: settings.scale_neighbour][-1], settings.scale_min, settings.scale_max)
    near = order[: settings.max_observations]
    r, between = r[near], distance_km(sites[near, None], sites[near])
    d = observed[near] - site_members[near].mean(axis=1)
    a = (members - members.mean()) * settings.ensemble
    A = (site_members[near] - site_members[near].mean(axis=1, keepdims=True)) * settings.ensemble
    k = len(members)

    def localisation(km):
        return np.exp(-0.5 * (km / settings.length) ** 2)

    def correlation(km):
        return np.exp(-km / scale if settings.scale_function == "exponential" else -0.5 * (km / scale) ** 2)

    V = localisation(r)
    Sf, Gf = localisation(between) * (A @ A.T) / (k - 1), V * (A @ a) / (k - 1)
    var_f = settings.nu * np.average(np.diag(Sf), weights=V)
    var_b = settings.nu * np.average(d**2, weights=V) / (1 + settings.eps2)
    R = settings.eps2 * np.diag(factors[near])
    idi = correlation(r) @ np.linalg.solve(correlation(between) + R, np.ones(len(r)))
    if max(var_f, var_b) < 1e-25:
        return members.mean(), 0.0, 3, idi
    var_u = max(0, var_b - var_f)
    S, G = Sf + var_u * correlation(between) + (var_f + var_u) * R, Gf + var_u * correlation(r)
    variance = a @ a / (k - 1) + var_u - G @ np.linalg.solve(S, G)
    return members.mean() + G @ np.linalg.solve(S, d), variance, 1 if var_u else 2, idi


def analyse_grid(stations, background, transform, settings):
    """`analyse` at every cell, as ``(4, lat, lon)``."""
    field = background["prcp"].transpose("lat", "lon", "member")
    at_sites = field.sel(lat=stations["lat"], lon=stations["lon"], method="nearest").values
    sites = unit_vectors(stations["lat"].values, stations["lon"].values)
    arguments = (
        sites,
        transform(at_sites),
        transform(stations["prcp"].values),
        stations["error_factor"].values,
    )
    rows = [
        [
            analyse(unit_vectors(lat, lon), transform(field.values[j, i]), *arguments, settings)
            for i, lon in enumerate(field["lon"].values)
        ]
        for j, lat in enumerate(field["lat"].values)
    ]
    return np.moveaxis(np.array(rows), -1, 0)


def three_regimes(count=400, seed=0):
    """Dry in the west, a missed shower in the middle, a wide ensemble in the east."""
    random = np.random.default_rng(seed)
    lat, lon = np.linspace(60, 60.3, 5), np.linspace(8, 11, 21)
    members = random.gamma(2.0, 1.0, (8, 1, 1)) * random.lognormal(0, 0.3, (8, 5, 21))
    members = np.where(lon < 9.2, 0, np.where(lon < 10.1, 0.2 + 0.05 * members, members))
    background = xr.Dataset(
        {"prcp": (("member", "lat", "lon"), members, {"units": "mm"})}, {"lat": lat, "lon": lon}
    )
    sites = {
        "lat": ("station", random.uniform(60, 60.3, count)),
        "lon": ("station", random.uniform(8, 11, count)),
    }
    stations = xr.Dataset({"error_factor": ("station", random.choice([1.0, 5.0], count))}, sites)
    expected = (
        background["prcp"].mean("member").sel(lat=stations["lat"], lon=stations["lon"], method="nearest")
    )
    observed = np.where(expected.lon < 10.1, 10, 1) * expected.values * random.lognormal(0, 0.1, count)
    return stations.assign(prcp=("station", observed)), background
