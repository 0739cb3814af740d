"""What an estimator is given and what it returns, for one variable and one block.

Arrays are ``(site, step)`` float32, with the steps padded to whole lanes.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np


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

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: np.ndarray) -> "Sites":
        """Some of the sites."""
        return replace(
            self,
            positions=self.positions[rows],
            elevation=self.elevation[rows],
            static=self.static[rows],
            dynamic=np.ascontiguousarray(self.dynamic[:, rows]),
        )


@dataclass(frozen=True)
class Network:
    """Stations and their reports, which are NaN where missing."""

    sites: Sites
    values: np.ndarray
    """In physical units."""
    steps: np.ndarray
    """The absolute number of each step before the padding."""

    def events(self, threshold: float) -> np.ndarray:
        """1 above `threshold`, else 0."""
        return np.where(np.isnan(self.values), self.values, self.values > np.float32(threshold))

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


class Model(Protocol):
    """An estimator, in the two passes that all of them share."""

    def withhold(self, network: Network) -> tuple[Estimate, np.ndarray]:
        """Estimates at each station made without it, and the errors that `predict` spreads."""
        ...

    def predict(self, network: Network, errors: np.ndarray, targets: Sites) -> Estimate:
        """Estimates elsewhere."""
        ...
