"""Scoring members at withheld stations, block by block."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.lazy import in_one_task
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.numerics.steps import month_numbers
from gpep_dask.verification import realism, tallies
from gpep_dask.verification.summary import (
    CASE_FIELDS,
    STATION_FIELDS,
    STATION_SCORES,
    joined_rows,
    score_cases,
    score_stations,
    summary_row,
)

AREA_STATIONS, TOTAL_STEPS = 5, 8
"""Means of so many nearby stations and totals of so many steps show whether members are coherent."""
JOINT_SCORES = ("area_spread_error_ratio", "total_spread_error_ratio")

_SOURCE = "ensemble"
_CASES_PER_TASK = 1_000_000
_ADDED_AT_ONCE = 16  # tallies are added in a tree, so that they need not all wait in memory


class Fold(NamedTuple):
    """Some withheld stations. Both datasets have the same blocks of steps, and all stations in one."""

    held: np.ndarray
    observed: xr.Dataset
    members: xr.Dataset


class _Scored(NamedTuple):
    """One variable in one fold."""

    held: np.ndarray
    totals: dict[str, np.ndarray]
    extremes: list[np.ndarray]
    by_station: np.ndarray


def score_folds(
    folds: Sequence[Fold],
    thresholds: Mapping[str, float | None],
    places: xr.Dataset,
    steps: np.ndarray,
    seed: int,
) -> xr.Dataset:
    """The lazy validation dataset. `steps` number the folds' times."""
    scored = {}
    for name, threshold in thresholds.items():
        series = da.concatenate([one.observed[f"{name}_observed"].data.ravel() for one in folds])
        extreme = realism.extreme_threshold(series)
        scored[name] = [_score_fold(one, name, threshold, extreme, places, steps, seed) for one in folds]
    template = _summary({name: [] for name in thresholds}, thresholds, places)
    return in_one_task(_summary, template, scored, thresholds, places)


def _score_fold(
    fold: Fold,
    name: str,
    threshold: float | None,
    extreme: Any,
    places: xr.Dataset,
    steps: np.ndarray,
    seed: int,
) -> _Scored:
    observed = fold.observed[f"{name}_observed"].data
    months = month_numbers(fold.observed["time"].values) % 12
    positions = unit_vectors(places["lat"].values[fold.held], places["lon"].values[fold.held])
    areas = dask.delayed(nearest(positions, positions, AREA_STATIONS)[0], pure=True)
    blocks = (one.to_delayed(False).ravel() for one in (fold.members[name].data, observed))
    totals, extremes, fields, first = [], [], [], 0
    for number, (drawn, seen, length) in enumerate(zip(*blocks, observed.chunks[0], strict=True)):
        rows, first = slice(first, first + length), first + length
        key = key_of(seed, name, fold.held[0], number)
        cases, sums = dask.delayed(_score_block, nout=2, pure=True)(
            drawn, seen, threshold, steps[rows], months[rows], areas, key
        )
        totals.append(sums)
        extremes.append(dask.delayed(realism.tally_extremes, pure=True)(drawn, seen, extreme))
        fields.append(da.from_delayed(cases, (len(STATION_FIELDS), length, fold.held.size), np.float32))
    while len(totals) > 1:
        totals = [
            dask.delayed(tallies.added, pure=True)(totals[i : i + _ADDED_AT_ONCE])
            for i in range(0, len(totals), _ADDED_AT_ONCE)
        ]
    # A station's scores need its whole record, so the blocks of steps become blocks of stations.
    records = da.concatenate(fields, axis=1).rechunk((-1, -1, max(_CASES_PER_TASK // steps.size, 1)))
    by_station = [
        dask.delayed(_score_records, pure=True)(one, threshold) for one in records.to_delayed(False).ravel()
    ]
    return _Scored(fold.held, totals[0], extremes, dask.delayed(np.concatenate, pure=True)(by_station))


def _score_block(
    members: np.ndarray,
    observed: np.ndarray,
    threshold: float | None,
    steps: np.ndarray,
    months: np.ndarray,
    areas: np.ndarray,
    key: np.uint64,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The `STATION_FIELDS`, and a tally with the variance and squared error of area means and of totals."""
    cases = score_cases(members, observed, threshold, np.random.default_rng(key).random(observed.shape))
    # Runs of steps that overlap by half, without those that span a gap.
    starts = np.arange(0, steps.size - TOTAL_STEPS + 1, TOTAL_STEPS // 2)
    is_unbroken = steps[starts + TOTAL_STEPS - 1] - steps[starts] == TOTAL_STEPS - 1
    runs = starts[is_unbroken, None] + np.arange(TOTAL_STEPS)
    errors = np.where(np.isnan(cases["crps"]), np.nan, members - observed)
    joint = []
    for combined in (errors[:, :, areas].mean(axis=-1), errors[:, runs].sum(axis=2)):
        variance = combined.var(axis=0, ddof=min(1, len(members) - 1), dtype=float)
        # The mean of few members errs by their variance over their number, which is taken off.
        squared_error = combined.mean(axis=0) ** 2 - variance / len(members)
        joint.append([np.nansum(variance), np.nansum(squared_error)])
    further = {"joint": np.array(joint), "coverage": realism.tally_coverage(cases["rank"], months)}
    fields = np.array([cases[one] for one in STATION_FIELDS], np.float32)
    return fields, tallies.tally(cases, threshold) | further


def _score_records(fields: np.ndarray, threshold: float | None) -> np.ndarray:
    return score_stations(dict(zip(STATION_FIELDS, fields, strict=True)), threshold)


def _summary(
    scored: Mapping[str, list[_Scored]], thresholds: Mapping[str, float | None], places: xr.Dataset
) -> xr.Dataset:
    rows, count = {}, places.sizes["station"]
    # Sums start from the tally of no cases, so that without any fold this gives the template.
    nothing = dict.fromkeys(CASE_FIELDS, np.full((1, count), np.nan))
    for name, folds in scored.items():
        totals = tallies.tally(nothing, thresholds[name]) | {"joint": np.zeros((len(JOINT_SCORES), 2))}
        totals = tallies.added([totals, *(one.totals for one in folds)])
        by_station = np.full((count, len(STATION_SCORES)), np.nan)
        covered = realism.tally_coverage(nothing["rank"], np.zeros(1, int))
        for one in folds:
            by_station[one.held], covered[..., one.held] = one.by_station, one.totals["coverage"]
        with np.errstate(all="ignore"):
            variances, squared_errors = totals["joint"].T
            further = dict(zip(JOINT_SCORES, np.sqrt(variances / squared_errors), strict=True))
        further |= realism.coverage_by_stratum(covered, places["elev"].values)
        further |= realism.extreme_scores([tally for one in folds for tally in one.extremes])
        rows[name] = {_SOURCE: summary_row(totals, by_station, thresholds[name], further)}
    return joined_rows(rows, places)
