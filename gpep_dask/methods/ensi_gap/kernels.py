"""The local analyses.

A point's matrix is kept as ``(block of rows, column, row in the block)``: it fits in the processor's cache,
and one vector instruction works on a block. Below the observations come two more rows, the point's own
covariances G and the innovations d, so that the Cholesky factorisation also solves for both.
"""

from typing import Any

import numpy as np

from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lane_math import unbounded_exp
from gpep_dask.numerics.lanes import LANES, absolute, fma, load, maximum, splat, sqrt, store, where

_PANEL = 4
"""Columns that are factorised together. Independent dummy observations fill the last panel."""
_LEAST_NOISE_SHARE = 2e-5
"""Of an observation's background variance. It keeps the matrix positive definite in single precision."""
_LEAST_NOISE = 1e-12
_NEGLIGIBLE = 1e-15
"""Smaller covariances would breed denormal numbers, which are slow."""
_FAR_KM = 1e9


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
    variance and D; `reports` each site's innovation, error factor and ensemble variance.
    """
    count, members = neighbours.shape[1], anomalies.shape[1]
    size = -(-count // _PANEL) * _PANEL
    blocks, (last, own) = size // LANES + 1, divmod(size, LANES)
    matrix, spreads, offsets = _vectors(blocks, size), _vectors(blocks, members), _vectors(blocks, 3)
    exponents = _vectors(2, size)
    for row in range(count, size):
        offsets[row // LANES, 0, row % LANES] = _FAR_KM * row
    result = np.zeros((len(points), 2))
    for point in range(len(neighbours)):
        near = neighbours[point]
        unexplained, noise, scale = parameters[point]
        # In units of the largest variance, single precision serves any quantity.
        largest = unexplained + noise
        for site in near:
            largest = max(largest, reports[site, 2])
        shrink = 1 / np.sqrt(largest)
        for member in range(members):
            spreads[last, member, own] = anomalies[point, member] * shrink
        for row in range(count):
            site, block, lane = np.uint64(near[row]), np.uint64(row // LANES), np.uint64(row % LANES)
            for axis in range(3):
                offsets[block, axis, lane] = sites[site, axis] - points[point, axis]
            for member in range(members):
                spreads[block, member, lane] = site_anomalies[site, member] * shrink
        _fill_covariances(
            matrix, exponents, offsets, spreads, unexplained / largest, scale, length, exponential
        )
        for row in range(size):
            innovation, error = (
                (reports[near[row], 0], noise * reports[near[row], 1]) if row < count else (0, largest)
            )
            variance = matrix[row // LANES, row, row % LANES]
            variance += max(error * shrink * shrink, variance * _LEAST_NOISE_SHARE + _LEAST_NOISE)
            matrix[row // LANES, row, row % LANES], matrix[last, row, own + 1] = variance, innovation * shrink
        _factorise(matrix)
        increment = drop = 0.0
        for column in range(count):
            gain = np.float64(matrix[last, column, own])
            increment += gain * matrix[last, column, own + 1]
            drop += gain * gain
        result[point, 0], result[point, 1] = increment / shrink, drop * largest
    return result


@kernel
def _vectors(rows: int, columns: int) -> np.ndarray:
    """Zeros whose vectors each lie in one cache line."""
    space = np.zeros((rows * columns + 1) * LANES, np.float32)
    first = -np.int64(space.ctypes.data // 4) % LANES
    return space[first : first + rows * columns * LANES].reshape(rows, columns, LANES)


@kernel
def _fill_covariances(
    matrix: np.ndarray,
    exponents: np.ndarray,
    offsets: np.ndarray,
    spreads: np.ndarray,
    unexplained: float,
    scale: float,
    length: float,
    exponential: bool,
) -> None:
    """The scale matrix plus the localised ensemble covariance (equation 6), from the diagonal down."""
    decay, localisation = splat(-1 / scale if exponential else -0.5 / scale**2), splat(-0.5 / length**2)
    for block in range(len(matrix)):
        columns, members = min(matrix.shape[1], (block + 1) * LANES), spreads.shape[1]
        for first in range(0, columns, _PANEL):
            home, lane = divmod(first, LANES)
            a = b = c = d = splat(0)
            for member in range(members):
                a, b, c, d = _add_products(
                    load(spreads, block, member), spreads, home, member, lane, a, b, c, d
                )
            for step, value in enumerate((a, b, c, d)):
                store(value, matrix, block, first + step)
        # Short loops let the processor overlap the long exponentials of several columns.
        x, y, z = load(offsets, block, 0), load(offsets, block, 1), load(offsets, block, 2)
        for column in range(columns):
            row, place = np.uint64(column) // np.uint64(LANES), np.uint64(column) % np.uint64(LANES)
            dx, dy, dz = x - offsets[row, 0, place], y - offsets[row, 1, place], z - offsets[row, 2, place]
            squared = fma(dz, dz, fma(dy, dy, dx * dx))
            store(localisation * squared, exponents, 0, column)
            store(decay * (sqrt(squared) if exponential else squared), exponents, 1, column)
        for column in range(columns if members else 0):
            value = load(matrix, block, column) * _correlation(load(exponents, 0, column))
            store(value if unexplained > 0 else _flushed(value), matrix, block, column)
        for column in range(columns if unexplained > 0 else 0):
            value = fma(unexplained, _correlation(load(exponents, 1, column)), load(matrix, block, column))
            store(_flushed(value), matrix, block, column)


@kernel
def _factorise(matrix: np.ndarray) -> None:
    """Replace the lower triangle by its Cholesky factor."""
    for first in range(0, matrix.shape[1], _PANEL):
        home, lane = divmod(first, LANES)
        for block in range(home, len(matrix)):
            a = b = c = d = splat(0)
            for earlier in range(first):
                a, b, c, d = _add_products(
                    load(matrix, block, earlier), matrix, home, earlier, lane, a, b, c, d
                )
            for step, known in enumerate((a, b, c, d)):
                store(load(matrix, block, first + step) - known, matrix, block, first + step)
        for step in range(_PANEL):
            column = first + step
            inverse = splat(1 / np.sqrt(max(matrix[home, column, lane + step], _LEAST_NOISE)))
            for block in range(home, len(matrix)):
                value = _flushed(load(matrix, block, column) * inverse)
                store(value, matrix, block, column)
                for later in range(step + 1, _PANEL):
                    rest = fma(value, -matrix[home, column, lane + later], load(matrix, block, first + later))
                    store(rest, matrix, block, first + later)


@kernel(forceinline=True)
def _add_products(
    vector: Any, table: np.ndarray, block: int, column: int, lane: int, a: Any, b: Any, c: Any, d: Any
) -> tuple[Any, Any, Any, Any]:
    """Add `vector` times each of four consecutive entries of `table` to a sum of its own."""
    # Unsigned indices spare the check for negative ones.
    i, j, k = np.uint64(block), np.uint64(column), np.uint64(lane)
    return (
        fma(vector, table[i, j, k], a),
        fma(vector, table[i, j, k + np.uint64(1)], b),
        fma(vector, table[i, j, k + np.uint64(2)], c),
        fma(vector, table[i, j, k + np.uint64(3)], d),
    )


@kernel(forceinline=True)
def _correlation(exponent: Any) -> Any:
    """Never quite zero, but small enough to be flushed."""
    return unbounded_exp(maximum(exponent, -38))


@kernel(forceinline=True)
def _flushed(value: Any) -> Any:
    return where(absolute(value) > _NEGLIGIBLE, value, 0)
