"""The slopes of a whole region at each step, which shrink towards a prior."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpep_dask.methods.regression.sites import Sites
from gpep_dask.numerics.surroundings import Surroundings

HEIGHT_SCALE = 500.0
"""The `Trends.scale` of anything in metres."""
REACH = 1.5
"""In scales, the `Trends.reach` in elevation, of a difference."""

_RATIO_REACH = 2.0
_PRIOR_STATIONS = 2.0  # the prior counts as so many stations that stand one scale above their neighbours
_PRIOR_WET_STATIONS = 100.0  # the same for one step's amounts, which differ between gauges mostly by chance
_LEAST_RIDGE = 1e-3
_SHARED_STATIONS = 100.0  # what the whole network counts for in each region


class Trends(NamedTuple):
    """The predictors that have a slope over a whole region. Those of `Sites.trends` come first."""

    values: np.ndarray
    """``(trend, station, step)``."""
    prior: np.ndarray
    """Each one's slope where the stations say nothing."""
    scale: np.ndarray
    """The difference in it that matters about as much as a station's own peculiarities."""
    reach: np.ndarray
    """The gap in it at which the region's slope levels off."""
    beyond: np.ndarray
    """The slope that holds at any gap, as a lapse rate does."""

    @classmethod
    def of(cls, stations: Sites, spreads: np.ndarray, lapse: float, ratio: bool) -> "Trends":
        """The stations' own, with the prior slope `lapse` on elevation. That of a `ratio` levels off too.

        `spreads` are the `predictor_spreads`.
        """
        scale = np.where(stations.is_height, HEIGHT_SCALE, spreads[stations.is_trend])
        prior = lapse * stations.is_height
        reach = _RATIO_REACH if ratio else np.where(stations.is_height, REACH, np.inf)
        return cls(stations.trends, prior, scale, reach * scale, prior * (not ratio))

    def plus(self, values: np.ndarray, prior: Any, scale: float, reach: float) -> "Trends":
        """With further trends, of which no slope holds beyond `reach`."""
        added = (np.broadcast_to(one, len(values)) for one in (prior, scale, reach, 0.0))
        return Trends(*(np.concatenate(pair) for pair in zip(self, (values, *added), strict=True)))


class WideSlopes:
    """A ridge regression of how stations differ from their neighbours, in value and in the trends.

    `values` and `weights` are ``(station, step)``, and `regions` the stations' weights in each. If
    `relative`, the slopes are those of the values' logarithm.
    """

    def __init__(
        self,
        positions: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        trends: Trends,
        regions: np.ndarray,
        relative: bool,
    ) -> None:
        self._values, self._weights = values.astype(float), np.isfinite(values) * weights
        self._trends, self._relative, self._around = trends, relative, Surroundings(positions, 2)
        shared = min(_SHARED_STATIONS / len(positions), 1) if regions.shape[1] > 1 else 0
        self._shares = regions.T + shared

    @cached_property
    def of_all(self) -> np.ndarray:
        """``(trend, region, step)``."""
        return self.among(np.ones(len(self._values), bool))

    def among(self, used: np.ndarray) -> np.ndarray:
        """The same from the stations that are `used`."""
        trends, prior, scale, *_ = self._trends
        weights = self._weights * used[:, None]
        ridge: Any = _PRIOR_STATIONS
        contrasts = np.zeros(trends.shape)
        for contrast, trend, unit in zip(contrasts, trends, scale, strict=True):
            contrast[:] = np.nan_to_num(trend - self._around.mean(trend, weights * np.isfinite(trend))) / unit
        around = self._around.mean(self._values, weights)
        differences = self._values - around
        if self._relative:  # relative differences tell more the wetter it is
            size = (self._values + around) / 2 + 1e-9
            differences, weights, ridge = differences / size, weights * size / (size + 1), _PRIOR_WET_STATIONS
        weights = np.where(np.isnan(differences), 0, weights)
        rest = np.nan_to_num(differences) - np.tensordot(prior * scale, contrasts, 1)
        products = np.zeros((len(self._shares), differences.shape[1], prior.size, prior.size))
        for i, j in zip(*np.tril_indices(prior.size), strict=True):
            products[..., i, j] = products[..., j, i] = self._shares @ (weights * contrasts[i] * contrasts[j])
        moments = (self._shares @ (weights * contrasts * rest)).transpose(1, 2, 0)
        if not self._relative:
            ridge = ridge * _unexplained(
                products, moments, self._shares @ (weights * rest**2), self._shares @ weights
            )
        return (prior + _solve(products, moments, ridge) / scale).transpose(2, 0, 1)


def _solve(products: np.ndarray, moments: np.ndarray, ridge: Any) -> np.ndarray:
    penalty = np.multiply.outer(ridge, np.eye(moments.shape[-1]))
    return np.linalg.solve(products + penalty, moments[..., None])[..., 0]


def _unexplained(
    products: np.ndarray, moments: np.ndarray, squares: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """The share of the variance that no slopes explain. The less it is, the less the prior counts."""
    explained = np.sum(moments * _solve(products, moments, _LEAST_RIDGE), axis=-1) / (squares + 1e-30)
    spare = count - 2 * moments.shape[-1]  # with few stations, slopes explain anything
    return np.where(spare > 0, np.clip((1 - explained) * count / np.maximum(spare, 1e-9), _LEAST_RIDGE, 1), 1)
