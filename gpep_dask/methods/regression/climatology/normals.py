"""Each station's monthly normals for one common period, from records with gaps and of any length."""

from typing import NamedTuple

import numpy as np

from gpep_dask.methods.regression.climatology.priors import Prior
from gpep_dask.numerics.seasons import MONTHS, fill_months, months_apart
from gpep_dask.numerics.surroundings import Surroundings

_ROUNDS = 6
_DRIEST = 0.02  # the least that a ratio may be, which keeps logarithms and quotients finite
_NEXT_MONTH = 0.4  # how much the days of an adjacent month count


class Months(NamedTuple):
    """A record reduced to calendar months, as ``(station, month)``."""

    numbers: np.ndarray
    """Of the months, from the year 0."""
    means: np.ndarray
    days: np.ndarray
    """What each mean rests on; 0 where there is none."""
    lowest: np.ndarray
    highest: np.ndarray


class _Common(NamedTuple):
    """``values = means + pattern``, or their product, as nearly as the neighbours tell."""

    means: np.ndarray
    weights: np.ndarray
    pattern: np.ndarray
    """NaN where no neighbour has a value."""


def _common_means(values: np.ndarray, weights: np.ndarray, around: Surroundings, ratio: bool) -> _Common:
    """The means that stations would have without gaps, given how their neighbours fared in those."""
    values = np.where(weights > 0, values, 0).astype(float)
    sums, exposure = (weights * values).sum(axis=1), weights.sum(axis=1)
    means, importance = _quotient(sums, exposure), weights.max(axis=0)
    for _ in range(_ROUNDS):
        if ratio:
            pattern = _quotient(around.mean(values, weights), around.mean(means[:, None], weights), np.nan)
        else:
            pattern = around.mean(values - means[:, None], weights)
        known = np.isfinite(pattern) * importance
        usual = _quotient(np.nansum(known * pattern, axis=1), known.sum(axis=1))[:, None]
        if ratio:
            pattern = _DRIEST + (1 - _DRIEST) * _quotient(pattern, usual, np.nan)
            exposure = (weights * np.nan_to_num(pattern, nan=1)).sum(axis=1)
            means = _quotient(sums, exposure)
        else:
            pattern = pattern - usual
            means = _quotient(sums - np.nansum(weights * pattern, axis=1), exposure)
    return _Common(means, exposure, pattern)


def _quotient(numerator: np.ndarray, denominator: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(denominator > 0, numerator / denominator, otherwise)


def reduce_months(
    values: np.ndarray, months: np.ndarray, days: np.ndarray, positions: np.ndarray, ratio: bool
) -> Months:
    """From reports ``(step, station)`` and each step's month number and length in days."""
    around, numbers, columns = Surroundings(positions, 2), np.unique(months), []
    for number in numbers:
        part = values[months == number].T
        common = _common_means(part, np.isfinite(part) * days[months == number].astype(float), around, ratio)
        columns.append(
            [common.means, common.weights, np.fmin.reduce(part, axis=1), np.fmax.reduce(part, axis=1)]
        )
    return Months(numbers, *np.array(columns, np.float32).transpose(1, 2, 0))


def join_months(parts: list[tuple[np.ndarray, Months]], stations: int) -> Months:
    """One table from parts, each with the rows that its stations take. Overlaps are averaged."""
    numbers = np.unique(np.concatenate([part.numbers for _, part in parts]))
    sums, days = np.zeros((2, stations, numbers.size), np.float32)
    lowest, highest = np.full((2, stations, numbers.size), np.nan, np.float32)
    for rows, part in parts:
        cells = np.ix_(rows, np.searchsorted(numbers, part.numbers))
        np.add.at(sums, cells, part.means * part.days)
        np.add.at(days, cells, part.days)
        np.fmin.at(lowest, cells, part.lowest)
        np.fmax.at(highest, cells, part.highest)
    return Months(numbers, _quotient(sums, days), days, lowest, highest)


def records(table: Months) -> np.ndarray:
    """``(lowest or highest, station, calendar month)``; NaN where there was no report."""
    result = np.full((2, len(table.means), MONTHS), np.nan)
    for month in np.unique(table.numbers % MONTHS):
        years = table.numbers % MONTHS == month
        result[0, :, month] = np.fmin.reduce(table.lowest[:, years], axis=1)
        result[1, :, month] = np.fmax.reduce(table.highest[:, years], axis=1)
    return result


def station_normals(
    table: Months, positions: np.ndarray, expected: np.ndarray, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """Normals ``(station, month)``, as logarithms for a ratio, and the days that each station's rest on.

    Short records are drawn towards their neighbours', allowing for the `expected` differences between
    stations, which are on the scale of the result. Months without reports follow the nearest that have some.
    """
    means, days = np.zeros((2, len(positions), MONTHS))
    near = Surroundings(positions, 2)
    for month in np.unique(table.numbers % MONTHS):
        years = table.numbers % MONTHS == month
        means[:, month], days[:, month], _ = _common_means(
            table.means[:, years], table.days[:, years].astype(float), near, prior.ratio
        )
    around = Surroundings(positions, 0.5)
    if prior.ratio:
        normals = np.log(_shrunk_ratios(means / np.exp(expected), days, around, prior))
    else:
        normals = _shrunk_differences(means - expected, days, around, prior)
    covered = (days > 0) | np.isfinite(around.mean(means, days))
    normals = fill_months(np.where(covered, normals, np.nan)) + expected
    total = days.sum(axis=1)
    return np.where(total[:, None] > 0, normals, np.nan), total


def _levels(common: _Common, around: Surroundings, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each station's neighbours, and its own drawn towards that."""
    means, days = common.means[:, None], common.weights[:, None]
    overall = _quotient((means * days).sum(), days.sum())
    nearby = around.mean(means, days)
    nearby = np.where(np.isnan(nearby), overall, nearby)
    if prior.ratio:  # after a few days the neighbours may all be dry
        longest = days.max()
        nearby = (longest * nearby + prior.site_days * overall) / (longest + prior.site_days) + 1e-9
    return nearby, (days * means + prior.site_days * nearby) / (days + prior.site_days)


def _pooled(values: np.ndarray) -> np.ndarray:
    apart = months_apart(np.arange(MONTHS), np.arange(MONTHS))
    return values @ np.where(apart == 1, _NEXT_MONTH, apart == 0)


def _shrunk_differences(
    means: np.ndarray, days: np.ndarray, around: Surroundings, prior: Prior
) -> np.ndarray:
    common = _common_means(means, days, around, False)
    cycle = np.nan_to_num(common.pattern)
    own = _pooled(days * (means - common.means[:, None] - cycle)) / (_pooled(days) + prior.season_days)
    return _levels(common, around, prior)[1] + cycle + own


def _shrunk_ratios(means: np.ndarray, days: np.ndarray, around: Surroundings, prior: Prior) -> np.ndarray:
    common = _common_means(means, days, around, True)
    cycle, annual = np.nan_to_num(common.pattern, nan=1), common.means[:, None]
    shares = _quotient(means, annual + 0 * means, 1.0)
    own = (_pooled(days * shares) + prior.season_days) / (_pooled(days * cycle) + prior.season_days)
    nearby, level = _levels(common, around, prior)
    return cycle * np.maximum(level * own, _DRIEST * nearby)
