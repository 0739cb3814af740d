"""How gauges depart from the products' surface, learnt from all months at once.

In a month, the departure is a level, a slope on elevation, a share of the surface's own pattern, a field
with exponential correlation, and each gauge's noise. The first three vary about means that all months share.
Every variance grows with the month's wetness, and has a further factor of its own in each month.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

FACTOR_PRIOR = 6.0
"""The prior of a month's factor on the variances counts as so many gauges."""

_MEAN_SDS = np.array([1.0, 0.5, 0.5, 0.5])
"""Of the priors of `Calibration.means`, in units of the products' standard deviation."""
_TYPICAL_SDS = np.array([0.3, 0.1, 0.3, 0.3, 0.15])
"""Of the level, the slope, the pattern, the field and the noise: the medians of lognormal priors."""
_MOST_MONTHS, _MOST_GAUGES = 36, 120


class Month(NamedTuple):
    """What scales a month's departures."""

    level: float
    """The mean of the products' surface."""
    wetness: float
    """Relative to all months; 1 for what is not an amount."""


@dataclass(frozen=True)
class Calibration:
    """The parameters that all months share."""

    sds: np.ndarray
    """As `_TYPICAL_SDS`."""
    length: float
    """Of the field, km."""
    exponent: float
    """Of wetness, in the standard deviations."""
    means: np.ndarray
    """An offset and a share of the month's level, the slope, and the share of the pattern."""
    doubts: np.ndarray
    """The covariance of `means`."""

    def scale(self, month: Month) -> float:
        """Of a month's field and noise."""
        return float(month.wetness**self.exponent)

    def loadings(self, month: Month) -> np.ndarray:
        """From `means` to a month's level, slope and share of the pattern."""
        return np.array([[1, month.level, 0, 0], [0, 0, self.scale(month), 0], [0, 0, 0, 1]])

    def trend_covariance(self, month: Month) -> np.ndarray:
        """Of those three."""
        loadings, scale = self.loadings(month), self.scale(month)
        return np.diag((self.sds[:3] * [scale, scale, 1]) ** 2) + loadings @ self.doubts @ loadings.T


def calibrate(
    departures: np.ndarray, trends: np.ndarray, months: list[Month], places: np.ndarray
) -> Calibration:
    """The posterior mode, from ``(month, gauge)`` departures, their three `trends`, and positions in km."""
    random, samples = np.random.default_rng(0), []
    reported = np.flatnonzero(np.isfinite(departures).any(axis=1))
    for t in random.permutation(reported)[:_MOST_MONTHS]:
        rows = _sample(np.flatnonzero(np.isfinite(departures[t])), places, random)
        distances = np.linalg.norm(places[rows, None] - places[rows], axis=2)
        samples.append((months[t], departures[t, rows], trends[t, rows], distances))
    extent = max(float(np.linalg.norm(places.std(axis=0))), 10.0)
    centre = np.append(np.log([*_TYPICAL_SDS, extent]), 0.6)
    widths = np.array([1, 1, 0.5, 1.5, 1.5, 1, 0.3])

    def solved(x: np.ndarray) -> tuple[Calibration, float]:
        """With the `means` that suit these variances, and twice the negative log posterior."""
        trial = Calibration(np.exp(x[:5]), float(np.exp(x[5])), float(x[6]), np.zeros(4), np.zeros((4, 4)))
        cost, whitened = float(np.sum(((x - centre) / widths) ** 2)), []
        for month, values, trend, distances in samples:
            field = trial.sds[3] ** 2 * np.exp(-distances / trial.length) + trial.sds[4] ** 2 * np.eye(
                values.size
            )
            covariance = trial.scale(month) ** 2 * field + trend @ trial.trend_covariance(month) @ trend.T
            root = np.linalg.cholesky(covariance)
            columns = np.column_stack([trend @ trial.loadings(month), values])
            whitened.append(linalg.solve_triangular(root, columns, lower=True, check_finite=False))
            cost += 2 * np.log(np.diag(root)).sum()
        stacked = np.concatenate(whitened)
        information = stacked[:, :-1].T @ stacked[:, :-1] + np.diag(_MEAN_SDS**-2)
        means = np.linalg.solve(information, stacked[:, :-1].T @ stacked[:, -1])
        cost += np.linalg.slogdet(information)[1] + np.sum((means / _MEAN_SDS) ** 2)
        for one in whitened:  # Student's t, which is what integrating out the month's factor gives
            misfit = np.sum((one[:, -1] - one[:, :-1] @ means) ** 2)
            cost += (FACTOR_PRIOR + len(one)) * np.log1p(misfit / FACTOR_PRIOR)
        return replace(trial, means=means, doubts=np.linalg.inv(information)), cost

    bounds = np.column_stack([centre - 4 * widths, centre + 4 * widths])
    bounds[-1] = 0, 1  # errors grow no faster than the amounts
    options = {"ftol": 1e-6, "eps": 1e-5}
    return solved(optimize.minimize(lambda x: solved(x)[1], centre, bounds=bounds, options=options).x)[0]


def _sample(rows: np.ndarray, places: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Of many gauges, a cluster, which shows the noise, and others from all over, which show the trends."""
    if rows.size <= _MOST_GAUGES:
        return rows
    rows = rows[np.argsort(np.linalg.norm(places[rows] - places[random.choice(rows)], axis=1), kind="stable")]
    half = _MOST_GAUGES // 2
    return np.append(rows[:half], random.choice(rows[half:], half, replace=False))
