"""Ordinary kriging in a moving neighbourhood, sixteen steps at a time.

The covariance is ``exp(-sqrt((d / length)**2 + (dz / height)**2))`` plus a nugget, plus a random slope
on each predictor. A station's nugget grows without bound towards the edge of the neighbourhood, so it
enters and leaves with weight zero and maps have no edges (Rivoirard and Romary 2011).
"""

from typing import NamedTuple

import numpy as np

from gpep_dask.methods.regression.design import Predictors, fill_design
from gpep_dask.methods.regression.neighbourhoods import Neighbours, gather_weights, weight_space
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lane_math import Lanes, exp
from gpep_dask.numerics.lane_solvers import factorise, solve_backward, solve_forward
from gpep_dask.numerics.lanes import LANES, absolute, fma, load, maximum, minimum, splat, sqrt, store, where

KRIGED, NEAR_MEAN, BROAD_MEAN = range(3)
"""What is returned of each response: by the kriging weights, by their magnitudes, and near-evenly."""
VARIANCE, DISAGREEMENT, NEAR_ERROR, BROAD_ERROR, LARGEST = range(5)
"""What is returned once: the kriging variance, the first response's mean square about its estimate, the
mean squared standardised errors, and the last response's largest value."""

LENGTH, HEIGHT, NUGGET, FIRST_SLOPE = range(4)
"""The order of the covariance's parameters."""

_EDGE_NUGGET = 0.5
# Limits on a slope's terms, in standard deviations: float32 must still resolve the nugget.
_STEEPEST_RMS, _STEEPEST_TERM = 6.0, 30.0


class Model(NamedTuple):
    """The covariance, as the kernels read it."""

    stations: np.ndarray
    """``(site, 4)``: x, y, z and elevation in units of the two lengths, and likewise `targets`."""
    targets: np.ndarray
    nuggets: np.ndarray
    """Each station's."""
    nugget: float
    """A target's."""
    slopes: np.ndarray
    """The standard deviation of each predictor's slope."""
    factors: np.ndarray
    """``(target, parameter)``: local multipliers of length, height, nugget and each of `slopes`."""
    reach: np.ndarray
    """How far each predictor's local slope extrapolates, in standard deviations of the neighbours' values."""


@kernel
def _correlations(
    model: Model, cell: int, stations: np.ndarray, offsets: np.ndarray, table: np.ndarray
) -> None:
    """Between the candidates and, in the last row, from the target to each."""
    for k in range(stations.size):
        for axis in range(4):
            apart = model.stations[stations[k], axis] - model.targets[cell, axis]
            offsets[axis, k] = apart / model.factors[cell, HEIGHT if axis == 3 else LENGTH]
    for i in range(stations.size + 1):
        for first in range(0, i, LANES):
            squared = splat(0)
            for axis in range(4):
                between = load(offsets, axis, first) - (offsets[axis, i] if i < stations.size else 0)
                squared = fma(between, between, squared)
            store(exp(0 - minimum(sqrt(squared), 25.0)), table, i, first)


@kernel
def _bring_within_reach(design: np.ndarray, count: int, taper: np.ndarray, reaches: np.ndarray) -> None:
    """Move the target's predictors smoothly to within so many deviations of its neighbours' mean."""
    for j, reach in enumerate(reaches):
        if np.isinf(reach):
            continue
        total, sums, squares = splat(1e-30), splat(0), splat(0)
        for k in range(count):
            total += load(taper, k)
            sums = fma(load(taper, k), load(design, j, k), sums)
        mean = sums / total
        for k in range(count):
            apart = load(design, j, k) - mean
            squares = fma(load(taper, k) * apart, apart, squares)
        beyond = minimum(mean * mean / (reach * reach * squares / total + 1e-30), 1e15)
        shift = mean / sqrt(sqrt(fma(beyond, beyond, 1))) - mean
        for k in range(count):
            store(load(design, j, k) + shift, design, j, k)


@kernel
def _solve(
    model: Model,
    cell: int,
    stations: np.ndarray,
    table: np.ndarray,
    chosen: np.ndarray,
    count: int,
    taper: np.ndarray,
    design: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
    ones: np.ndarray,
) -> Lanes:
    """Fill in the kriging `weights`, and return the variance."""
    factors = model.factors[cell]
    _bring_within_reach(design, count, taper, model.reach)
    for j in range(len(design)):
        squares, total = splat(1e-30), splat(0)
        for k in range(count):
            squares = fma(load(taper, k) * load(design, j, k), load(design, j, k), squares)
            total += load(taper, k)
        slope = minimum(_STEEPEST_RMS * sqrt(total / squares), model.slopes[j] * factors[FIRST_SLOPE + j])
        for k in range(count):
            term = minimum(maximum(load(design, j, k) * slope, -_STEEPEST_TERM), _STEEPEST_TERM)
            store(where(squares == squares, term, 0), design, j, k)
    for i in range(count):
        nugget = model.nuggets[stations[chosen[i]]] * factors[NUGGET]
        for k in range(i + 1):
            value = splat(table[chosen[i], chosen[k]] if k < i else 1 + nugget)
            for j in range(len(design)):
                value = fma(load(design, j, i), load(design, j, k), value)
            store(value, matrix, i, k)
        edge = where(load(taper, i) > 1e-9, _EDGE_NUGGET / load(taper, i) - _EDGE_NUGGET, np.inf)
        store(load(matrix, i, i) + edge, matrix, i, i)
        store(table[stations.size, chosen[i]], weights, i)
        store(1, ones, i)
    factorise(matrix, count, 1e-4)
    solve_forward(matrix, count, weights)
    solve_forward(matrix, count, ones)
    explained, total, precision = splat(0), splat(0), splat(1e-30)
    for k in range(count):
        explained = fma(load(weights, k), load(weights, k), explained)
        total = fma(load(weights, k), load(ones, k), total)
        precision = fma(load(ones, k), load(ones, k), precision)
    to_mean = (1 - total) / precision
    for k in range(count):
        store(fma(load(ones, k), to_mean, load(weights, k)), weights, k)
    solve_backward(matrix, count, weights)
    return maximum(1 - explained + to_mean * (1 - total), 0) + model.nugget * factors[NUGGET]


@kernel
def krige(
    neighbours: Neighbours, predictors: Predictors, model: Model, responses: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Three fields per response and then five more, as the constants above number them.

    The weights are solved anew only when the neighbours or the predictors change.
    """
    chosen, taper = weight_space(neighbours)
    size, (targets, steps) = len(chosen), neighbours.rows.shape
    wide = size + LANES
    offsets, table = np.zeros((4, wide), np.float32), np.zeros((size, wide), np.float32)
    design = np.zeros((len(model.slopes), size, LANES), np.float32)
    matrix = np.zeros((0, 0, LANES), np.float32)
    weights, ones = np.zeros_like(taper), np.zeros_like(taper)
    result = np.empty((3 * len(responses) + 5, targets, steps), np.float32)
    variance = splat(0)
    for target in range(targets):
        cell, stations = neighbours.targets[target], neighbours.candidates[target]
        _correlations(model, cell, stations, offsets, table)
        for first in range(0, steps, LANES):
            count, changed = gather_weights(neighbours, target, first, chosen, taper)
            if changed or first == 0 or len(predictors.dynamic):
                if count > len(matrix):
                    matrix = np.zeros((count, count, LANES), np.float32)
                fill_design(predictors, neighbours, target, first, chosen, count, taper, design)
                variance = _solve(
                    model, cell, stations, table, chosen, count, taper, design, matrix, weights, ones
                )
            store(variance, result, len(result) - 5 + VARIANCE, target, first)
            _combine(responses, errors, stations, chosen, count, taper, weights, first, result, target)
    return result


@kernel(forceinline=True)
def _combine(
    responses: np.ndarray,
    errors: np.ndarray,
    stations: np.ndarray,
    chosen: np.ndarray,
    count: int,
    taper: np.ndarray,
    weights: np.ndarray,
    first: int,
    result: np.ndarray,
    target: int,
) -> None:
    shared = len(result) - 5
    for field in range(len(responses)):
        kriged, near, broad, largest = splat(0), splat(0), splat(0), splat(-np.inf)
        near_total, broad_total = splat(1e-30), splat(1e-30)
        for k in range(count):
            used = load(taper, k) > 1e-9
            value = where(used, load(responses, field, stations[chosen[k]], first), 0)
            kriged = fma(load(weights, k), value, kriged)
            near, near_total = (
                fma(absolute(load(weights, k)), value, near),
                near_total + absolute(load(weights, k)),
            )
            broad, broad_total = fma(load(taper, k), value, broad), broad_total + load(taper, k)
            largest = where(used, maximum(largest, value), largest)
        store(kriged, result, 3 * field + KRIGED, target, first)
        store(near / near_total, result, 3 * field + NEAR_MEAN, target, first)
        store(broad / broad_total, result, 3 * field + BROAD_MEAN, target, first)
        store(largest, result, shared + LARGEST, target, first)
    estimate, disagreement, all_total = load(result, KRIGED, target, first), splat(0), splat(1e-30)
    near, broad, near_total, broad_total = splat(0), splat(0), splat(1e-30), splat(1e-30)
    for k in range(count):
        weight, error = absolute(load(weights, k)), load(errors, stations[chosen[k]], first)
        apart = where(load(taper, k) > 0, load(responses, 0, stations[chosen[k]], first) - estimate, 0)
        disagreement, all_total = fma(weight * apart, apart, disagreement), all_total + weight
        known = error == error
        squared = where(known, error * error, 0)
        near, near_total = fma(weight, squared, near), near_total + where(known, weight, 0)
        broad, broad_total = (
            fma(load(taper, k), squared, broad),
            broad_total + where(known, load(taper, k), 0),
        )
    store(disagreement / all_total, result, shared + DISAGREEMENT, target, first)
    store(near / near_total, result, shared + NEAR_ERROR, target, first)
    store(broad / broad_total, result, shared + BROAD_ERROR, target, first)
