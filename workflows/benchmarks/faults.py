"""Faults to plant in a network. Each takes ``(time, station)`` stations and a variable, and changes them."""

import numpy as np
import xarray as xr

SHARE_OF_STATIONS = 0.05


def _some(stations: xr.Dataset, random: np.random.Generator, share: float = SHARE_OF_STATIONS) -> np.ndarray:
    count = stations.sizes["station"]
    return random.choice(count, max(round(share * count), 2), replace=False)


def _a_third(values: np.ndarray, random: np.random.Generator) -> slice:
    start = random.integers(len(values) - len(values) // 3)
    return slice(start, start + len(values) // 3)


def spikes(stations, values, random):
    hit = random.random(values.shape) < 0.01
    values[hit] += random.choice([-1, 1], hit.sum()) * random.uniform(8, 25, hit.sum())


def fahrenheit(stations, values, random):
    some = _some(stations, random, 0.02)
    values[:, some] = values[:, some] * 1.8 + 32


def stuck_sensors(stations, values, random):
    for station in _some(stations, random):
        steps = _a_third(values, random)
        values[steps, station] = values[steps.start, station]


def repeated_months(stations, values, random):
    for station in _some(stations, random, 0.2):
        start = random.integers(len(values) - 60)
        values[start + 30 : start + 60, station] = values[start : start + 30, station]


def wrong_positions(stations, values, random):
    some = _some(stations, random, 0.02)
    for name in ("lat", "lon"):
        stations[name].values[some] = (
            stations[name].values[random.choice(len(stations[name]), some.size)] + 0.03
        )


def heights_in_feet(stations, values, random):
    stations["elev"].values[_some(stations, random, 0.02)] /= 0.3048


def downpours(stations, values, random):
    hit = random.random(values.shape) < 0.002
    values[hit] += random.uniform(50, 300, hit.sum())


def stuck_at_zero(stations, values, random):
    for number, station in enumerate(_some(stations, random)):
        values[_a_third(values, random) if number % 2 else slice(None), station] *= 0


def a_day_late(stations, values, random):
    some = _some(stations, random)
    values[1:, some] = values[:-1, some]


def weekend_totals(stations, values, random):
    some = _some(stations, random)
    for monday in range(2, len(values), 7):
        values[monday, some] = values[monday - 2 : monday + 1, some].sum(axis=0)
        values[monday - 2 : monday, some] = np.nan


def tenths(stations, values, random):
    values[:, _some(stations, random, 0.02)] *= 10


OF_TEMPERATURE = [spikes, fahrenheit, stuck_sensors, repeated_months, wrong_positions, heights_in_feet]
OF_RAIN = [downpours, stuck_at_zero, a_day_late, weekend_totals, tenths]
