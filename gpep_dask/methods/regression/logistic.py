"""Locally weighted logistic regression with a ridge on the slopes, sixteen steps at a time.

Newton's method minimises ``sum(w * (log(1 + exp(z)) - y * z)) + ridge / 2 * sum(slopes**2)``, where y is 1
for an event and ``z = intercept + slopes @ x``. The largest weight w is 1, and the predictors x are
standardised over the neighbours. Without the ridge, this is the occurrence of Clark and Slater (2006).
"""

from typing import NamedTuple

import numpy as np

from gpep_dask.methods.regression.design import (
    FARTHEST_REACH,
    NEGLIGIBLE,
    Predictors,
    fill_design,
    first_stale_column,
)
from gpep_dask.methods.regression.neighbourhoods import Neighbourhood, Neighbours, gather
from gpep_dask.numerics.compiled import inlined, inner, kernel
from gpep_dask.numerics.lane_math import LOG2_E, Lanes, exp2, log
from gpep_dask.numerics.lane_solvers import factorise, row_start, solve_backward
from gpep_dask.numerics.lanes import (
    LANES,
    absolute,
    any_lane,
    fma,
    full_lanes,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)

_MOST_ITERATIONS, _BOLD_ITERATIONS = 60, 12
_BOLDNESS = 4.0  # see `_advance`
_WHOLE_STEP = 0.05  # a change of the logits so small that no share of it need be taken
_TOLERANCE = 0.02  # convergence is quadratic: the error after a step this short is near 1e-4
_LARGEST_LOGIT = 25.0
_SMALLEST_PIVOT = 1e-12
_DISAGREED = -1.0
_SIDE = 3  # of the squares in which the Hessian is summed, so that nine sums share seven loads


class _Steps(NamedTuple):
    """One target in a vector of steps."""

    near: Neighbourhood
    design: np.ndarray
    """``(column, k, lane)``."""
    events: np.ndarray
    """``(k, lane)``."""
    probabilities: np.ndarray
    """``(lane,)``: 0, 1, or `_DISAGREED` where it takes a fit."""


class _Fits(NamedTuple):
    """Fits that wait until they fill the lanes, since on many steps all neighbours agree and need none."""

    targets: np.ndarray
    """``(lane,)``, and likewise the next two."""
    steps: np.ndarray
    probabilities: np.ndarray
    design: np.ndarray
    """``(column, k, lane)``, followed by columns of zeros that fill the last square and pair of rows."""
    target: np.ndarray
    """``(column, lane)``: the target's standardised predictors."""
    coefficients: np.ndarray
    weights: np.ndarray
    """``(k, lane)``, and likewise the next four."""
    events: np.ndarray
    logits: np.ndarray
    residuals: np.ndarray
    """Weighted. Once the step is known: its change of the logits."""
    curvatures: np.ndarray
    system: np.ndarray
    """The Hessian, and in the next row the gradient, which becomes the step."""

    @classmethod
    def room_for(cls, predictors: Predictors, near: Neighbourhood) -> "_Fits":
        return cls(
            targets=np.zeros(LANES, np.int64),
            steps=np.zeros(LANES, np.int64),
            probabilities=full_lanes(0, LANES),
            design=predictors.design_for(near, _SIDE),
            target=full_lanes(0, predictors.columns, LANES),
            coefficients=full_lanes(0, predictors.columns, LANES),
            weights=full_lanes(0, *near.weights.shape),
            events=full_lanes(0, *near.weights.shape),
            logits=full_lanes(0, *near.weights.shape),
            residuals=full_lanes(0, *near.weights.shape),
            curvatures=full_lanes(0, *near.weights.shape),
            system=full_lanes(0, (predictors.columns + _SIDE) ** 2, LANES),
        )


def regress_logistic(
    neighbours: Neighbours, predictors: Predictors, events: np.ndarray, ridge: float
) -> np.ndarray:
    """The probability at each ``(target, step)`` from `events` ``(station, step)``; 0 or 1 if all agree."""
    near, result = Neighbourhood.room_for(neighbours), np.empty(neighbours.rows.shape, np.float32)
    steps = _Steps(
        near, predictors.design_for(near), full_lanes(0, *near.weights.shape), full_lanes(0, LANES)
    )
    fits = _Fits.room_for(predictors, near)
    _regress(neighbours, predictors, events, ridge, steps, fits, result)
    return result


@kernel
def _regress(
    neighbours: Neighbours,
    predictors: Predictors,
    events: np.ndarray,
    ridge: float,
    steps: _Steps,
    fits: _Fits,
    result: np.ndarray,
) -> None:
    waiting, most, stale = 0, 0, 0
    for target in range(len(result)):
        for first in range(0, result.shape[1], LANES):
            stale = min(stale, first_stale_column(predictors, gather(neighbours, target, first, steps.near)))
            agreed = _agreed(steps, events, first)
            store(agreed, result, target, first)
            store(agreed, steps.probabilities, 0)
            if not any_lane(agreed == _DISAGREED):
                continue
            fill_design(predictors, steps.near, neighbours.targets[target], first, stale, steps.design)
            stale = first_stale_column(predictors, False)
            copied = waiting
            for lane in range(LANES):
                if steps.probabilities[lane] == _DISAGREED:
                    fits.targets[waiting], fits.steps[waiting] = target, first + lane
                    waiting, most = waiting + 1, max(most, steps.near.size[0])
                if waiting == LANES:
                    _copy_lanes(steps, fits, copied, waiting)
                    _fit(fits, waiting, most, ridge, result)
                    waiting, most, copied = 0, 0, 0
            _copy_lanes(steps, fits, copied, waiting)
    _fit(fits, waiting, most, ridge, result)


@inlined
def _agreed(steps: _Steps, events: np.ndarray, first: int) -> Lanes:
    """Fill in the neighbours' events, and return 1 or 0 where they agree and otherwise `_DISAGREED`."""
    wet, dry = splat(0), splat(0)
    for k in range(steps.near.size[0]):
        event, weight = (
            where(load(events, steps.near.stations[k], first) > 0, 1, 0),
            load(steps.near.weights, k),
        )
        store(event, steps.events, k)
        wet, dry = fma(weight, event, wet), fma(weight, 1 - event, dry)
    return where(wet > 0, where(dry > 0, _DISAGREED, 1), 0)


@inner
def _copy_lanes(steps: _Steps, fits: _Fits, start: int, stop: int) -> None:
    """Into some lanes of the `fits`, column by column, which then stays in the fastest cache."""
    count, sources = steps.near.size[0], fits.steps[start:stop]
    _copy_rows(steps.near.weights, fits.weights, count, sources, start)
    _copy_rows(steps.events, fits.events, count, sources, start)
    for j in range(len(steps.design)):
        _copy_rows(steps.design[j], fits.design[j], count, sources, start)


@inlined
def _copy_rows(source: np.ndarray, result: np.ndarray, count: int, steps: np.ndarray, start: int) -> None:
    for lane, step in enumerate(steps):
        for k in range(count):
            result[k, np.uint64(start + lane)] = source[k, np.uint64(step % LANES)]


@inner
def _fit(fits: _Fits, waiting: int, count: int, ridge: float, result: np.ndarray) -> None:
    """Finish those that are `waiting`, with up to `count` neighbours, and leave the weights empty again."""
    wet, dry = splat(0), splat(0)
    for k in range(count):
        weight, event = load(fits.weights, k), load(fits.events, k)
        wet, dry = fma(weight, event, wet), fma(weight, 1 - event, dry)
    _standardise(fits, count, wet + dry + 1e-30)
    store(
        _sigmoid(_maximise(fits, count, ridge, where(wet > 0, log(wet / dry), 0), wet > 0)),
        fits.probabilities,
        0,
    )
    for lane in range(waiting):
        result[fits.targets[lane], fits.steps[lane]] = fits.probabilities[lane]
    for k in range(count):
        store(0, fits.weights, k)


@inlined
def _standardise(fits: _Fits, count: int, total: Lanes) -> None:
    """Give each predictor mean 0 and variance 1 under weights of this `total`, or zero it."""
    design, weights = fits.design, fits.weights
    store(1, fits.target, 0)
    for j in range(1, len(fits.target)):
        mean, variance = splat(0), splat(0)
        for k in range(count):
            mean = fma(load(weights, k), load(design, j, k), mean)
        mean /= total
        for k in range(count):
            apart = load(design, j, k) - mean
            variance = fma(load(weights, k) * apart, apart, variance)
        variance /= total
        kept, scale = (variance > NEGLIGIBLE * mean * mean) & (variance > 1e-30), 1 / sqrt(variance)
        for k in range(count):
            store(where(kept & (load(weights, k) > 0), (load(design, j, k) - mean) * scale, 0), design, j, k)
        own = minimum(maximum(-mean * scale, -FARTHEST_REACH), FARTHEST_REACH)
        store(where(kept, own, 0), fits.target, j)


@inlined
def _sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + exp2(minimum(maximum(x, -_LARGEST_LOGIT), _LARGEST_LOGIT) * -LOG2_E))


@inlined
def _maximise(fits: _Fits, count: int, ridge: float, intercept: Lanes, moving: Lanes) -> Lanes:
    """The logit at the target, starting from the best `intercept` without slopes."""
    for j in range(len(fits.target)):
        store(splat(0) if j else intercept, fits.coefficients, j)
    for k in range(count):
        store(intercept, fits.logits, k)
    for iteration in range(_MOST_ITERATIONS):
        step = _newton_step(fits, count, ridge)
        moving = _advance(fits, count, step, moving, _BOLDNESS if iteration < _BOLD_ITERATIONS else 1.0)
        if not any_lane(moving):
            break
    logit = splat(0)
    for j in range(len(fits.target)):
        logit = fma(load(fits.coefficients, j), load(fits.target, j), logit)
    return logit


@inner
def _newton_step(fits: _Fits, count: int, ridge: float) -> int:
    """Solve ``(X.T @ C @ X + ridge) @ step = X.T @ r - ridge * slopes``. Return where the step begins."""
    system, columns = fits.system, len(fits.target)
    size = columns + columns % 2
    gradient = row_start(size)
    for k in range(count):
        probability, weight = _sigmoid(load(fits.logits, k)), load(fits.weights, k)
        store(weight * (load(fits.events, k) - probability), fits.residuals, k)
        store(weight * probability * (1 - probability), fits.curvatures, k)
    for i in range(0, columns, _SIDE):
        for j in range(0, i, _SIDE):
            _sum_square(fits, count, i, j)
        _sum_triangle(fits, count, i, gradient)
    if size > columns:  # an empty row makes the size even
        store(0, system, gradient + columns)
        for k in range(size):
            store(0, system, row_start(columns) + k)
    for j in range(1, columns):
        store(load(system, row_start(j) + j) + ridge, system, row_start(j) + j)
        store(fma(load(fits.coefficients, j), -ridge, load(system, gradient + j)), system, gradient + j)
    factorise(system, size, size + 1, _SMALLEST_PIVOT)
    solve_backward(system, size, size)
    return gradient


@inlined
def _sum_square(fits: _Fits, count: int, i: int, j: int) -> None:
    """The Hessian in three rows from i and three earlier columns from j."""
    design = fits.design
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = splat(0)
    for k in range(count):
        curvature = load(fits.curvatures, k)
        x, y, z = load(design, j, k), load(design, j + 1, k), load(design, j + 2, k)
        a, b = curvature * load(design, i, k), curvature * load(design, i + 1, k)
        c = curvature * load(design, i + 2, k)
        a0, a1, a2 = fma(a, x, a0), fma(a, y, a1), fma(a, z, a2)
        b0, b1, b2 = fma(b, x, b0), fma(b, y, b1), fma(b, z, b2)
        c0, c1, c2 = fma(c, x, c0), fma(c, y, c1), fma(c, z, c2)
    for row, x, y, z in ((i, a0, a1, a2), (i + 1, b0, b1, b2), (i + 2, c0, c1, c2)):
        if row < len(fits.target):
            for column, total in ((j, x), (j + 1, y), (j + 2, z)):
                store(total, fits.system, row_start(row) + column)


@inlined
def _sum_triangle(fits: _Fits, count: int, i: int, gradient: int) -> None:
    """The Hessian in three rows and columns from i, which is symmetric, and those columns' gradient."""
    design = fits.design
    a0 = b0 = b1 = c0 = c1 = c2 = g0 = g1 = g2 = splat(0)
    for k in range(count):
        curvature, residual = load(fits.curvatures, k), load(fits.residuals, k)
        x, y, z = load(design, i, k), load(design, i + 1, k), load(design, i + 2, k)
        a, b, c = curvature * x, curvature * y, curvature * z
        a0, b0, b1 = fma(a, x, a0), fma(b, x, b0), fma(b, y, b1)
        c0, c1, c2 = fma(c, x, c0), fma(c, y, c1), fma(c, z, c2)
        g0, g1, g2 = fma(residual, x, g0), fma(residual, y, g1), fma(residual, z, g2)
    for row, column, total in ((0, 0, a0), (1, 0, b0), (1, 1, b1), (2, 0, c0), (2, 1, c1), (2, 2, c2)):
        if i + row < len(fits.target):
            store(total, fits.system, row_start(i + row) + i + column)
    for column, total in ((i, g0), (i + 1, g1), (i + 2, g2)):
        store(total, fits.system, gradient + column)


@inlined
def _advance(fits: _Fits, count: int, step: int, moving: Lanes, boldness: float) -> Lanes:
    """Take a share of the Newton step in the lanes that are `moving`, and say which of them must go on.

    Whole steps can circle for ever where few stations differ from the rest. With d the largest change of a
    logit, the share ``log(1 + d) / d`` always descends (Bach 2010); `boldness` divides d.
    """
    changes, largest, length = fits.residuals, splat(0), splat(0)
    for k in range(count):
        change = splat(0)
        for j in range(len(fits.target)):
            change = fma(load(fits.system, step + j), load(fits.design, j, k), change)
        store(change, changes, k)
        largest = maximum(largest, where(load(fits.weights, k) > 0, absolute(change), 0))
    largest = largest / boldness
    share = where(largest > _WHOLE_STEP, log(1 + largest) / largest, 1)
    for k in range(count):
        before = load(fits.logits, k)
        store(where(moving, fma(load(changes, k), share, before), before), fits.logits, k)
    for j in range(len(fits.target)):
        before, change = load(fits.coefficients, j), load(fits.system, step + j)
        store(where(moving, fma(change, share, before), before), fits.coefficients, j)
        length = maximum(length, absolute(change))
    return moving & (length > _TOLERANCE)
