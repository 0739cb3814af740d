"""Some cells of a grid as points, so that only they are fitted and drawn."""

import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble.fields import TILE
from gpep_dask.numerics.cells import spatial_coords
from gpep_dask.numerics.layout import spatial_dims

GRID_GROUP = "target"
"""Holds the whole grid's positions beside such a fit, as the random fields depend on them."""


def in_tile_order(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An order in which cells that follow each other lie together."""
    return np.lexsort((columns, rows, columns // TILE, rows // TILE))


def as_points(target: xr.Dataset, cells: np.ndarray) -> xr.Dataset:
    """The cells with these flat numbers, which label them along `point`."""
    dims = spatial_dims(target)
    rows, columns = np.divmod(cells, target.sizes[dims[1]])
    order = in_tile_order(rows, columns)
    places = {dim: xr.Variable("point", one[order]) for dim, one in zip(dims, (rows, columns), strict=True)}

    def chosen(name: object) -> xr.Variable:
        field = target[name].variable.to_base_variable().compute(scheduler="synchronous")
        return field.isel(places, missing_dims="ignore")

    numbers = xr.Variable("point", cells[order], {"long_name": "number of the target's cell, row by row"})
    return xr.Dataset(
        {name: chosen(name) for name, one in target.data_vars.items() if set(one.dims) == set(dims)},
        {"point": numbers, "lat": chosen("lat"), "lon": chosen("lon")},
    )


def whole_grid(target: xr.Dataset) -> xr.Dataset:
    """What goes into `GRID_GROUP`."""
    return xr.Dataset(coords=spatial_coords(target))
