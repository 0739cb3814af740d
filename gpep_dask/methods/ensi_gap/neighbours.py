"""Hundreds of nearest sites for many points, with one search of the tree for each patch of points."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from gpep_dask.numerics.compiled import kernel

_PATCH = 64


def nearest_sets(tree: cKDTree, points: np.ndarray, count: int, rank: int) -> tuple[np.ndarray, ...]:
    """Each point's `count` nearest sites, their squared distances, and that of its `rank`-th nearest.

    Sites come in the tree's order and ties go to the first, so a point's answer does not depend on its patch.
    """
    count, rank = min(count, tree.n), min(rank, tree.n)
    index, squared = np.empty((len(points), count), np.int64), np.empty((len(points), count))
    at_rank = np.empty(len(points))
    for patch in np.array_split(cKDTree(points).indices, -(-len(points) // _PATCH)):
        centre = points[patch].mean(axis=0)
        radius = tree.query(centre, [max(count, rank)])[0][0] + 2 * cdist([centre], points[patch]).max()
        candidates = np.array(tree.query_ball_point(centre, radius * (1 + 1e-9) + 1e-12, return_sorted=True))
        distances = cdist(points[patch], tree.data[candidates], "sqeuclidean")
        ordered = np.sort(distances, axis=1)
        at_rank[patch] = ordered[:, rank - 1]
        _keep_nearest(distances, ordered, candidates, patch, index, squared)
    return index, squared, at_rank


@kernel
def _keep_nearest(
    distances: np.ndarray,
    ordered: np.ndarray,
    candidates: np.ndarray,
    patch: np.ndarray,
    index: np.ndarray,
    squared: np.ndarray,
) -> None:
    count = index.shape[1]
    kept = np.empty(count + 1, np.int64)
    for row, point in enumerate(patch):
        limit, taken = ordered[row, count - 1], 0
        ties = count - np.searchsorted(ordered[row], limit)
        for k in range(candidates.size):  # without branches, which would be mispredicted
            tied = distances[row, k] == limit
            kept[taken] = k
            taken += (distances[row, k] < limit) | (tied & (ties > 0))
            ties -= tied
        for k in range(count):
            index[point, k], squared[point, k] = candidates[kept[k]], distances[row, kept[k]]


@kernel
def weighted_means(values: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each point's sites."""
    means = np.empty(len(index))
    for point in range(len(index)):
        total = weight = 0.0
        for k in range(index.shape[1]):
            total += weights[point, k] * values[np.uint64(index[point, k])]
            weight += weights[point, k]
        means[point] = total / weight
    return means
