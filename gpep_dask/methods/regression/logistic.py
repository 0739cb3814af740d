"""Locally weighted logistic regression with a ridge on the slopes, sixteen steps at a time."""

import numpy as np

from gpep_dask.methods.regression.design import FARTHEST_REACH, NEGLIGIBLE, Predictors, fill_design
from gpep_dask.methods.regression.neighbourhoods import Neighbours, gather_weights, rescale, weight_space
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lane_math import Lanes, exp, log
from gpep_dask.numerics.lane_solvers import factorise, solve_backward, solve_forward
from gpep_dask.numerics.lanes import (
    LANES,
    absolute,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)

_MOST_ITERATIONS, _BOLD_ITERATIONS = 60, 12
_BOLDNESS = 4.0
_TOLERANCE = 0.02  # convergence is quadratic: the error after a step this short is near 1e-4


@kernel
def _standardise(design: np.ndarray, weights: np.ndarray, count: int, reach: np.ndarray) -> None:
    """Give each column weighted mean 0 and variance 1, or zero it. The last becomes the intercept."""
    total = splat(1e-30)
    for k in range(count):
        total += load(weights, k)
        store(1, design, len(design) - 1, k)
    store(1, reach, len(design) - 1)
    for j in range(len(design) - 1):
        mean, variance = splat(0), splat(0)
        for k in range(count):
            mean = fma(load(weights, k), load(design, j, k), mean)
        mean /= total
        for k in range(count):
            apart = load(design, j, k) - mean
            variance = fma(load(weights, k) * apart, apart, variance)
        variance /= total
        kept = (variance > NEGLIGIBLE * mean * mean) & (variance > 1e-30)
        scale = 1 / sqrt(variance)
        for k in range(count):
            store(where(kept, (load(design, j, k) - mean) * scale, 0), design, j, k)
        own = minimum(maximum((0 - mean) * scale, -FARTHEST_REACH), FARTHEST_REACH)
        store(where(kept, own, 0), reach, j)


@kernel(forceinline=True)
def _sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + exp(0 - minimum(maximum(x, -25.0), 25.0)))


@kernel
def _newton_step(
    design: np.ndarray,
    weights: np.ndarray,
    events: np.ndarray,
    count: int,
    ridge: float,
    coefficients: np.ndarray,
    logits: np.ndarray,
    work: np.ndarray,
    hessian: np.ndarray,
    step: np.ndarray,
) -> None:
    columns = len(design)
    for k in range(count):
        probability = _sigmoid(load(logits, k))
        store(load(weights, k) * (load(events, k) - probability), work, 0, k)
        store(load(weights, k) * probability * (1 - probability), work, 1, k)
    for i in range(columns):
        penalty = ridge if i < columns - 1 else 1e-12
        gradient = load(coefficients, i) * -penalty
        for k in range(count):
            gradient = fma(load(work, 0, k), load(design, i, k), gradient)
            store(load(work, 1, k) * load(design, i, k), work, 2, k)
        store(gradient, step, i)
        # Four entries at once keep the multipliers busy; those beyond the diagonal repeat it.
        for j in range(0, i + 1, 4):
            others = (j, min(j + 1, i), min(j + 2, i), min(j + 3, i))
            a, b, c, d = splat(0), splat(0), splat(0), splat(0)
            for k in range(count):
                term = load(work, 2, k)
                a, b = fma(term, load(design, others[0], k), a), fma(term, load(design, others[1], k), b)
                c, d = fma(term, load(design, others[2], k), c), fma(term, load(design, others[3], k), d)
            for column, value in ((others[0], a), (others[1], b), (others[2], c), (others[3], d)):
                store(value, hessian, i, column)
        store(load(hessian, i, i) + penalty, hessian, i, i)
    factorise(hessian, columns, 1e-12)
    solve_forward(hessian, columns, step)
    solve_backward(hessian, columns, step)


@kernel(forceinline=True)
def _advance(
    design: np.ndarray,
    count: int,
    step: np.ndarray,
    moving: Lanes,
    boldness: float,
    coefficients: np.ndarray,
    logits: np.ndarray,
    work: np.ndarray,
) -> Lanes:
    """Take a share of the Newton `step`, and say which lanes must go on.

    Whole steps can circle for ever where few stations differ from the rest. With d the largest change of a
    logit, the share ``log(1 + d) / d`` always descends (Bach 2010); `boldness` divides d.
    """
    largest, length = splat(0), splat(0)
    for k in range(count):
        change = splat(0)
        for j in range(len(design)):
            change = fma(load(step, j), load(design, j, k), change)
        store(change, work, 0, k)
        largest = maximum(largest, absolute(change))
    largest = largest / boldness
    share = where(largest > 0.05, log(1 + largest) / largest, 1)
    for k in range(count):
        store(where(moving, fma(load(work, 0, k), share, load(logits, k)), load(logits, k)), logits, k)
    for j in range(len(design)):
        before = load(coefficients, j)
        store(where(moving, fma(load(step, j), share, before), before), coefficients, j)
        length = maximum(length, absolute(load(step, j)))
    return moving & (length > _TOLERANCE)


@kernel
def regress_logistic(
    neighbours: Neighbours, predictors: Predictors, events: np.ndarray, ridge: float
) -> np.ndarray:
    """The probability of an event at each ``(target, step)``; 0 or 1 where the neighbours agree.

    Minimises the weighted negative log-likelihood plus ``ridge / 2`` times the squared slopes, with the
    largest weight 1 and predictors standardised over the neighbours.
    """
    chosen, weights = weight_space(neighbours)
    columns = predictors.static.shape[1] + len(predictors.dynamic) + 1
    design = np.zeros((columns, len(chosen), LANES), np.float32)
    work = np.zeros((3, len(chosen), LANES), np.float32)
    hessian = np.zeros((columns, columns, LANES), np.float32)
    scaled, happened, logits = np.zeros_like(weights), np.zeros_like(weights), np.zeros_like(weights)
    reach = np.zeros((columns, LANES), np.float32)
    coefficients, step = np.zeros_like(reach), np.zeros_like(reach)
    result = np.empty(neighbours.rows.shape, np.float32)
    for target in range(len(result)):
        for first in range(0, neighbours.rows.shape[1], LANES):
            count, changed = gather_weights(neighbours, target, first, chosen, weights)
            if changed or first == 0 or len(predictors.dynamic):
                rescale(weights, count, scaled)
                fill_design(predictors, neighbours, target, first, chosen, count, weights, design)
                _standardise(design, scaled, count, reach)
            wet, dry = splat(0), splat(0)
            for k in range(count):
                event = where(load(events, neighbours.candidates[target, chosen[k]], first) > 0, 1, 0)
                store(event, happened, k)
                wet = fma(load(scaled, k), event, wet)
                dry = fma(load(scaled, k), 1 - event, dry)
            mixed = (wet > 0) & (dry > 0)
            coefficients[:] = 0
            store(where(mixed, log(wet / dry), 0), coefficients, columns - 1)
            for k in range(count):
                store(load(coefficients, columns - 1), logits, k)
            moving = mixed
            for iteration in range(_MOST_ITERATIONS):
                if not any_lane(moving):
                    break
                _newton_step(
                    design, scaled, happened, count, ridge, coefficients, logits, work, hessian, step
                )
                boldness = _BOLDNESS if iteration < _BOLD_ITERATIONS else 1.0
                moving = _advance(design, count, step, moving, boldness, coefficients, logits, work)
            logit = splat(0)
            for j in range(columns):
                logit = fma(load(coefficients, j), load(reach, j), logit)
            store(where(mixed, _sigmoid(logit), where(wet > 0, 1, 0)), result, target, first)
    return result
