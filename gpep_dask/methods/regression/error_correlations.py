"""Correlations of the errors at withheld stations, which are what members must reproduce.

Leave-one-out errors of two close stations are anticorrelated, because each is in the other's fit, whereas
the errors at two close cells agree. Distances are therefore judged only by pairs withheld together.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from gpep_dask.methods.regression.sites import Estimate
from gpep_dask.numerics.correlations import pair_distances

_LONGEST_LAG = 7


class Scores(NamedTuple):
    """The random-field values that would have produced the observations, as ``(station, step)``."""

    values: np.ndarray
    """0 where missing. Where no event occurred, the expected value."""
    information: np.ndarray
    """Their variance. To first order ``E[a * b]`` is the correlation times both informations."""
    lasting: np.ndarray
    """The share of each that the estimator already takes to be constant in time."""


def standardise(estimate: Estimate, observed: np.ndarray, events: np.ndarray | None) -> Scores:
    """Scores of model-space observations; `events` only where members are zero without an event."""
    with np.errstate(all="ignore"):
        values = np.clip((observed - estimate.mu) / estimate.sigma, -4, 4).astype(float)
    information = np.ones_like(values)
    if events is not None and estimate.poe is not None:
        poe = np.clip(estimate.poe.astype(float), 1e-3, 1 - 1e-3)
        edge = ndtri(1 - poe)
        density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
        values = np.where(events > 0, -ndtri(poe * ndtr(-values)), -density / (1 - poe)) + 0 * observed
        information = poe + edge * density + density**2 / (1 - poe)
    known = np.isfinite(values)
    values, information = np.where(known, np.clip(values, -4, 4), 0), np.where(known, information, 0)
    lasting = np.nan_to_num(estimate.further.get("_lasting_share", np.zeros_like(values)))
    return Scores(values * np.sqrt(_ratio(information.sum(), (values**2).sum())), information, lasting)


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 1e-9 else 0.0


def cross_correlation(a: Scores, b: Scores) -> float:
    """Between two variables at one place and step."""
    return float(
        np.clip(_ratio(np.sum(a.values * b.values), np.sum(a.information * b.information)), -0.95, 0.95)
    )


def temporal_structure(scores: Scores, steps: np.ndarray) -> tuple[float, float]:
    """Beyond `Scores.lasting`: the share that stays with a place, and the lag-1 correlation of the rest."""
    fields = [
        scores.values,
        *(scores.information * np.sqrt(one) for one in (scores.lasting, 1 - scores.lasting)),
    ]
    by_lag = np.zeros((3, _LONGEST_LAG + 1))
    for lag in range(_LONGEST_LAG + 1):
        _, early, late = np.intersect1d(steps + lag, steps, return_indices=True)
        by_lag[:, lag] = [np.sum(field[:, early] * field[:, late]) for field in fields]
    distant = [
        np.sum(field.sum(axis=1) ** 2) - near[0] - 2 * near[1:].sum()
        for field, near in zip(fields, by_lag, strict=True)
    ]
    persistence = float(np.clip(_ratio(distant[0] - distant[1], distant[2]), 0, 0.95))
    products, weights = by_lag[0] - by_lag[1], by_lag[2]
    # Match the variance of a total over a few steps, in which each lag counts this often.
    lags = np.arange(1, _LONGEST_LAG + 1)
    counts = _LONGEST_LAG + 1 - lags
    candidates = np.linspace(-0.3, 0.99, 130)
    modelled = (persistence + (1 - persistence) * candidates[:, None] ** lags) @ (counts * weights[1:])
    lag1 = candidates[np.argmin(np.abs(modelled - counts @ products[1:]))] if weights[1:].any() else 0.0
    return persistence, float(lag1)


def quiet_lag1(scores: Scores, steps: np.ndarray) -> float:
    """The lag-1 correlation that matches the median change from step to step, rather than the mean square.

    A snowpack's error jumps in a storm and stays between storms. Spread over all days, the jumps would
    make snow vanish on cold ones.
    """
    _, early, late = np.intersect1d(steps + 1, steps, return_indices=True)
    certain = np.minimum(scores.information[:, early], scores.information[:, late]) > 0.9
    changes = np.abs(scores.values[:, late] - scores.values[:, early])[certain]
    return float(1 - np.square(np.median(changes) / ndtri(0.75)) / 2) if changes.size else 0.0


def among(groups: list[tuple[np.ndarray, Scores]], stations: np.ndarray) -> list[tuple[np.ndarray, Scores]]:
    """The groups' members that are among some sorted `stations`, numbered by their place there."""
    kept = [np.isin(group, stations) for group, _ in groups]
    return [
        (np.searchsorted(stations, group[rows]), Scores(*(field[rows] for field in scores)))
        for (group, scores), rows in zip(groups, kept, strict=True)
    ]


def spatial_structure(
    groups: list[tuple[np.ndarray, Scores]], positions: np.ndarray, local_spacings: float
) -> tuple[float, float, float]:
    """Length, local share and local length of `Covariance`, from groups of stations withheld together.

    The local length is so many times the spacing of the stations.
    """
    distances = pair_distances(positions)
    apart = np.where(distances > 0.01, distances, np.inf).min(axis=1)
    spacing = float(np.median(apart[np.isfinite(apart)])) if np.isfinite(apart).any() else 10.0
    edges = spacing * np.geomspace(0.1, 30, 40)
    products, weights, reach = np.zeros((3, edges.size + 1))
    for stations, scores in groups:
        pairs = np.triu_indices(stations.size, 1)
        between = distances[np.ix_(stations, stations)][pairs]
        product, weight = ((field @ field.T)[pairs] for field in scores[:2])
        for total, values in ((products, product), (weights, weight), (reach, weight * between)):
            total += np.bincount(np.searchsorted(edges, between), values, total.size)
    used = weights > 1e-9
    local_length = local_spacings * spacing
    if not used.any():
        return spacing, 0.0, local_length
    distance, correlation = reach[used] / weights[used], products[used] / weights[used]
    lengths, shares = spacing * np.geomspace(0.3, 20, 40)[:, None, None], np.linspace(0, 1, 41)[:, None]
    modelled = (1 - shares) * np.exp(-distance / lengths) + shares * np.exp(-distance / local_length)
    # Distant pairs are many but not independent: the root keeps them from drowning the near ones.
    misfit = (modelled - correlation) ** 2 @ np.sqrt(weights[used])
    best_length, best_share = np.unravel_index(np.argmin(misfit), misfit.shape)
    return float(lengths.flat[best_length]), float(shares.flat[best_share]), local_length
