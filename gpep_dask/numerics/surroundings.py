"""Means of each station's neighbours, in records with gaps. Values are ``(station, step)``."""

import numpy as np
from scipy import sparse

from gpep_dask.numerics.sphere import nearest

_NEIGHBOURS = 24


class Surroundings:
    """Weights fall with a `power` of the neighbour's rank, so the network's density does not matter."""

    def __init__(self, positions: np.ndarray, power: float) -> None:
        found = nearest(positions, positions, _NEIGHBOURS + 1)[0]
        rows = np.broadcast_to(np.arange(len(found))[:, None], found.shape)
        others = found != rows
        weights = (np.cumsum(others, axis=1) + 1.0) ** -power
        self._weights = sparse.csr_array((weights[others], (rows[others], found[others])), (len(found),) * 2)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the neighbours' values where `weights` are positive; NaN where none is."""
        with np.errstate(invalid="ignore"):
            return (self._weights @ np.where(weights > 0, weights * values, 0)) / (self._weights @ weights)
