"""Seeded terrain and weather that can be evaluated anywhere, for demos, tests and benchmarks."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpep_dask.numerics.layout import POSITION_ATTRS

_WAVES = 48


@dataclass(frozen=True)
class Mountains:
    """A regular grid of ridges and valleys under passing storms."""

    rows: int
    columns: int
    spacing: float
    """Degrees."""
    seed: int = 0
    south: float = 38.5
    west: float = -108.0

    def _waves(self, topic: int, lat: np.ndarray, lon: np.ndarray, length: float) -> np.ndarray:
        """Random cosines ``(point, wave)``, whose sums have unit variance and a scale of `length` km."""
        generator = np.random.default_rng([self.seed, topic])
        numbers = generator.normal(size=(2, _WAVES)) * generator.lognormal(0, 0.8, _WAVES) / length
        places = np.column_stack([(lat.ravel() - self.south) * 111, (lon.ravel() - self.west) * 86])
        return np.sqrt(2 / _WAVES) * np.cos(places @ numbers + generator.uniform(0, 2 * np.pi, _WAVES))

    def _series(
        self, topic: int, lat: np.ndarray, lon: np.ndarray, days: int, length: float, lag1: float
    ) -> np.ndarray:
        """A standard normal field ``(day, point)``."""
        amplitudes = np.random.default_rng([self.seed, topic, 1]).normal(size=(days, _WAVES))
        for day in range(1, days):
            amplitudes[day] = lag1 * amplitudes[day - 1] + np.sqrt(1 - lag1**2) * amplitudes[day]
        return amplitudes @ self._waves(topic, lat, lon, length).T

    def elevation(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Metres."""
        broad, fine = (
            self._waves(topic, lat, lon, length).sum(axis=1) for topic, length in ((1, 60), (2, 18))
        )
        return np.clip(2300 + 450 * broad - 380 * (np.abs(fine) - 0.8), 300, 4400).reshape(lat.shape)

    def weather(self, lat: np.ndarray, lon: np.ndarray, days: int) -> dict[str, np.ndarray]:
        """Precipitation, mean temperature and its range, as ``(day, point)``."""
        height = (self.elevation(lat, lon).ravel() - 2300) / 1000
        storm = 0.9 * self._series(3, lat, lon, days, 200, 0.4) + 0.4 * self._series(
            4, lat, lon, days, 25, 0.1
        )
        season = 8 * np.sin(2 * np.pi * (np.arange(days) - 45) / 365)[:, None]
        air = 3 * self._series(5, lat, lon, days, 500, 0.8) + 0.8 * self._series(6, lat, lon, days, 30, 0.5)
        return {
            "prcp": 7 * np.maximum(storm + 0.35 * height - 0.1, 0) ** 1.6,
            "tmean": 6 + season + air - 6.2 * height,
            "trange": np.maximum(
                12 - 2 * storm - 1.5 * height + 1.2 * self._series(7, lat, lon, days, 40, 0.5), 1
            ),
        }

    def grid(self) -> xr.Dataset:
        """The DEM."""
        lat, lon = (
            self.south + self.spacing * np.arange(self.rows),
            self.west + self.spacing * np.arange(self.columns),
        )
        heights = np.array([self.elevation(np.full(self.columns, one), lon) for one in lat], np.float32)
        coords = {name: (name, values, POSITION_ATTRS[name]) for name, values in (("lat", lat), ("lon", lon))}
        return xr.Dataset({"elev": (("lat", "lon"), heights, {"units": "m"})}, coords)

    def stations(self, count: int, days: int, gaps: float = 0.0) -> xr.Dataset:
        """Daily reports from 1 March 2021, with instrument noise and a share of `gaps` at random."""
        generator = np.random.default_rng([self.seed, 0])
        lat, lon = (
            start + self.spacing * (size - 1) * generator.random(count)
            for start, size in ((self.south, self.rows), (self.west, self.columns))
        )
        truth, shape = self.weather(lat, lon, days), (days, count)
        tmean = truth["tmean"] + generator.normal(0, 0.4, count) + generator.normal(0, 0.4, shape)
        trange = truth["trange"] * generator.lognormal(0, 0.06, shape)
        values = {
            "prcp": truth["prcp"] * generator.lognormal(0, 0.2, shape),
            "tmin": tmean - trange / 2,
            "tmax": tmean + trange / 2,
        }
        silent = generator.random(shape) < gaps
        return xr.Dataset(
            {
                name: (
                    ("time", "station"),
                    np.where(silent, np.nan, one.round(1)).astype(np.float32),
                    {"units": "mm" if name == "prcp" else "degC"},
                )
                for name, one in values.items()
            },
            {
                "time": (np.datetime64("2021-03-01") + np.arange(days)).astype("datetime64[s]"),
                "station": np.array([f"S{number:05}" for number in range(count)], object),
                "lat": ("station", lat.round(4)),
                "lon": ("station", lon.round(4)),
                "elev": ("station", self.elevation(lat, lon).round()),
            },
        )
