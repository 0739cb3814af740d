"""What an estimator is given and what it returns, for one variable and one block.

Arrays are ``(site, step)`` float32, with the steps padded to whole lanes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gpep_dask.numerics.lanes import to_lanes
from gpep_dask.numerics.sphere import unit_vectors

POSITION = ("lat", "lon")


@dataclass(frozen=True)
class Sites:
    """Stations or cells, and their predictors."""

    positions: np.ndarray
    """Unit vectors."""
    elevation: np.ndarray
    """Metres; zero where elevation is not a predictor."""
    static: np.ndarray
    """``(site, predictor)``, float64."""
    is_longitude: np.ndarray
    """Which static predictors wrap around at 360."""
    dynamic: np.ndarray
    """``(predictor, site, step)``."""
    names: tuple[str, ...] = ()
    """Of the static predictors."""
    climate: np.ndarray | None = None
    """As from `Surface.at`; at stations, without the station itself."""

    @classmethod
    def of(
        cls, lat: np.ndarray, lon: np.ndarray, predictors: Mapping[str, np.ndarray], steps: int
    ) -> "Sites":
        """From predictors as ``(site,)`` or ``(site, step)``."""
        static = {key: values for key, values in predictors.items() if values.ndim == 1}
        dynamic = [values for values in predictors.values() if values.ndim == 2]
        return cls(
            positions=unit_vectors(lat, lon),
            elevation=np.nan_to_num(static.get("elev", 0 * lat)).astype(np.float64),
            static=np.array([*static.values()], np.float64).reshape(len(static), lat.size).T.copy(),
            is_longitude=np.array([key == "lon" for key in static], bool),
            dynamic=to_lanes(np.reshape(dynamic, (len(dynamic), lat.size, steps))),
            names=tuple(static),
        )

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def is_trend(self) -> np.ndarray:
        """Which of the static and then the dynamic predictors are no position."""
        return np.array([name not in POSITION for name in self.names] + [True] * len(self.dynamic), bool)

    @property
    def is_place(self) -> np.ndarray:
        """Which of them are position or elevation."""
        return np.array(
            [name in (*POSITION, "elev") for name in self.names] + [False] * len(self.dynamic), bool
        )

    @property
    def trends(self) -> np.ndarray:
        """Those predictors, as ``(trend, site, step)``."""
        static = self.static.T[self.is_trend[: len(self.names)], :, None].astype(np.float32)
        return np.concatenate([np.repeat(static, self.dynamic.shape[2], axis=2), self.dynamic])

    @property
    def is_height(self) -> np.ndarray:
        """Which of the `trends` is the elevation."""
        return np.array([name == "elev" for name in self.names] + [False] * len(self.dynamic), bool)[
            self.is_trend
        ]

    def take(self, rows: np.ndarray) -> "Sites":
        """Some of the sites."""
        return replace(
            self,
            positions=self.positions[rows],
            elevation=self.elevation[rows],
            static=self.static[rows],
            dynamic=np.ascontiguousarray(self.dynamic[:, rows]),
            climate=None if self.climate is None else self.climate[:, rows],
        )


@dataclass(frozen=True)
class Network:
    """Stations and their reports, which are NaN where missing."""

    sites: Sites
    values: np.ndarray
    """In physical units."""
    steps: np.ndarray
    """The absolute number of each step before the padding."""
    calendar: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Each step's place in the year, as from `calendar_positions`."""
    normals: np.ndarray | None = None
    """Each station's own, as ``(station, month)``; logarithms for a ratio."""

    def events(self, threshold: float) -> np.ndarray:
        """1 above `threshold`, else 0."""
        return np.where(np.isnan(self.values), self.values, self.values > np.float32(threshold))

    def thinned(self, count: int, *, only_wet: bool) -> "Network":
        """At most `count` of its steps, evenly spread; a multiple of the lanes. Empty steps go first."""
        telling = np.flatnonzero((self.values > 0 if only_wet else np.isfinite(self.values)).any(axis=0))
        if telling.size <= count:
            return self
        kept = telling[np.linspace(0, telling.size - 1, count).astype(int)]
        sites = replace(self.sites, dynamic=np.ascontiguousarray(self.sites.dynamic[..., kept]))
        return replace(
            self,
            sites=sites,
            values=self.values[:, kept],
            steps=self.steps[kept],
            calendar=self.calendar[kept],
        )

    def without(self, stations: np.ndarray) -> "Network":
        """The network with some stations silent."""
        values = self.values.copy()
        values[stations] = np.nan
        return replace(self, values=values)


@dataclass(frozen=True)
class Estimate:
    """A distribution at each site and step, in model space."""

    mu: np.ndarray
    sigma: np.ndarray
    poe: np.ndarray | None
    value: np.ndarray
    """The best single estimate, in physical units."""
    largest: np.ndarray | None = None
    """The neighbours' largest value."""
    further: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Kriging's other fields, by their suffix."""

    @property
    def fields(self) -> dict[str, np.ndarray]:
        """All that it has, by the suffix in a fit."""
        named = {"": self.value, "_mu": self.mu, "_sigma": self.sigma, "_poe": self.poe, "_max": self.largest}
        return {suffix: one for suffix, one in named.items() if one is not None} | dict(self.further)

    @classmethod
    def joined(cls, parts: list["Estimate"]) -> "Estimate":
        """The sites of all, one after the other."""
        fields = {
            suffix: np.concatenate([part.fields[suffix] for part in parts]) for suffix in parts[0].fields
        }
        return cls(
            fields.pop("_mu"),
            fields.pop("_sigma"),
            fields.pop("_poe", None),
            fields.pop(""),
            fields.pop("_max", None),
            fields,
        )


class Model(Protocol):
    """An estimator, in the two passes that all of them share."""

    def withhold(self, network: Network) -> tuple[Estimate, np.ndarray]:
        """Estimates at each station made without it, and the errors that `predict` spreads."""
        ...

    def predict(self, network: Network, errors: np.ndarray, targets: Sites) -> Estimate:
        """Estimates elsewhere."""
        ...
