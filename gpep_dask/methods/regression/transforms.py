"""Between physical values and the space in which errors are normal. Arrays are ``(site, step)``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import gammainccinv, ndtr, ndtri

from gpep_dask.methods.regression.settings import Ecdf, Variable
from gpep_dask.numerics.sphere import nearest, unit_vectors

ECDF_SCORES = np.linspace(-4.0, 4.0, 161)
"""The normal scores at which quantiles are tabulated."""

_FEWEST_VALUES = 10
_TABLES_BLENDED = 4


class Transform(Protocol):
    """A monotonic map and its inverse."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        """To model space."""
        ...

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        """To physical units."""
        ...

    def scaled(self, scores: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The scores of `factor` times the values."""
        ...


class Identity:
    """No transform."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The values themselves."""
        return values

    inverse = forward

    def scaled(self, scores: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Their product."""
        return scores * factor


@dataclass(frozen=True)
class BoxCox:
    """``z = exponent * (x ** (1 / exponent) - 1)``, so that zero becomes ``-exponent``."""

    exponent: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Negative values count as zero."""
        amounts = np.maximum(values, 0)
        roots = np.sqrt(np.sqrt(amounts)) if self.exponent == 4 else amounts ** (1 / self.exponent)
        return self.exponent * (roots - 1)

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        """Scores below that of zero give zero."""
        roots = np.maximum(scores / self.exponent + 1, 0)
        return np.square(np.square(roots)) if self.exponent == 4 else roots**self.exponent

    def scaled(self, scores: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Linear in the scores, also below that of zero."""
        return (scores + self.exponent) * (self.forward(factor) / self.exponent + 1) - self.exponent


@dataclass(frozen=True)
class NormalScores:
    """The empirical transform, for some sites and steps."""

    settings: Ecdf
    tables: np.ndarray
    """From `ecdf_tables`."""
    table_positions: np.ndarray
    positions: np.ndarray
    months: np.ndarray
    """From 0, of each step."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Scores; zero gets `dry_score`."""
        scores = np.full_like(values, np.nan)
        for month in np.unique(self.months):
            steps, tables = np.flatnonzero(self.months == month), self._quantiles(0, month)
            if len(tables) == 1:
                scores[:, steps] = np.interp(values[:, steps], tables[0], ECDF_SCORES)
            else:
                scores[:, steps] = [
                    np.interp(row[steps], x, ECDF_SCORES) for row, x in zip(values, tables, strict=True)
                ]
        return np.where(values <= 0, self.settings.dry_score, np.maximum(scores, self.settings.dry_score))

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        """Values, zero at and below `dry_score`."""
        values = np.full_like(scores, np.nan)
        last = ECDF_SCORES.size - 1
        for month in np.unique(self.months):
            steps, tables = np.flatnonzero(self.months == month), self._quantiles(1, month)
            place = np.clip((scores[:, steps] - ECDF_SCORES[0]) / (ECDF_SCORES[1] - ECDF_SCORES[0]), 0, last)
            below = np.minimum(np.nan_to_num(place).astype(int), last - 1)
            low, high = (np.take_along_axis(tables, index, axis=1) for index in (below, below + 1))
            values[:, steps] = low + (place - below) * (high - low)
        return np.where((values < self.settings.smallest) | (scores <= self.settings.dry_score), 0, values)

    def scaled(self, scores: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """By way of the values."""
        values = self.inverse(scores)
        return scores + self.forward(values * factor) - self.forward(values)

    def _quantiles(self, direction: int, month: int) -> np.ndarray:
        """One row if pooled; else, for each site, the nearest stations' by inverse squared distance."""
        tables = self.tables[direction, :, month]
        if len(tables) == 1:
            return tables
        stations, distances = nearest(self.table_positions, self.positions, _TABLES_BLENDED)
        weights = 1 / np.maximum(distances, 1e-4) ** 2
        return np.einsum("sk,skq->sq", weights / weights.sum(axis=1, keepdims=True), tables[stations])


def transform_of(
    name: str, variable: Variable, parameters: Mapping[Any, Any], positions: np.ndarray, months: np.ndarray
) -> Transform:
    """A variable's transform at some positions and steps, given the fit's parameters."""
    if variable.transform != "ecdf":
        return BoxCox(variable.exponent) if variable.transform == "boxcox" else Identity()
    stations = (
        np.empty(0) if variable.ecdf.pooled else unit_vectors(parameters["ecdf_lat"], parameters["ecdf_lon"])
    )
    return NormalScores(variable.ecdf, np.asarray(parameters[f"{name}_ecdf"]), stations, positions, months)


def ecdf_tables(values: np.ndarray, months: np.ndarray, settings: Ecdf) -> np.ndarray:
    """Quantiles of the positive values at `ECDF_SCORES`, as ``(forward or inverse, station, month, score)``.

    A month with too few positive values uses the station's whole year, or failing that all stations'.
    """
    everything = values[values > 0]
    network_table = _table(everything if everything.size else np.ones(1), settings)
    groups = [values] if settings.pooled else list(values[:, None])
    tables = np.empty((2, len(groups), 12, ECDF_SCORES.size), np.float32)
    for row, group in enumerate(groups):
        year = group[group > 0]
        fallback = _table(year, settings) if year.size >= _FEWEST_VALUES else network_table
        for month in range(12):
            wet = group[(group > 0) & (months == month)]
            tables[:, row, month] = _table(wet, settings) if wet.size >= _FEWEST_VALUES else fallback
    return tables


def _table(wet: np.ndarray, settings: Ecdf) -> np.ndarray:
    levels, counts = np.unique(wet.astype(float), return_counts=True)
    scores = ndtri((np.cumsum(counts) - (counts - 1) / 2) / (wet.size + 1))
    scores = np.append(min(settings.dry_score, scores[0] - 0.1), scores)
    levels = np.append(0.0, levels)
    # Beyond the record, continue the slope of its last unit of score.
    slope = levels[-1] - np.interp(scores[-1] - 1, scores, levels)
    empirical = np.interp(ECDF_SCORES, scores, levels) + slope * np.maximum(ECDF_SCORES - scores[-1], 0)
    if settings.inverse == "interpolate" or levels.size < 3:
        return np.stack([empirical, empirical])
    from scipy.stats import gamma  # slow to import, and every worker imports this module

    shape, _, scale = gamma.fit(wet.astype(float), floc=0)
    return np.stack([empirical, scale * gammainccinv(shape, ndtr(-ECDF_SCORES))])
