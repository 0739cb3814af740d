"""Scores of what an average over all cases hides: seasons, heights and extremes."""

import numpy as np

from gpep_dask.numerics.seasons import SEASONS
from gpep_dask.verification.scores import coverage

EXTREME_LEVEL = 0.9995
EXTREME_VALUES = ("largest_member", "largest_observed", "smallest_member", "smallest_observed")

_THIRDS = ("low", "middle", "high")


def extreme_threshold(observed: list[np.ndarray]) -> float:
    """The `EXTREME_LEVEL` quantile of some blocks of observations."""
    values = np.concatenate([block[np.isfinite(block)] for block in observed])
    return float(np.quantile(values, EXTREME_LEVEL)) if values.size else np.nan


def tally_extremes(members: np.ndarray, observed: np.ndarray, threshold: float) -> np.ndarray:
    """For members and then observations: the cases above `threshold`, the largest value and the smallest."""
    scored = np.isfinite(observed) & np.isfinite(members).all(axis=0)
    return np.array(
        [
            [
                np.sum(values > threshold) / len(values),
                values.max(initial=-np.inf),
                values.min(initial=np.inf),
            ]
            for values in (members[:, scored], observed[None, scored])
        ]
    )


def extreme_scores(tallies: list[np.ndarray]) -> dict[str, float]:
    """How often members pass the threshold for each time that observations do, and `EXTREME_VALUES`."""
    above, largest, smallest = np.reshape(tallies, (-1, 2, 3)).T
    drawn, seen = above.sum(axis=1)
    values = np.append(largest.max(axis=1, initial=-np.inf), smallest.min(axis=1, initial=np.inf))
    return {
        "extreme_frequency_ratio": drawn / seen if seen else np.nan,
        **dict(zip(EXTREME_VALUES, np.where(np.isfinite(values), values, np.nan), strict=True)),
    }


def coverage_by_stratum(ranks: np.ndarray, months: np.ndarray, elevation: np.ndarray) -> dict[str, float]:
    """The 90 % coverage of ``(step, station)`` in each season and each third of the scored heights.

    `months` count from January.
    """
    seasons, thirds = (months + 1) % 12 // 3, np.full(elevation.size, -1)
    placed = np.isfinite(elevation) & np.isfinite(ranks).any(axis=0)
    if placed.any():
        thirds[placed] = np.digitize(elevation[placed], np.quantile(elevation[placed], [1 / 3, 2 / 3]))
    return {
        **{
            f"coverage_90_{name.lower()}": coverage(ranks[seasons == i], 0.9)
            for i, name in enumerate(SEASONS)
        },
        **{f"coverage_90_{name}": coverage(ranks[:, thirds == i], 0.9) for i, name in enumerate(_THIRDS)},
    }
