"""The cells of a grid or a set of points: their positions and coordinates."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.sphere import distance_km, unit_vectors


def positions(grid: xr.Dataset | xr.DataArray) -> list[np.ndarray]:
    """Latitude and longitude of every cell."""
    sizes = {dim: grid.sizes[dim] for dim in spatial_dims(grid)}
    fields = (
        grid[name].variable.to_base_variable().compute(scheduler="synchronous") for name in ("lat", "lon")
    )
    return [np.asarray(field.set_dims(sizes).values, float) for field in fields]


def cell_spacing(grid: xr.Dataset | xr.DataArray, dim: str) -> float:
    """Kilometres between cells along `dim`, in the middle of the grid. If it has no position, the median."""
    middle = {name: (grid.sizes[name] - 1) // 2 for name in spatial_dims(grid)}
    window = {name: slice(i, i + 1 + (name == dim)) for name, i in middle.items()}
    first, second = unit_vectors(*positions(grid.isel(window))).reshape(2, 3)
    if np.isfinite(first + second).all():
        return float(distance_km(first, second))
    cells = np.moveaxis(unit_vectors(*positions(grid)), spatial_dims(grid).index(dim), 0)
    return float(np.nanmedian(distance_km(cells[1:], cells[:-1])))


def spatial_coords(grid: xr.Dataset | xr.DataArray) -> dict[Any, xr.Variable]:
    """The coordinates that results on these cells carry."""
    dims = set(spatial_dims(grid))
    return {
        name: coord.variable
        for name, coord in grid.coords.items()
        if set(coord.dims) <= dims and name not in ("time", "member")
    }


def with_grid_mapping(data: xr.Dataset) -> xr.Dataset:
    """Every field on a projected grid names the projection, as CF asks."""
    if "crs" not in data.coords:
        return data
    data = data.copy()
    for field in data.data_vars.values():
        if {"y", "x"} <= set(field.dims):
            field.attrs["grid_mapping"] = "crs"
    return data


def without_coords(data: xr.Dataset) -> dict[Any, xr.Variable]:
    """The data variables, such that joining them to others compares no coordinates."""
    return {name: array.variable for name, array in data.data_vars.items()}


def in_blocks(variable: xr.Variable, sizes: Mapping[Any, int], blocks: Mapping[Any, int]) -> da.Array:
    """`variable` on the dimensions of `sizes`, in their order, repeated along those it lacks."""
    own = {dim: blocks[dim] for dim in variable.dims}
    return (
        variable.to_base_variable().chunk(own).set_dims(sizes).chunk({dim: blocks[dim] for dim in sizes}).data
    )
