"""Hundreds of nearest sites for many points, with one search of the tree for each patch of points."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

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
        limit = ordered[:, count - 1, None]
        chosen = distances <= limit
        for row in np.flatnonzero(ordered[:, count : count + 1] == limit):
            chosen[row, np.argsort(distances[row], kind="stable")[count:]] = False
        index[patch] = np.broadcast_to(candidates, chosen.shape)[chosen].reshape(-1, count)
        squared[patch], at_rank[patch] = distances[chosen].reshape(-1, count), ordered[:, rank - 1]
    return index, squared, at_rank
