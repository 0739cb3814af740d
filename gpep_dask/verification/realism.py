"""Scores of what an average over all cases hides: seasons, heights and extremes."""

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from gpep_dask.numerics.seasons import SEASONS, in_seasons
from gpep_dask.verification.scores import is_covered

EXTREME_LEVEL = 0.9995
"""Of daily values, one in five and a half years at a station lies above this quantile."""
EXTREME_VALUES = ("largest_member", "largest_observed", "smallest_member", "smallest_observed")

_THIRDS = ("low", "middle", "high")


def extreme_threshold(observed: da.Array) -> Delayed:
    """The `EXTREME_LEVEL` quantile of a series of observations, from only the largest of each block."""
    kept = min(int((1 - EXTREME_LEVEL) * observed.size) + 2, observed.size)
    largest = da.where(da.isfinite(observed), observed, -np.inf).topk(kept, axis=0)
    return dask.delayed(_quantile_from_top, pure=True)(largest, da.isfinite(observed).sum())


def _quantile_from_top(largest: np.ndarray, count: int) -> float:
    if not count:
        return np.nan
    known = largest[:count]
    return float(np.interp((1 - EXTREME_LEVEL) * (count - 1), np.arange(known.size), known))


def tally_extremes(members: np.ndarray, observed: np.ndarray, threshold: float) -> np.ndarray:
    """For members and then observations: the cases above `threshold`, the largest value and the smallest."""
    scored = np.isfinite(observed) & np.isfinite(members).all(axis=0)
    rows = []
    for values in (members[:, scored], observed[None, scored]):
        above = np.sum(values > threshold) / len(values)  # for each member
        rows.append([above, values.max(initial=-np.inf), values.min(initial=np.inf)])
    return np.array(rows)


def extreme_scores(tallies: list[np.ndarray]) -> dict[str, float]:
    """How often members pass the threshold for each time that observations do, and `EXTREME_VALUES`."""
    above, largest, smallest = np.reshape(tallies, (-1, 2, 3)).T
    drawn, seen = above.sum(axis=1)
    values = np.append(largest.max(axis=1, initial=-np.inf), smallest.min(axis=1, initial=np.inf))
    return {
        "extreme_frequency_ratio": drawn / seen if seen else np.nan,
        **dict(zip(EXTREME_VALUES, np.where(np.isfinite(values), values, np.nan), strict=True)),
    }


def tally_coverage(ranks: np.ndarray, months: np.ndarray) -> np.ndarray:
    """``(2, season, station)``: the cases in the 90 % interval, and all. `months` count from January."""
    seasons = in_seasons(months).astype(float)
    return np.array([seasons @ is_covered(ranks, 0.9), seasons @ np.isfinite(ranks)])


def coverage_by_stratum(tallied: np.ndarray, elevation: np.ndarray) -> dict[str, float]:
    """From `tally_coverage`: the coverage in each season and each third of the scored heights."""
    thirds, placed = np.full(elevation.size, -1), np.isfinite(elevation) & tallied[1].any(axis=0)
    if placed.any():
        thirds[placed] = np.digitize(elevation[placed], np.quantile(elevation[placed], [1 / 3, 2 / 3]))
    strata = {name.lower(): tallied[:, i] for i, name in enumerate(SEASONS)}
    strata |= {name: tallied[..., thirds == i] for i, name in enumerate(_THIRDS)}
    return {
        f"coverage_90_{name}": float(covered.sum() / cases.sum()) if cases.any() else np.nan
        for name, (covered, cases) in strata.items()
    }
