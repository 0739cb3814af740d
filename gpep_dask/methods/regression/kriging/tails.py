"""How far members can go. Each tail bends towards an end that lies beyond the region's record.

A normal tail, and still more its fourth power, passes any record several times over within a few million
draws. The stations' own records say how far another station's could lie beyond the greatest of them.
"""

import numpy as np

from gpep_dask.numerics.seasons import MONTHS, fill_months, months_apart

LOW, HIGH = range(2)
SIGNS = (-1.0, 1.0)
"""The lower tail is handled as the upper tail of the negated values."""

_IN_REGION = 0.1  # the least weight of a region at a station that counts as its own
_LEADING_SHARE = 0.25  # of the stations, whose records show the tail's scale


def learn_extremes(
    records: np.ndarray, normals: np.ndarray | None, weights: np.ndarray, scales: float
) -> np.ndarray:
    """``(side, term, region, month)``: the record of that month and those beside it, the margin beyond it,
    and the stations' most extreme normal. The first and last are times the side's sign.

    `records` are ``(side, station, month)``, and `weights` those of the regions at the stations. The
    margin is so many `scales`: mean excesses of the leading stations' records.
    """
    result = np.full((len(SIGNS), 3, weights.shape[1], MONTHS), np.nan)
    window = months_apart(np.arange(MONTHS), np.arange(MONTHS)) <= 1
    for side, region, month in np.ndindex(len(SIGNS), weights.shape[1], MONTHS):
        own = weights[:, region] >= _IN_REGION
        seen = np.fmax.reduce(SIGNS[side] * records[side, own][:, window[month]], axis=1)
        seen = np.sort(seen[np.isfinite(seen)])[::-1]
        if seen.size:
            leading = seen[: 1 + max(3, round(_LEADING_SHARE * seen.size))]
            scale = np.sum(leading - leading[-1]) / max(leading.size - 1, 1)
            normal = 0.0 if normals is None else np.fmax.reduce(SIGNS[side] * normals[own, month])
            result[side, :, region, month] = seen[0], scales * scale, normal
    return fill_months(result)


def tail_end(
    side: int,
    extremes: np.ndarray,
    reports: np.ndarray,
    station_weights: np.ndarray,
    target_weights: np.ndarray,
    months: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A tail's end, and the stations' most extreme normal, as ``(target, step)`` times the side's sign.

    `months` are the steps' `month_weights`. A report beyond the stored record moves the end at its step.
    """
    record, margin, normal = extremes[side] @ months
    for region, own in enumerate(station_weights.T >= _IN_REGION):
        record[region] = np.fmax(record[region], np.fmax.reduce(SIGNS[side] * reports[own], initial=np.nan))
    known = np.isfinite(record + margin)
    ends, normals, total = (
        target_weights.astype(np.float32) @ np.where(known, one, 0).astype(np.float32)
        for one in (record + margin, normal, 1.0)
    )
    with np.errstate(invalid="ignore"):
        return ends / total, normals / total


def bent(scores: np.ndarray, mu: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The scores up to half-way from `mu` to `high`; from there on, a hyperbola that approaches `high`."""
    room = (high - mu) / 2
    beyond = np.maximum(scores - mu - room, 0)
    return scores - beyond * beyond / (room + beyond + 1e-30)
