"""The local analyses, sixteen points at a time, and the search for gamma shapes."""

from typing import Any

import numpy as np

from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lane_math import exp
from gpep_dask.numerics.lane_solvers import factorise, solve_forward
from gpep_dask.numerics.lanes import LANES, absolute, fma, load, maximum, splat, sqrt, store, where

_LEAST_NOISE_SHARE = 2e-5
"""Of an observation's background variance. It keeps the matrix positive definite in single precision."""
_LEAST_NOISE = 1e-12
_NEGLIGIBLE = 1e-15
"""Smaller covariances would breed denormal numbers, which are slow."""

_INNOVATION, _NOISE = 0, 1
_UNEXPLAINED, _INVERSE_SCALE = 0, 1


@kernel
def solve_points(
    points: np.ndarray,
    anomalies: np.ndarray,
    parameters: np.ndarray,
    neighbours: np.ndarray,
    sites: np.ndarray,
    site_anomalies: np.ndarray,
    reports: np.ndarray,
    length: float,
    exponential: bool,
) -> np.ndarray:
    """The increment ``G S⁻¹ d`` and the drop in variance ``G S⁻¹ Gᵀ`` of each point (equations 19 and 20).

    `points` and `sites` are Earth-centred, in km. Anomalies are ``(place, member)``, scaled so that their
    products are covariances. `parameters` holds each point's unexplained variance, observation error
    variance and D; `reports` each site's innovation and error factor.
    """
    size, members = neighbours.shape[1], anomalies.shape[1]
    result = np.empty((len(points), 2))
    # Row `size` is the point itself, so the matrix's last row is G.
    offsets = np.zeros((size + 1, 3, LANES), np.float32)
    spreads = np.empty((size + 1, members, LANES), np.float32)
    matrix = np.empty((size + 1, size + 1, LANES), np.float32)
    observed = np.empty((2, size, LANES), np.float32)
    local, sums, units = np.empty((2, LANES), np.float32), np.empty((2, LANES), np.float32), np.empty(LANES)
    variances = (site_anomalies * site_anomalies).sum(axis=1)
    for first in range(0, len(points), LANES):
        for lane in range(LANES):
            point = min(first + lane, len(points) - 1)
            unexplained, noise = parameters[point, 0], parameters[point, 1]
            largest = unexplained + noise
            for site in neighbours[point]:
                largest = max(largest, variances[site])
            # In units of the largest variance, single precision serves any quantity.
            units[lane] = unit = np.sqrt(largest)
            local[_UNEXPLAINED, lane], local[_INVERSE_SCALE, lane] = (
                unexplained / largest,
                1 / parameters[point, 2],
            )
            for member in range(members):
                spreads[size, member, lane] = anomalies[point, member] / unit
            for row, site in enumerate(neighbours[point]):
                for axis in range(3):
                    offsets[row, axis, lane] = sites[site, axis] - points[point, axis]
                for member in range(members):
                    spreads[row, member, lane] = site_anomalies[site, member] / unit
                observed[_INNOVATION, row, lane] = reports[site, 0] / unit
                observed[_NOISE, row, lane] = noise * reports[site, 1] / largest
        _fill_covariances(matrix, offsets, spreads, local, length, exponential)
        _solve(matrix, observed, sums)
        for lane in range(min(LANES, len(points) - first)):
            result[first + lane, 0] = sums[0, lane] * units[lane]
            result[first + lane, 1] = sums[1, lane] * units[lane] ** 2
    return result


@kernel
def _fill_covariances(
    matrix: np.ndarray,
    offsets: np.ndarray,
    spreads: np.ndarray,
    local: np.ndarray,
    length: float,
    exponential: bool,
) -> None:
    """The lower triangle: localised ensemble covariance plus the scale matrix (equation 6)."""
    unexplained, inverse_scale = load(local, _UNEXPLAINED), load(local, _INVERSE_SCALE)
    decay = 0 - inverse_scale if exponential else -0.5 * inverse_scale * inverse_scale
    localisation = splat(-0.5 / length**2)
    for i in range(len(matrix)):
        for j in range(i + 1):
            squared = splat(0)
            for axis in range(3):
                step = load(offsets, i, axis) - load(offsets, j, axis)
                squared = fma(step, step, squared)
            value = unexplained * _correlation(decay * (sqrt(squared) if exponential else squared))
            if spreads.shape[1]:
                covariance = splat(0)
                for member in range(spreads.shape[1]):
                    covariance = fma(load(spreads, i, member), load(spreads, j, member), covariance)
                value = fma(covariance, _correlation(localisation * squared), value)
            store(where(absolute(value) > _NEGLIGIBLE, value, 0), matrix, i, j)


@kernel(forceinline=True)
def _correlation(exponent: Any) -> Any:
    return where(exponent > -30, exp(maximum(exponent, -30)), 0)


@kernel
def _solve(matrix: np.ndarray, observed: np.ndarray, sums: np.ndarray) -> None:
    size = len(matrix) - 1
    for i in range(size):
        variance = load(matrix, i, i)
        noise = maximum(load(observed, _NOISE, i), fma(variance, _LEAST_NOISE_SHARE, _LEAST_NOISE))
        store(variance + noise, matrix, i, i)
    # Factorising the point's row with the rest leaves inverse(L) @ G in it.
    factorise(matrix, size + 1, _LEAST_NOISE)
    solve_forward(matrix, size, observed[_INNOVATION])
    increment, explained = splat(0), splat(0)
    for i in range(size):
        gain = load(matrix, size, i)
        increment, explained = (
            fma(gain, load(observed, _INNOVATION, i), increment),
            fma(gain, gain, explained),
        )
    store(increment, sums, 0)
    store(explained, sums, 1)


@kernel(fastmath={"reassoc", "contract"})
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@kernel
def best_matches(samples: np.ndarray, curves: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """For each sample, the curve that fits best by least squares once scaled: its fractional row, and the scale.

    `curves` have unit length, were `norms` long before, and change smoothly from row to row.
    """
    result = np.empty((len(samples), 2))
    for index, sample in enumerate(samples):
        low, high = 0, len(curves) - 1
        while low < high:
            middle = (low + high) // 2
            if _dot(sample, curves[middle]) < _dot(sample, curves[middle + 1]):
                low = middle + 1
            else:
                high = middle
        row = min(max(low, 1), len(curves) - 2)
        before, here, after = (
            _dot(sample, curves[row - 1]),
            _dot(sample, curves[row]),
            _dot(sample, curves[row + 1]),
        )
        bend = before - 2 * here + after
        shift = min(max((before - after) / (2 * bend), -1.0), 1.0) if bend < 0 else float(low - row)
        before, here, after = before / norms[row - 1], here / norms[row], after / norms[row + 1]
        result[index, 0] = row + shift
        result[index, 1] = here + shift * (after - before) / 2 + shift**2 * (before - 2 * here + after) / 2
    return result
