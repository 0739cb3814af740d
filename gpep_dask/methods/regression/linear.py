"""Locally weighted linear regression, sixteen steps at a time."""

import numpy as np

from gpep_dask.methods.regression.design import FARTHEST_REACH, NEGLIGIBLE, Predictors, fill_design
from gpep_dask.methods.regression.neighbourhoods import Neighbours, gather_weights, rescale, weight_space
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lane_math import Lanes
from gpep_dask.numerics.lanes import LANES, fma, load, maximum, minimum, splat, sqrt, store, where


@kernel(forceinline=True)
def _dot(left: np.ndarray, i: int, right: np.ndarray, j: int, count: int) -> Lanes:
    total = splat(0)
    for k in range(count):
        total = fma(load(left, i, k), load(right, j, k), total)
    return total


@kernel
def _orthonormalise(
    design: np.ndarray, weights: np.ndarray, count: int, weighted: np.ndarray, reach: np.ndarray
) -> None:
    """Gram-Schmidt under `weights`, in place. The last column of `design` becomes the intercept.

    `weighted` gets each column times the weights, and `reach` the target's own coordinates. A column that
    is missing, adds nothing to the earlier ones or would leave no degree of freedom becomes zero.
    """
    intercept = len(design) - 1
    total, spare = splat(0), splat(-2)
    for k in range(count):
        total += load(weights, k)
        spare += where(load(weights, k) > 1e-9, 1, 0)
    share = 1 / maximum(total, 1e-30)
    for k in range(count):
        store(1, design, intercept, k)
        store(load(weights, k) * share, weighted, intercept, k)
    store(1, reach, intercept)
    for j in range(intercept):
        explained, own = splat(0), splat(0)
        for earlier in range(-1, j):
            i = earlier if earlier >= 0 else intercept
            overlap = 0 - _dot(weighted, i, design, j, count)
            explained = fma(overlap, overlap, explained)
            own = fma(overlap, load(reach, i), own)
            for k in range(count):
                store(fma(overlap, load(design, i, k), load(design, j, k)), design, j, k)
        for k in range(count):
            store(load(design, j, k) * load(weighted, intercept, k), weighted, j, k)
        variance = _dot(weighted, j, design, j, count)
        kept = (variance > NEGLIGIBLE * explained) & (variance > 1e-30) & (spare > 0)
        spare -= where(kept, 1, 0)
        scale = 1 / sqrt(variance)
        for k in range(count):
            store(where(kept, load(design, j, k) * scale, 0), design, j, k)
            store(where(kept, load(weighted, j, k) * scale, 0), weighted, j, k)
        store(where(kept, own * scale, 0), reach, j)


@kernel(forceinline=True)
def _influence(weighted: np.ndarray, reach: np.ndarray, count: int, influence: np.ndarray) -> None:
    """Each neighbour's share in the estimate."""
    for k in range(count):
        total = splat(0)
        for j in range(len(weighted)):
            bounded = minimum(maximum(load(reach, j), -FARTHEST_REACH), FARTHEST_REACH)
            total = fma(load(weighted, j, k), bounded, total)
        store(total, influence, 0, k)


@kernel(forceinline=True)
def _centred_values(
    values: np.ndarray,
    stations: np.ndarray,
    first: int,
    chosen: np.ndarray,
    count: int,
    weights: np.ndarray,
    centred: np.ndarray,
) -> Lanes:
    """Values less the nearest neighbour's, which is returned: equal values then give exactly that value."""
    centre = splat(0)
    for k in range(count - 1, -1, -1):
        centre = where(load(weights, k) > 0, load(values, stations[chosen[k]], first), centre)
    for k in range(count):
        store(
            where(load(weights, k) > 0, load(values, stations[chosen[k]], first) - centre, 0), centred, 0, k
        )
    return centre


@kernel
def regress_linear(neighbours: Neighbours, predictors: Predictors, values: np.ndarray) -> np.ndarray:
    """The weighted least-squares estimate, with intercept, at each ``(target, step)``.

    It is a weighted sum of the neighbours, solved anew only when they or the predictors change.
    """
    chosen, weights = weight_space(neighbours)
    columns = predictors.static.shape[1] + len(predictors.dynamic) + 1
    design = np.zeros((columns, len(chosen), LANES), np.float32)
    weighted, scaled = np.zeros_like(design), np.zeros_like(weights)
    influence, centred = np.zeros_like(design), np.zeros_like(design)
    reach = np.zeros((columns, LANES), np.float32)
    result = np.empty(neighbours.rows.shape, np.float32)
    for target in range(len(result)):
        stations = neighbours.candidates[target]
        for first in range(0, neighbours.rows.shape[1], LANES):
            count, changed = gather_weights(neighbours, target, first, chosen, weights)
            if changed or first == 0 or len(predictors.dynamic):
                rescale(weights, count, scaled)
                fill_design(predictors, neighbours, target, first, chosen, count, weights, design)
                _orthonormalise(design, scaled, count, weighted, reach)
                _influence(weighted, reach, count, influence)
            centre = _centred_values(values, stations, first, chosen, count, weights, centred)
            store(centre + _dot(influence, 0, centred, 0, count), result, target, first)
    return result


@kernel
def residual_spread(
    neighbours: Neighbours, predictors: Predictors, values: np.ndarray, folds: int
) -> np.ndarray:
    """The weighted RMS error of each target's own fit at its neighbours (Bunn et al. 2022).

    With `folds` 0 the errors are the residuals. Otherwise neighbours are dealt to folds by distance, and
    each fold is predicted from the others.
    """
    chosen, weights = weight_space(neighbours)
    columns = predictors.static.shape[1] + len(predictors.dynamic) + 1
    design = np.zeros((columns, len(chosen), LANES), np.float32)
    weighted, residuals = np.zeros_like(design), np.zeros_like(design)
    scaled, training = np.zeros_like(weights), np.zeros_like(weights)
    reach, slopes = np.zeros((columns, LANES), np.float32), np.zeros((columns, LANES), np.float32)
    result = np.empty(neighbours.rows.shape, np.float32)
    for target in range(len(result)):
        for first in range(0, neighbours.rows.shape[1], LANES):
            count, _ = gather_weights(neighbours, target, first, chosen, weights)
            rescale(weights, count, scaled)
            _centred_values(values, neighbours.candidates[target], first, chosen, count, weights, residuals)
            squared, total = splat(0), splat(1e-30)
            for fold in range(max(min(folds, count), 1)):
                turn = splat(0)
                for k in range(count):
                    store(where(turn == (fold if folds else -1), 0, load(scaled, k)), training, k)
                    turn += where(load(scaled, k) > 0, 1, 0)
                    turn = where(turn >= folds, 0, turn)
                fill_design(predictors, neighbours, target, first, chosen, count, weights, design)
                _orthonormalise(design, training, count, weighted, reach)
                for j in range(columns):
                    store(0 - _dot(weighted, j, residuals, 0, count), slopes, j)
                for k in range(count):
                    error = load(residuals, 0, k)
                    for j in range(columns):
                        bounded = minimum(maximum(load(design, j, k), -FARTHEST_REACH), FARTHEST_REACH)
                        error = fma(load(slopes, j), bounded if folds else load(design, j, k), error)
                    weight = load(scaled, k) - load(training, k) if folds else load(scaled, k)
                    squared = fma(weight * error, error, squared)
                    total += weight
            store(sqrt(squared / total), result, target, first)
    return result
