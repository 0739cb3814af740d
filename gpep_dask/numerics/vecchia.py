"""Gaussian fields on any set of points, each point conditioned on its nearest earlier ones (Vecchia 1988)."""

from dataclasses import dataclass

import numpy as np

from gpep_dask.numerics.ancestry import NEIGHBOURS, Ancestry
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.hashing import scramble
from gpep_dask.numerics.lane_math import exp, normal_quantile
from gpep_dask.numerics.lanes import (
    LANES,
    any_lane,
    fma,
    load,
    maximum,
    padded,
    splat,
    sqrt,
    store,
    to_lanes,
    where,
)
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.sphere import EARTH_RADIUS_KM

_JITTER = 1e-5  # keeps coincident points solvable in float32


@dataclass(frozen=True)
class Covariance:
    """``(1 - local_share) * exp(-d / length) + local_share * exp(-d / local_length)``, d in km."""

    length: float
    local_share: float = 0.0
    local_length: float = 1.0
    regions: tuple[tuple[float, ...], ...] = ()
    """A row of `Regions.table` each, and then the region's departures: the logarithm of a factor on
    `length`, an addition to `local_share`, and the logarithm of a factor on `local_length`."""

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The three parameters as ``(parameter, point)``."""
        departures = np.zeros((3, len(positions)))
        if self.regions:
            table = np.array(self.regions)
            departures = (Regions(table[:, :-3]).weights(positions) @ table[:, -3:]).T
        share = np.clip(self.local_share + departures[1], 0, 1)
        return np.array(
            [self.length * np.exp(departures[0]), share, self.local_length * np.exp(departures[2])]
        )


def conditional_weights(ancestry: Ancestry, covariance: Covariance) -> np.ndarray:
    """Each point's weights on its parents and, last, on its own noise."""
    weights = np.zeros((padded(len(ancestry.keys)), NEIGHBOURS + 1), np.float32)
    length, share, local_length = covariance.at(ancestry.positions)
    terms = to_lanes(np.array([1 - share, -1 / length, share, -1 / local_length]), fill=0)
    _solve(ancestry.positions * EARTH_RADIUS_KM, ancestry.parents, terms, weights)
    return weights


@kernel
def _solve(positions: np.ndarray, parents: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> None:
    """Factor the covariance of parents and point, one point per lane. Its last row gives the weights.

    `terms` are the share and the rate of decay of each of the two exponentials, at each point.
    """
    size = NEIGHBOURS + 1
    offsets = np.zeros((4, size, LANES), np.float32)  # x, y, z and whether the parent exists
    factor = np.zeros((size, size, LANES), np.float32)
    for first in range(0, len(parents), LANES):
        for lane in range(LANES):
            point = min(first + lane, len(parents) - 1)
            offsets[3, NEIGHBOURS, lane] = 1
            for k in range(NEIGHBOURS):
                offsets[3, k, lane] = parents[point, k] >= 0
                for axis in range(3):
                    offsets[axis, k, lane] = positions[parents[point, k], axis] - positions[point, axis]
        share, rate = load(terms, 0, first), load(terms, 1, first)
        local_share, local_rate = load(terms, 2, first), load(terms, 3, first)
        for i in range(size):
            for j in range(i):
                squared = splat(0)
                for axis in range(3):
                    apart = load(offsets, axis, i) - load(offsets, axis, j)
                    squared = fma(apart, apart, squared)
                distance = sqrt(squared)
                value = share * exp(distance * rate)
                if any_lane(local_share > 0):
                    value = fma(exp(distance * local_rate), local_share, value)
                value *= load(offsets, 3, i) * load(offsets, 3, j) * (1 - _JITTER)
                for k in range(j):
                    value -= load(factor, i, k) * load(factor, j, k)
                value /= load(factor, j, j)
                store(where(value * value > 1e-24, value, 0), factor, i, j)  # denormals are slow
            rest = splat(1)
            for k in range(i):
                rest -= load(factor, i, k) * load(factor, i, k)
            store(sqrt(maximum(rest, _JITTER)), factor, i, i)
        for i in range(NEIGHBOURS - 1, -1, -1):
            value = load(factor, NEIGHBOURS, i)
            for k in range(i + 1, NEIGHBOURS):
                value -= load(factor, k, i) * load(factor, NEIGHBOURS, k)
            store(value / load(factor, i, i), factor, NEIGHBOURS, i)
        for lane in range(LANES):
            for k in range(size):
                weights[first + lane, k] = factor[NEIGHBOURS, k, lane]


def simulate(ancestry: Ancestry, weights: np.ndarray, field_keys: np.ndarray) -> np.ndarray:
    """One independent field per key at the wanted points, as ``(field, point)`` padded to whole vectors."""
    fields = np.zeros((field_keys.size, padded(ancestry.wanted.size)), np.float32)
    work = np.zeros((len(ancestry.keys) + 1, LANES), np.float32)  # absent parents read the first row
    for first in range(0, field_keys.size, LANES):
        batch = slice(first, first + LANES)
        _draw_noise(ancestry.keys, np.resize(field_keys[batch], LANES), work)
        _condition(ancestry.parents, weights, work)
        _gather(work, ancestry.wanted, fields[batch])
    return fields


@kernel
def _draw_noise(keys: np.ndarray, field_keys: np.ndarray, work: np.ndarray) -> None:
    for point in range(keys.size):
        key = keys[point]
        for lane in range(LANES):
            work[point + 1, lane] = np.int32(scramble(key + field_keys[lane]) >> np.uint64(41))
    for row in range(1, len(work)):
        store(normal_quantile((load(work, row) + 0.5) * 2.0**-23), work, row)


@kernel
def _condition(parents: np.ndarray, weights: np.ndarray, work: np.ndarray) -> None:
    for point in range(len(parents)):
        even, odd = load(work, point + 1) * weights[point, NEIGHBOURS], splat(0)
        for k in range(0, NEIGHBOURS, 2):
            even = fma(load(work, parents[point, k] + 1), weights[point, k], even)
            odd = fma(load(work, parents[point, k + 1] + 1), weights[point, k + 1], odd)
        store(even + odd, work, point + 1)


@kernel
def _gather(work: np.ndarray, rows: np.ndarray, fields: np.ndarray) -> None:
    for point in range(rows.size):
        row = np.uint64(rows[point] + 1)
        for field in range(len(fields)):
            fields[field, point] = work[row, field]
