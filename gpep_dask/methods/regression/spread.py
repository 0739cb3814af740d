"""Summaries of what a target's neighbours hold."""

import numpy as np

from gpep_dask.methods.regression.neighbourhoods import Neighbours, gather_weights, rescale, weight_space
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import LANES, fma, load, maximum, splat, sqrt, store, where


@kernel
def spread_and_largest(neighbours: Neighbours, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted RMS of the neighbours' known `errors` (0 if none is), and their largest value."""
    chosen, weights = weight_space(neighbours)
    scaled = np.zeros_like(weights)
    targets, steps = neighbours.rows.shape
    result = np.empty((2, targets, steps), np.float32)
    for target in range(targets):
        for first in range(0, steps, LANES):
            count, changed = gather_weights(neighbours, target, first, chosen, weights)
            if changed:
                rescale(weights, count, scaled)
            squared, total, largest = splat(0), splat(1e-30), splat(-np.inf)
            for k in range(count):
                station, weight = neighbours.candidates[target, chosen[k]], load(scaled, k)
                error = load(errors, station, first)
                known = error == error
                squared = fma(weight, where(known, error * error, 0), squared)
                total += where(known, weight, 0)
                largest = where(weight > 0, maximum(largest, load(values, station, first)), largest)
            store(sqrt(squared / total), result, 0, target, first)
            store(largest, result, 1, target, first)
    return result
