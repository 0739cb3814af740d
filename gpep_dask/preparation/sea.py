"""Telling the sea floor in a DEM from land below sea level."""

import numpy as np
import xarray as xr

from gpep_dask.errors import warn
from gpep_dask.preparation.blocks import computable, loaded
from gpep_dask.preparation.variables import is_sentinel

FROM_BATHYMETRY = "from_bathymetry"
"""The attribute of a mask that was made here."""

_DEEPER_THAN_LAND, _DEEPEST = -500.0, -11_000.0
_BELOW_POLDERS = -20.0


def sea_mask(heights: xr.DataArray, label: str) -> xr.Variable | None:
    """1 on land and -1 at sea, from heights in metres; None if there is no sea floor.

    The sea is what lies below zero, reaches the grid's edge, and is somewhere deeper than any land.
    """
    edges = np.concatenate(
        [loaded(heights.isel({dim: end})).values for dim in heights.dims for end in (0, -1)]
    )
    if not _is_below(edges, 0).any():
        return None
    from scipy import ndimage

    below, low, deep = (
        loaded(
            xr.apply_ufunc(_is_below, computable(heights), level, dask="parallelized", output_dtypes=[bool])
        ).values
        for level in (0, _BELOW_POLDERS, _DEEPER_THAN_LAND)
    )
    if not low.any():
        return None
    border = np.ones(below.shape, bool)
    border[1:-1, 1:-1] = False
    open_to_edge = ndimage.binary_propagation(border & below, mask=below)
    sea = ndimage.binary_propagation(open_to_edge & deep, mask=open_to_edge)
    if doubtful := np.count_nonzero(open_to_edge & low & ~sea):
        warn(
            f"{label}: {doubtful} cell(s) that reach its edge are over {-_BELOW_POLDERS:g} m below sea "
            "level, "
            "and are taken as land. If they are sea floor, give the grid a mask."
        )
    if not (sea & ~deep).any():  # what is deeper than any land has no elevation anyway
        return None
    warn(
        f"{label}: {sea.sum()} cell(s) are sea floor, and stay empty. To choose otherwise, give the grid "
        "a mask."
    )
    return xr.Variable(heights.dims, np.where(sea, np.int8(-1), np.int8(1)), {FROM_BATHYMETRY: 1})


def _is_below(heights: np.ndarray, level: float) -> np.ndarray:
    return (heights < level) & (heights > _DEEPEST) & ~is_sentinel(heights)
