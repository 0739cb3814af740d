"""Max-min ordering of cells, and each one's nearest earlier cells (Guinness 2018)."""

import heapq

import numpy as np
from scipy.spatial import cKDTree

from gpep_dask.numerics.sphere import nearest


def max_min_order(positions: np.ndarray) -> np.ndarray:
    """From the most central point on, always the one farthest from all before it."""
    tree = cKDTree(positions)
    first = int(tree.query(positions.mean(axis=0))[1])
    away = np.round(np.linalg.norm(positions - positions[first], axis=1), 12)
    waiting = [(-distance, point) for point, distance in enumerate(away.tolist()) if point != first]
    heapq.heapify(waiting)
    order = [first]
    while waiting:
        stale, point = heapq.heappop(waiting)
        if -stale > away[point]:
            heapq.heappush(waiting, (-float(away[point]), point))
            continue
        order.append(point)
        near = np.array(tree.query_ball_point(positions[point], away[point]), int)
        away[near] = np.minimum(
            away[near], np.round(np.linalg.norm(positions[near] - positions[point], axis=1), 12)
        )
    return np.array(order)


def earlier_neighbours(positions: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """For each point, the `count` nearest before it in `order`; -1 where there are fewer."""
    parents, ordered = np.full((len(positions), count), -1), positions[order]
    start = 1
    while count and start < len(order):
        rows, asked = np.arange(start, min(2 * start, len(order))), 4 * count
        tree = cKDTree(ordered[: 2 * start])
        while rows.size:
            found = nearest(tree, ordered[rows], asked)[0]
            earlier = found < rows[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            chosen = np.where(
                np.take_along_axis(earlier, first, 1), order[np.take_along_axis(found, first, 1)], -1
            )
            parents[order[rows], : chosen.shape[1]] = chosen
            rows, asked = rows[earlier.sum(axis=1) < np.minimum(rows, count)], 2 * asked
        start *= 2
    return parents


def ancestors(cells: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """`cells` and all that they are conditioned on, directly or not, sorted."""
    found = frontier = np.unique(cells)
    while frontier.size:
        frontier = np.setdiff1d(parents[frontier], np.append(found, -1))
        found = np.union1d(found, frontier)
    return found
