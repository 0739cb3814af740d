"""The predictors of one local fit, as seen from its target."""

from typing import NamedTuple

import numpy as np

from gpep_dask.methods.regression.neighbourhoods import Neighbours
from gpep_dask.methods.regression.sites import Sites
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import load, splat, store, where

FARTHEST_REACH = 12.0
"""How many standard deviations beyond its neighbours a fit extrapolates, at most."""

NEGLIGIBLE = 1e-9
"""A predictor is constant or collinear if less than this share of its mean square is its own."""


class Predictors(NamedTuple):
    """The arrays of `Sites` that kernels read."""

    static: np.ndarray
    dynamic: np.ndarray
    target_static: np.ndarray
    target_dynamic: np.ndarray
    is_longitude: np.ndarray

    @classmethod
    def between(cls, stations: Sites, targets: Sites) -> "Predictors":
        """Those of stations and targets."""
        return cls(stations.static, stations.dynamic, targets.static, targets.dynamic, stations.is_longitude)


@kernel(forceinline=True)
def fill_design(
    predictors: Predictors,
    neighbours: Neighbours,
    target: int,
    first: int,
    chosen: np.ndarray,
    count: int,
    weights: np.ndarray,
    design: np.ndarray,
) -> None:
    """Set ``design[j, k]`` to neighbour k's predictor j less the target's; zero where k is unused."""
    cell, statics = neighbours.targets[target], predictors.static.shape[1]
    for k in range(count):
        station = neighbours.candidates[target, chosen[k]]
        used = load(weights, k) > 0
        for j in range(statics):
            apart = predictors.static[station, j] - predictors.target_static[cell, j]
            if predictors.is_longitude[j]:
                apart -= 360 * np.rint(apart / 360)
            store(where(used, splat(apart), 0), design, j, k)
        for j in range(len(predictors.dynamic)):
            lanes = load(predictors.dynamic, j, station, first) - load(
                predictors.target_dynamic, j, cell, first
            )
            store(where(used, lanes, 0), design, statics + j, k)
